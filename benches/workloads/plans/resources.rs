//! What pleatfs costs besides time, and each layout and codec by itself.

use std::fs;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::{Common, Heading, Measured, compare};
use crate::data::{Kind, log_lines, parse_size};
use crate::inputs;
use crate::metric::Metric::{Cpu, Memory, Saving, Space, Speed, Time};
use crate::results::{Results, Unit};
use crate::scratch::Scratch;
use crate::sites::{Disk, Front, Layout, Mount, Place, Stack, Subject};
use crate::trial::{Trial, timed};
use crate::work::large::{self, Overwrites};
use crate::work::logs::synced_appends;

const FORMATS: &[Heading] = &[
    ("write", Space, "stored"),
    ("write", Saving, "saving"),
    ("write", Speed, "write"),
    ("read", Speed, "uncached read"),
    ("write", Cpu, "CPU of the write"),
];

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    /// The daemon's peak memory while it writes, reads and changes a file
    Memory,
    /// The time for ten times the data
    Scaling,
    /// The CPU time of an idle mount
    Idle,
    /// The daemon's memory for each file after ls -lR
    Listing,
    /// Writing a prefixed file, beside compress(1)
    Compress,
    /// Size and speed of each layout, each codec and --dedup
    Formats,
}

#[derive(clap::Parser)]
pub struct Options {
    /// The parts
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "memory,scaling,idle,listing,compress,formats"
    )]
    only: Vec<Part>,
    /// The layouts
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "0,1,2,3,4,4:128,5,6,default"
    )]
    algorithms: Vec<Layout>,
    /// Report the median of this many runs
    #[arg(long, value_name = "N", default_value = "3")]
    runs: NonZeroU32,
    /// The size of the data for scaling, compress and formats
    #[arg(long, default_value = "256M", value_parser = named_size)]
    size: (String, u64),
    /// The size of the file for the memory part
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = named_size)]
    memory_size: (String, u64),
    /// The smaller number of appends for scaling
    #[arg(long, value_name = "N", default_value = "500")]
    appends: NonZeroU32,
    /// The number of files for the listing part, rounded up to thousands
    #[arg(long, value_name = "N", default_value = "500000")]
    files: NonZeroU32,
    /// For how long an idle mount is watched
    #[arg(long, value_name = "N", default_value = "10")]
    idle_seconds: NonZeroU32,
    /// The data, truncated or repeated to each size [default: from Debian's linux-source-6.1]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

fn named_size(text: &str) -> Result<(String, u64)> {
    Ok((text.into(), parse_size(text)? as u64))
}

struct Session<'a> {
    options: &'a Options,
    scratch: Scratch,
    results: Results,
}

impl Options {
    pub fn run(self) -> Result<()> {
        self.measure()?.publish(&self.common.output.join("resources"))
    }

    pub(super) fn measure(&self) -> Result<Results> {
        let mut session =
            Session { options: self, scratch: Scratch::new()?, results: Results::default() };
        for part in &self.only {
            eprintln!("Measuring {part:?}");
            match part {
                Part::Memory => session.memory(),
                Part::Scaling => session.scaling(),
                Part::Idle => session.idle(),
                Part::Listing => session.listing(),
                Part::Compress => session.compress(),
                Part::Formats => session.formats(),
            }?;
        }
        Ok(session.results)
    }
}

