//! pleatfs beside other filesystems, on a loop image.

mod rows;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;

pub(super) use self::rows::{
    CLONE, COLD, Group, LARGE, ON_EXT4, PACKED, SMALL, STREAMS, SUSTAINED, tabulate_commands,
};
use super::{Common, Measured};
use crate::data::{log_lines, parse_size};
use crate::inputs::{self, len_of};
use crate::metric::Metric;
use crate::programs::need;
use crate::results::Results;
use crate::scratch::Scratch;
use crate::sites::{Disk, Format, Front, Image, Layout, Place, Stack, Subject};
use crate::trial::{Figure, Trial};
use crate::work::large::{self, Overwrites};
use crate::work::logs;
use crate::work::postgres::Postgres;
use crate::work::report::Database;
use crate::work::sqlite::Sqlite;
use crate::work::tree::Tree;

/// The data that is only packed and read, each with the steps for that.
const PACKED_TREES: [[&str; 2]; 3] =
    [["modules", "modules:read"], ["projects", "projects:read"], ["dumps", "dumps:read"]];
const ON_LARGE: &[&str] =
    &["write", "read", "small-writes", "read-without-root", "random-read", "overwrite"];
const ON_TREE: &[&str] = &["untar", "tree-read", "append-each"];

#[derive(clap::Parser)]
pub struct Options {
    /// The rows [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = PossibleValuesParser::new(rows::names()))]
    only: Vec<String>,
    /// What to compare: ext4, btrfs, bindfs, pleatfs, algorithmN, or pleatfs+OPTION as in pleatfs+codec=lz4
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "ext4,btrfs,bindfs,pleatfs"
    )]
    peers: Vec<String>,
    /// Report the median of this many runs
    #[arg(long, value_name = "N", default_value = "5")]
    runs: NonZeroU32,
    /// Use this much of the data
    #[arg(long, default_value = "256M", value_parser = parse_size)]
    size: usize,
    /// The large file [default: from Debian's linux-source-6.1]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// The file for the sustained overwrites [default: 1 GiB of the same]
    #[arg(long, value_name = "FILE")]
    long_data: Option<PathBuf>,
    /// The tree [default: the fs, include, net and kernel folders of linux-source-6.1]
    #[arg(long, value_name = "TAR")]
    tree: Option<PathBuf>,
    /// Undo pleatfs's raise of the read-ahead, as for a daemon without root
    #[arg(long)]
    default_read_ahead: bool,
    /// Keep every core busy meanwhile. The figures for CPU then mean nothing
    #[arg(long)]
    busy: bool,
    #[command(flatten)]
    common: Common,
}

