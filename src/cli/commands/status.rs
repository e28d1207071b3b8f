//! `pleatfs status`.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::HumanDuration;
use serde_json::{Value, json};

use crate::cli::output::print;
use crate::cli::{Exit, output};
use crate::console::{count, quoted, size};
use crate::daemon::{Condition, Standing, find_all};
use crate::fs::{MountReport, Tally};
use crate::sys;

/// The age of a count is shown from here on.
const FRESH: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct StatusArgs {
    /// A compressed directory, a mount point, or anything in one [default: all of them]
    #[arg(value_name = "MOUNT")]
    mount: Option<PathBuf>,
    /// Forget the errors, the damaged files and the directories that are gone, after showing them
    #[arg(long)]
    clear: bool,
    /// Print a JSON array with an object for each mount
    #[arg(long)]
    json: bool,
    /// Print metrics for node_exporter's text files, and exit 0 in every state
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

impl Standing {
    fn to_json(&self) -> Value {
        let store = self.store.as_deref().map(|store| output::with_path(store, json!({})));
        let mut object =
            json!({"store": store, "state": self.verdict().0, "advice": self.advice()});
        if let Condition::Running(report) = &self.condition {
            let named = |key: &str, files: &[(OsString, String)]| -> Value {
                files
                    .iter()
                    .map(|(path, text)| output::with_path(path.as_ref(), json!({key: text})))
                    .collect()
            };
            let (errors, damaged) = (report.troubles.errors.iter(), report.troubles.damaged.iter());
            let more = json!({
                "pid": report.pid,
                "version": report.version,
                "options": report.options,
                "frozen": report.is_frozen,
                "unsaved_bytes": report.unsaved_bytes,
                "open_for_writing": report.open_for_writing,
                "stalled": named("reason", &report.stalled),
                "lost": report.lost.iter().map(|path| output::with_path(path.as_ref(), json!({}))).collect::<Value>(),
                "working": named("work", &report.at_work),
                "waiting": report.waiting,
                "healed": report.healed,
                "available": report.available,
                "files": self.tally.map(|it| it.files),
                "logical_size": self.tally.map(|it| it.logical_size),
                "disk_after": self.tally.map(|it| it.disk_after),
                "shared": self.tally.map(|it| it.shared),
                "with_parity": self.tally.map(|it| it.with_parity),
                "uncompress_needs": self.tally.map(|it| it.needed_to_uncompress()),
                "uncompress_fits": self.uncompress_fits(),
                "counted_at": self.tally.map(|it| it.counted_at),
                "error_count": report.troubles.error_count,
                "errors": errors.map(|(time, message)| json!({"time": time, "message": message})).collect::<Value>(),
                "damaged": damaged.map(|path| output::with_path(path.as_ref(), json!({}))).collect::<Value>(),
            });
            more.as_object()
                .into_iter()
                .flatten()
                .for_each(|(key, value)| object[key] = value.clone());
        }
        output::with_path(&self.mountpoint, object)
    }

    fn print(&self) -> io::Result<()> {
        output::print_named("", &self.mountpoint, format_args!(": {}", self.verdict().0))?;
        if let Some(store) = &self.store {
            row("store", &quoted(store))?;
        }
        if let Condition::Running(report) = &self.condition {
            self.print_space(report)?;
            print_report(report)?;
        }
        self.advice().map_or(Ok(()), |advice| row("to do", &advice))
    }

    fn print_space(&self, report: &MountReport) -> io::Result<()> {
        let mut free = report.available.map_or("unknown".into(), size);
        match self.tally {
            Some(tally) => print_tally(&tally)?,
            None => row("holds", "not counted yet")?,
        }
        if let Some((tally, fits)) =
            self.tally.zip(self.uncompress_fits()).filter(|_| self.is_in_place)
        {
            let (verb, needed) =
                (if fits { "would fit" } else { "would not fit" }, tally.needed_to_uncompress());
            free += &format!("; uncompress {verb}, with about {}", size(needed));
        }
        row("free", &free)
    }
}

fn row(label: &str, text: &str) -> io::Result<()> {
    print(format_args!("  {label:<10}{}", quoted(text.as_ref())))
}

fn ago(time: u64) -> HumanDuration {
    HumanDuration(Duration::from_secs(sys::second_now().saturating_sub(time)))
}

fn print_tally(tally: &Tally) -> io::Result<()> {
    let &Tally { files, logical_size, disk_after, shared, with_parity, counted_at, .. } = tally;
    let age = ago(counted_at);
    let when = if age.0 < FRESH { String::new() } else { format!(", as of {age} ago") };
    row("holds", &format!("{} in {}{when}", size(logical_size), count(files as usize, "file")))?;
    let saving = output::saving(logical_size, disk_after);
    row("takes", &format!("{}, a saving of {saving}", size(disk_after)))?;
    row("sharing", &format!("{} of equal data take no space", size(shared)))?;
    let share = u128::from(with_parity) * 100 / u128::from(logical_size.max(1));
    row("parity", &format!("covers {}, or {share}%", size(with_parity)))
}

fn print_report(report: &MountReport) -> io::Result<()> {
    let options = report.options.join(",");
    row("options", if options.is_empty() { "defaults" } else { &options })?;
    let frozen = if report.is_frozen { ", frozen" } else { "" };
    row("daemon", &format!("process {}, version {}{frozen}", report.pid, report.version))?;
    let written = count(report.open_for_writing, "file");
    row("unsaved", &format!("{}; {written} open for writing", size(report.unsaved_bytes)))?;
    for (path, work) in &report.at_work {
        row("work", &format!("{work} {}", quoted(path.as_ref())))?;
    }
    match report.waiting {
        0 if report.at_work.is_empty() => row("work", "none")?,
        0 => {}
        waiting => row("work", &format!("{} waiting", count(waiting, "file")))?,
    }
    for (path, reason) in &report.stalled {
        row("stalled", &format!("{}: {reason}", quoted(path.as_ref())))?;
    }
    for path in &report.lost {
        row("lost", &format!("the last writes to {}", quoted(path.as_ref())))?;
    }
    row("healed", &count(report.healed as usize, "pack"))?;
    row("errors", &report.troubles.error_count.to_string())?;
    for (time, message) in &report.troubles.errors {
        row("", &format!("{} ago: {message}", ago(*time)))?;
    }
    report.troubles.damaged.iter().try_for_each(|path| row("damaged", &quoted(path.as_ref())))
}

pub(crate) fn status(args: &StatusArgs) -> anyhow::Result<Exit> {
    let findings = match &args.mount {
        Some(path) => vec![Standing::of_path(path, args.clear)?],
        None => find_all(args.clear),
    };
    if args.prometheus {
        return Ok(super::metrics::print_metrics(&findings).map(|()| Exit::Done)?);
    } else if args.json {
        output::print_json(&findings.iter().map(Standing::to_json).collect())?;
    } else if findings.is_empty() {
        print("nothing is mounted")?;
    } else {
        findings.iter().try_for_each(Standing::print)?;
    }
    // When all mounts are listed, other users' inaccessible mounts do not affect the exit code.
    let counts = |finding: &&Standing| {
        args.mount.is_some() || !matches!(finding.condition, Condition::Closed)
    };
    Ok(Exit::Exactly(findings.iter().filter(counts).map(|it| it.verdict().1).max().unwrap_or(0)))
}