impl Session<'_> {
    fn stack(&self, flags: &[&str]) -> Stack {
        let front = Front::Pleatfs(self.options.common.mount_options(flags));
        Stack::new(Disk::Directory(self.scratch.join("store")), front, &self.scratch)
    }

    fn layouts(&self, stack: &Stack) -> Vec<Subject> {
        let subject = |&layout| Subject::in_layout(Place::Stack(stack.clone()), layout);
        self.options.algorithms.iter().map(subject).collect()
    }

    /// One subject in the default layout for each of `flags`. An empty string means no flag.
    fn with_flags(&self, flags: &[&str]) -> Vec<Subject> {
        let subject = |&flag: &&str| {
            let stack = self.stack(&Vec::from_iter(flag.split_whitespace()));
            let name = if flag.is_empty() { "default" } else { flag };
            Subject { name: name.into(), place: Place::Stack(stack), layout: Layout::Default }
        };
        flags.iter().map(subject).collect()
    }

    fn real_data(&self, len: u64) -> Result<PathBuf> {
        let data = inputs::real("file", self.options.data.as_deref())?;
        inputs::repeat_into(self.scratch.join("source"), &data, len)
    }

    fn memory(&mut self) -> Result<()> {
        let (name, len) = &self.options.memory_size;
        let (source, stack) =
            (self.real_data(*len)?, Stack { watches_memory: true, ..self.stack(&[]) });
        let measured = compare(&self.layouts(&stack), self.options.runs, |trial| {
            large::stream(trial, &source).and_then(|()| Overwrites::few(200).run(trial, &source))
        })?;
        let table = self.results.table(&format!("Peak memory of the daemon with a file of {name}"));
        let columns =
            [("write", Memory, "write"), ("read", Memory, "read"), ("overwrite", Memory, "change")];
        measured.add_columns(table, &columns);
        table
            .notes
            .push("VmHWM of a new daemon for each step. It should be at most 160 MiB.".into());
        Ok(())
    }

    fn scaling(&mut self) -> Result<()> {
        let Options { size: (name, len), appends, runs, .. } = self.options;
        let titles = [
            ("write", format!("writing up to {name}")),
            ("read", format!("reading up to {name}")),
            ("append", format!("up to {} synced appends", 10 * appends.get())),
        ];
        let subjects = self.layouts(&self.stack(&[]));
        for tenths in [1, 10] {
            let source = self.real_data(len * tenths / 10)?;
            let lines: Vec<_> =
                log_lines().take(appends.get() as usize * tenths as usize).collect();
            let measured = compare(&subjects, *runs, |trial| {
                large::stream(trial, &source)?;
                trial.start_over().and_then(|()| synced_appends(trial, &lines, None))
            })?;
            for (step, title) in &titles {
                let table = self.results.table(&format!("Ten times the data: {title}"));
                measured.add_columns(table, &[(step, Time, &format!("{tenths}×"))]);
                subjects.iter().for_each(|row| table.set_goal(&row.name, "10×", "1×", Some(12.0)));
            }
        }
        Ok(())
    }

    fn idle(&mut self) -> Result<()> {
        const REST: Duration = Duration::from_secs(30);
        let (seconds, subjects) = (self.options.idle_seconds.get(), self.with_flags(&[""]));
        let [before, after] = Trial::new(&subjects[0], &[], true)?.untimed(|top| {
            inputs::store(top.join("text"), &Kind::Text.generate(4 << 20))?;
            let mount = Mount::containing(top)?;
            sleep(REST);
            let before = mount.daemon_activity()?;
            sleep(Duration::from_secs(seconds.into()));
            Ok([before, mount.daemon_activity()?])
        })?;
        let table = self.results.table(&format!("An idle mount over {seconds} s"));
        table.add("daemon", "CPU time", Unit::Seconds, (after[0] as f64 - before[0] as f64) / 1e9);
        table.add("daemon", "wake-ups", Unit::Count, after[1] as f64 - before[1] as f64);
        table.notes.push(format!("Counted from {} s after the last write.", REST.as_secs()));
        Ok(())
    }

    fn listing(&mut self) -> Result<()> {
        let (folders, subjects) = (self.options.files.get().div_ceil(1000), self.with_flags(&[""]));
        let (files, mut trial) = (folders as usize * 1000, Trial::new(&subjects[0], &[], true)?);
        let first = trial.untimed(|top| {
            fs::create_dir(top.join("0"))?;
            (1000..2000).try_for_each(|n| {
                fs::write(top.join(format!("0/file-{n}.txt")), format!("{n}\n"))
            })?;
            Mount::containing(top)?.backing_file(&top.join("0"))
        })?;
        // A backing file stands alone, and copying it is much quicker than writing through the mount.
        (1..folders).try_for_each(|n| {
            run!("cp -a", first, first.with_file_name(n.to_string())).map(drop)
        })?;
        let table = self.results.table(&format!("ls -lR over {files} files"));
        for _ in 0..self.options.runs.get() {
            let growth = trial.untimed(|top| {
                let mount = Mount::containing(top)?;
                let before = mount.daemon_memory("VmRSS")?;
                let listed =
                    run!("ls -lR", top)?.lines().filter(|line| line.starts_with('-')).count();
                ensure!(listed == files, "ls listed {listed} files");
                Ok(mount.daemon_memory("VmRSS")? as f64 - before as f64)
            })?;
            table.add("daemon", "growth", Unit::Memory, growth);
            table.add("daemon", "for each file", Unit::Bytes, growth / files as f64);
        }
        table
            .notes
            .push("Growth of VmRSS. It should be at most about 300 bytes for each file.".into());
        Ok(())
    }

    fn compress(&mut self) -> Result<()> {
        let (name, len) = &self.options.size;
        let (source, theirs) = (self.real_data(*len)?, self.scratch.join("data.Z"));
        let mut subjects = self.layouts(&self.stack(&[]));
        subjects.retain(|subject| ![Layout::BASELINE, Layout::Default].contains(&subject.layout));
        let measured = compare(&subjects, self.options.runs, |trial| {
            let (time, _) =
                timed(|| run!("sh -ec", r#"compress -cf <"$0" >"$1"; sync "$1""#, source, theirs))?;
            trial.note("compress", Time, time.as_secs_f64());
            large::stream(trial, &source)
        })?;
        let table = self.results.table(&format!("Writing {name} with LZW, beside compress"));
        measured.add_columns(table, &[("compress", Time, "compress"), ("write", Time, "pleatfs")]);
        subjects.iter().for_each(|row| table.set_goal(&row.name, "pleatfs", "compress", Some(0.4)));
        table.notes.push(
            "A ratio of 0.4 is 2.5 times as fast. compress uses one core, pleatfs all.".into(),
        );
        Ok(())
    }

    fn stream(&self, subjects: &[Subject], source: &Path) -> Result<Measured> {
        compare(subjects, self.options.runs, |trial| large::stream(trial, source))
    }

    fn formats(&mut self) -> Result<()> {
        let ((name, len), layouts) = (&self.options.size, self.layouts(&self.stack(&[])));
        let codecs = |names: &str| {
            let flags: Vec<_> = names.split(' ').map(|name| format!("--codec={name}")).collect();
            self.with_flags(&Vec::from_iter(flags.iter().map(String::as_str)))
        };
        let (default, dedup) = (self.with_flags(&[""]), self.with_flags(&["--dedup"]));
        let all_codecs = codecs("none lzw lz4 zstd:1 zstd:3 zstd:9 words sixbit");
        let cases = [
            ("real data, by layout", None, layouts.clone()),
            ("real data, by codec", None, [&default[..], &all_codecs, &dedup].concat()),
            ("random bytes in eight copies", Some(Kind::Copies), [&default[..], &dedup].concat()),
            (
                "runs of equal words",
                Some(Kind::Runs),
                [default.clone(), codecs("lz4 words")].concat(),
            ),
            (
                "random letters, digits and spaces",
                Some(Kind::Letters),
                [default, codecs("lzw lz4 sixbit")].concat(),
            ),
            ("random bytes", Some(Kind::Random), [layouts, dedup, codecs("zstd:15")].concat()),
        ];
        for (data, kind, subjects) in cases {
            let source = match kind {
                Some(kind) => {
                    inputs::store(self.scratch.join("source"), &kind.generate(*len as usize))
                }
                None => self.real_data(*len),
            }?;
            self.stream(&subjects, &source)?
                .add_columns(self.results.table(&format!("{name} of {data}")), FORMATS);
        }
        self.results
            .table(&format!("{name} of random bytes"))
            .notes
            .push("A negative saving is growth.".into());
        Ok(())
    }
}