impl Options {
    fn is_wanted(&self, row: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|name| name == row)
    }

    pub fn run(self) -> Result<()> {
        let (measured, mut results) = (self.measure()?, Results::default());
        let is_wanted = |name: &str| self.is_wanted(name);
        for (title, groups) in
            [("Beside peers", &rows::BESIDE_BTRFS[..]), ("Beside ext4", &[ON_EXT4])]
        {
            groups
                .iter()
                .for_each(|group| group.tabulate(&measured, results.table(title), is_wanted));
        }
        tabulate_commands(&measured, results.table("Commands"));
        for (title, metric) in
            [("CPU of the whole machine", Metric::Cpu), ("Space afterwards", Metric::Space)]
        {
            for step in rows::steps(is_wanted) {
                measured.add_row(results.table(title), (step, metric, step));
            }
        }
        let options = Some(&*self.common.mount_options).filter(|text| !text.is_empty());
        let read_ahead = if self.default_read_ahead { " and a read-ahead of 128 KiB" } else { "" };
        results.table("Beside peers").notes.push(format!(
            "Runs for each median: {}; pleatfs mounted with {}{read_ahead}.",
            self.runs,
            options.unwrap_or("defaults")
        ));
        results.publish(&self.common.output.join("peers"))
    }

    pub(super) fn measure(&self) -> Result<Measured> {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let cores = std::thread::available_parallelism()?.get();
            for _ in 0..if self.busy { cores } else { 0 } {
                scope.spawn(|| {
                    while !is_over.load(Relaxed) {
                        std::hint::spin_loop()
                    }
                });
            }
            let _stops_them = scopeguard::guard((), |()| is_over.store(true, Relaxed));
            self.run_workloads()
        })
    }

    fn subject(&self, name: &str, image: &Rc<Image>, scratch: &Scratch) -> Result<Subject> {
        let mut parts = name.split('+');
        let (base, more) =
            (parts.next().unwrap_or_default(), parts.map(|flag| format!("--{flag}")));
        let options = self.common.mount_options(&["--allow-other"]).into_iter().chain(more);
        let pleatfs = Front::Compressed(options.collect());
        let (format, front, layout) = match (base, base.strip_prefix("algorithm")) {
            ("ext4", _) => (Format::Ext4, Front::None, Layout::Default),
            ("btrfs", _) => {
                need("mkfs.btrfs").map(|()| (Format::Btrfs, Front::None, Layout::Default))?
            }
            ("bindfs", _) => {
                need("bindfs").map(|()| (Format::Ext4, Front::Bindfs, Layout::Default))?
            }
            ("pleatfs", _) => (Format::Ext4, pleatfs, Layout::Default),
            (_, Some(number)) => (Format::Ext4, pleatfs, number.parse()?),
            _ => bail!("{name} is no peer; see --help"),
        };
        let mut stack = Stack::new(Disk::Image(image.clone(), format), front, scratch);
        stack.resets_read_ahead = self.default_read_ahead;
        Ok(Subject { name: name.into(), place: Place::Stack(stack), layout })
    }

    fn run_workloads(&self) -> Result<Measured> {
        let scratch = Scratch::new()?;
        let steps = rows::steps(|name| self.is_wanted(name));
        let wants = |some: &[&str]| {
            steps.iter().any(|step| some.contains(&step.split(':').next().unwrap_or(step)))
        };
        let input = |kind, named: &Option<PathBuf>, users: &[&str]| {
            wants(users).then(|| inputs::real(kind, named.as_deref())).transpose()
        };
        let data = input(
            "file",
            &self.data,
            &[ON_LARGE, &["cold", "at-rest", "database", "sqlite"]].concat(),
        )?;
        let code = input("code", &None, &["code"])?;
        let long = input("long", &self.long_data, &["sustained"])?;
        let tar = input(
            "tree",
            &self.tree,
            &[ON_TREE, &["clone", "packed", "four", "convert", "pack", "compress", "moves"]]
                .concat(),
        )?;
        let mut others = Vec::new();
        for steps @ [kind, _] in PACKED_TREES {
            others.extend(input(kind, &None, &[kind])?.map(|tar| (steps, tar)));
        }
        let postgres = wants(&["pgbench"]).then(|| Postgres::prepare(&scratch)).transpose()?;

        let len = |path: &Option<PathBuf>| path.as_deref().map_or(Ok(0), len_of);
        let size = len(&data)?.min(self.size as u64);
        let largest = [
            size,
            len(&code)?,
            len(&long)?,
            3 * len(&tar)?,
            others.iter().try_fold(0, |most, (_, tar)| len_of(tar).map(|len| most.max(3 * len)))?,
            u64::from(postgres.is_some()) << 30,
        ];
        let image =
            Image::attach(&scratch, (512 << 20) + 2 * largest.into_iter().fold(0, u64::max))?;
        let subject = |name: &str| self.subject(name, &image, &scratch);
        let peers = self.peers.iter().map(|name| subject(name)).collect::<Result<Vec<_>>>()?;
        let mut measured = Measured::default();
        let mut run_on =
            |subjects: &[Subject], own: &[&str], work: &dyn Fn(&mut Trial) -> Result<()>| {
                if wants(own) {
                    eprintln!("Measuring {}", own.join(", "));
                    measured.take(subjects, self.runs, &steps, work)?;
                }
                anyhow::Ok(())
            };

        if let Some(data) = &data {
            let source = inputs::repeat_into(scratch.join("large"), data, size)?;
            run_on(&peers, ON_LARGE, &|trial| large::all_in_turn(trial, &source))?;
            run_on(&peers, &["cold"], &|trial| large::cold(trial, &source))?;
            run_on(&peers, &["at-rest"], &|trial| large::at_rest(trial, &source))?;
            let records = inputs::start_of(data, 4 << 20)?;
            run_on(&peers, &["database"], &|trial| Database::PLAIN.run(trial, &records, None))?;
            if wants(&["sqlite"]) {
                let sqlite = Sqlite::prepare(&scratch, data)?;
                run_on(&peers, &["sqlite"], &|trial| sqlite.run(trial))?;
            }
        }
        if let Some(code) = &code {
            run_on(&peers, &["code"], &|trial| large::machine_code(trial, code))?;
        }
        if let Some(long) = &long {
            run_on(&peers, &["sustained"], &|trial| {
                Overwrites::SUSTAINED.run_on_copy(trial, long)
            })?;
        }
        if let Some(postgres) = &postgres {
            run_on(&peers, &["pgbench"], &|trial| postgres.run(trial))?;
        }
        let lines: Vec<_> = log_lines().take(2000).collect();
        run_on(&peers, &["append"], &|trial| logs::synced_appends(trial, &lines, None))?;
        run_on(&peers, &["large-appends"], &logs::large_appends)?;
        run_on(&peers, &["logs"], &logs::many_logs)?;
        run_on(&peers, &["journal"], &logs::mapped_journal)?;
        let mut limits = Vec::new();
        let mut add_limits = |step, tree: &Tree| {
            limits.extend([("squashfs", step, tree.squashed()), ("restic", step, tree.backed_up())])
        };
        if let Some(tar) = tar {
            let tree = Tree::prepare(&scratch, tar, wants(&["clone", "packed"]))?;
            run_on(&peers, &["pack"], &|trial| tree.packed(trial, ["pack", "pack:read"]))?;
            wants(&["pack"]).then(|| add_limits("pack", &tree));
            run_on(&[subject("pleatfs")?], &["moves"], &|trial| tree.move_about(trial))?;
            run_on(&[subject("ext4")?], &["compress"], &|trial| tree.compress_in_place(trial))?;
            run_on(&peers, ON_TREE, &|trial| tree.life(trial))?;
            run_on(&peers, &["clone"], &|trial| tree.work_in_clone(trial, false))?;
            run_on(&peers, &["packed"], &|trial| tree.work_in_clone(trial, true))?;
            run_on(&peers, &["four"], &|trial| tree.unpack_four_at_once(trial))?;
            run_on(&[subject("ext4")?], &["convert"], &|trial| tree.compress_offline(trial))?;
        }
        for (steps, tar) in others {
            let own = Scratch::new()?;
            let tree = Tree::prepare(&own, tar, false)?;
            run_on(&peers, &steps[..1], &|trial| tree.packed(trial, steps))?;
            add_limits(steps[0], &tree);
        }
        for (name, step, len) in limits {
            let figure = Figure { step, metric: Metric::Space, value: len? as f64 };
            measured.figures.push((name.into(), figure));
        }
        Ok(measured)
    }
}
