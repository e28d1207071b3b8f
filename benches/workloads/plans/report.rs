//! The tests of "Design and Evaluation of a Compressed File System", in each layout of a live mount.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use pleatfs::Algorithm;

use super::datasets::{Choice, Dataset};
use super::{Common, Heading, compare};
use crate::data::LINE;
use crate::metric::Metric::{Cpu, Fragments, Saving, Time, Written};
use crate::programs::output_of;
use crate::results::Results;
use crate::scratch::Scratch;
use crate::sites::{Layout, Live, Place, Subject};
use crate::trial::Trial;
use crate::work::logs::synced_appends;
use crate::work::report::{Database, sequential};

const SEQUENTIAL: &[Heading] = &[
    ("create", Time, "write"),
    ("uncached read", Time, "uncached read"),
    ("reads", Time, "100 reads"),
    ("create", Saving, "saving"),
    ("create", Written, "written to store"),
    ("reads", Cpu, "CPU of the reads"),
];
const APPEND: &[Heading] = &[
    ("append", Time, "appends"),
    ("append", Saving, "saving"),
    ("append", Written, "written to store"),
    ("append", Fragments, "fragments"),
    ("append", Cpu, "CPU"),
];
const DATABASE: &[Heading] = &[
    ("changes", Time, "changes"),
    ("reads", Time, "reads"),
    ("create", Saving, "saving before"),
    ("database", Saving, "saving"),
    ("database", Written, "written to store"),
    ("database", Fragments, "fragments"),
    ("database", Cpu, "CPU"),
];
const FORCED_SPACES: [u16; 3] = [0, 64, 256];

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Test {
    Sequential,
    Append,
    Database,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Setting {
    Defaults,
    /// --cache 0 --block-size 8K
    Report,
}

fn lower(name: impl std::fmt::Debug) -> String {
    format!("{name:?}").to_lowercase()
}

#[derive(clap::Args)]
pub struct OnMount {
    /// A directory in a pleatfs mount
    directory: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Report the median of this many runs
    #[arg(long, value_name = "N", default_value = "3")]
    runs: NonZeroU32,
    /// Skip, and say so, a case whose pace shows that it would take longer than this
    #[arg(long, value_name = "SECONDS")]
    patience: Option<u64>,
    /// A bash command that mounts afresh, so that an uncached read finds the daemon's cache empty too
    #[arg(long, value_name = "COMMAND")]
    remount: Option<String>,
    /// Where to put the Markdown, JSON and SVG files
    #[arg(long, value_name = "DIR", default_value = "target/bench-results")]
    output: PathBuf,
}

impl OnMount {
    pub fn run(self, test: Test) -> Result<()> {
        let remount =
            self.remount.map(|line| Box::new(move || run!("bash -c", line).map(drop)) as _);
        let session = Session {
            place: Place::Live(Live::new(&self.directory, remount)?),
            choice: &self.choice,
            runs: self.runs,
            limit: self.patience.map(Duration::from_secs),
        };
        session.run(test)?.publish(&self.output.join(lower(test)))
    }
}

#[derive(clap::Parser)]
pub struct OnScratch {
    /// The tests
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "sequential,append,database"
    )]
    only: Vec<Test>,
    /// The mount settings to run with. The results of each go to a directory of that name
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "defaults,report")]
    settings: Vec<Setting>,
    /// Report the median of this many runs
    #[arg(long, value_name = "N", default_value = "1")]
    runs: NonZeroU32,
    /// With the report's settings, skip a case that would take longer than this
    #[arg(long, value_name = "SECONDS", default_value = "10")]
    patience: u64,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    common: Common,
}

impl OnScratch {
    pub fn run(self) -> Result<()> {
        self.measure(|setting, test, results| {
            println!("## With the settings: {}\n", lower(setting));
            results.publish(&self.common.output.join(lower(setting)).join(lower(test)))
        })
    }

    pub fn measure(
        &self,
        mut take: impl FnMut(Setting, Test, Results) -> Result<()>,
    ) -> Result<()> {
        for &setting in &self.settings {
            let (scratch, is_report) = (Scratch::new()?, setting == Setting::Report);
            let flags: &[&str] = if is_report { &["--cache=0", "--block-size=8K"] } else { &[] };
            let (store, at, options) =
                (scratch.join("store"), scratch.join("mount"), self.common.mount_options(flags));
            let mount = move || output_of(command!("pleatfs mount", store, at).args(&options));
            mount()?;
            let at = scratch.join("mount");
            let remount = move || run!("pleatfs unmount", at).and_then(|_| mount()).map(drop);
            let session = Session {
                place: Place::Live(Live::new(&scratch.join("mount"), Some(Box::new(remount)))?),
                choice: &self.choice,
                runs: self.runs,
                limit: is_report.then(|| Duration::from_secs(self.patience)),
            };
            self.only.iter().try_for_each(|&test| take(setting, test, session.run(test)?))?;
            drop(session);
            run!("pleatfs unmount", scratch.join("mount"))?;
        }
        Ok(())
    }
}

struct Session<'a> {
    place: Place,
    choice: &'a Choice,
    runs: NonZeroU32,
    limit: Option<Duration>,
}

impl Session<'_> {
    fn run(&self, test: Test) -> Result<Results> {
        let (mut results, Self { choice, limit, .. }) = (Results::default(), self);
        let datasets = if let Test::Append = test { choice.logs() } else { choice.datasets() }?;
        let mut add =
            |name: &str, layouts: &[Layout], columns, workload: &dyn Fn(&mut Trial, &[u8]) -> _| {
                let subject = |&layout| Subject::in_layout(self.place.clone(), layout);
                let subjects: Vec<_> = layouts.iter().map(subject).collect();
                datasets.iter().try_for_each(|Dataset { name: data, bytes }| {
                    eprintln!("{name}: {data}");
                    let table = results.table(&format!("{name}: {data}"));
                    compare(&subjects, self.runs, |trial| workload(trial, bytes))?
                        .add_columns(table, columns);
                    table.relate_times_to(&Layout::BASELINE.to_string());
                    anyhow::Ok(())
                })
            };
        match test {
            Test::Sequential => {
                add("Sequential", &choice.algorithms, SEQUENTIAL, &|trial, bytes| {
                    sequential(trial, bytes, *limit)
                })
            }
            Test::Append => add("Append", &choice.algorithms, APPEND, &|trial, bytes| {
                // Data that the user chose may have lines of any length, or no newlines.
                let pieces: Vec<_> = match choice.names_data() {
                    true => bytes.chunks(LINE).collect(),
                    false => bytes.split_inclusive(|&byte| byte == b'\n').collect(),
                };
                synced_appends(trial, &pieces, *limit)
            }),
            Test::Database => {
                add("Database", &choice.algorithms, DATABASE, &|trial, bytes| {
                    Database::PLAIN.run(trial, bytes, *limit)
                })?;
                let padded =
                    FORCED_SPACES.map(|forced| Layout::Prefixed(Algorithm::Padded(forced)));
                add(
                    "Forced space",
                    &[&[Layout::BASELINE], &padded[..]].concat(),
                    DATABASE,
                    &|trial, bytes| Database::FORCED_SPACE.run(trial, bytes, *limit),
                )
            }
        }?;
        Ok(results)
    }
}
