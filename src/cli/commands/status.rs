//! `pleatfs status`.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use crate::cli::output::print;
use crate::cli::{Exit, output};
use crate::console::{count, quoted, size};
use crate::daemon::{Condition, Standing, find_all};
use crate::fs::MountReport;
use crate::sys;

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
            print_report(report)?;
        }
        self.advice().map_or(Ok(()), |advice| row("to do", &advice))
    }
}

fn row(label: &str, text: &str) -> io::Result<()> {
    print(format_args!("  {label:<10}{}", quoted(text.as_ref())))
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
    if report.healed > 0 {
        row("healed", &count(report.healed as usize, "pack"))?;
    }
    row("errors", &report.troubles.error_count.to_string())?;
    let now = sys::second_now();
    for (time, message) in &report.troubles.errors {
        let ago = indicatif::HumanDuration(Duration::from_secs(now.saturating_sub(*time)));
        row("", &format!("{ago} ago: {message}"))?;
    }
    report.troubles.damaged.iter().try_for_each(|path| row("damaged", &quoted(path.as_ref())))
}

pub(crate) fn status(args: &StatusArgs) -> anyhow::Result<Exit> {
    let findings = match &args.mount {
        Some(path) => vec![Standing::of_path(path, args.clear)?],
        None => find_all(args.clear),
    };
    if args.json {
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
