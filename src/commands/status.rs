//! `pleatfs status`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use rustix::io::Errno;
use serde_json::{Value, json};

use super::Exit;
use super::common::output::{self, count, print, quoted, shell_word, size};
use super::common::paths::resolve;
use super::in_place::{self, forget, interrupted, is_in_place, registrations};
use crate::error::Error;
use crate::fs::{ControlReply, ControlRequest, MountReport};
use crate::fuse::ask_daemon;
use crate::store::live_mounts;
use crate::sys::{self, MountEntry};

const PATIENCE: Duration = Duration::from_secs(10);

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

enum State {
    Running(Box<MountReport>),
    Dead,
    Silent,
    /// The mount is another user's, and denies us access.
    Closed,
    Unknown(String),
    Unmounted,
    /// A compressed directory that is not mounted, with what to do about it.
    Down(String),
}

struct Finding {
    mountpoint: PathBuf,
    store: Option<PathBuf>,
    state: State,
    /// Whether it is the mount of a compressed directory.
    is_in_place: bool,
    /// Whether the registry of compressed directories still has this one under an old path.
    has_moved: bool,
}

/// `None` if `work` hangs, as any call on a mount does while its daemon is stopped.
fn with_patience<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(work()));
    receiver.recv_timeout(PATIENCE).ok()
}

fn ask(mountpoint: &Path, clear: bool) -> State {
    let reply = File::open(mountpoint)
        .map_err(Error::from)
        .and_then(|top| ask_daemon(&top, &ControlRequest::Status { clear }));
    match reply {
        Ok(ControlReply::Status(report)) => State::Running(report),
        Ok(other) => State::Unknown(other.unexpected().to_string()),
        Err(error) => match error.os_errno() {
            Some(Errno::NOTCONN | Errno::CONNABORTED) => State::Dead,
            Some(Errno::ACCESS) => State::Closed,
            _ => State::Unknown(error.to_string()),
        },
    }
}

impl Finding {
    fn of_mount(mount: MountEntry, clear: bool) -> Self {
        let mountpoint = mount.target.clone();
        let state = with_patience(move || ask(&mountpoint, clear)).unwrap_or(State::Silent);
        let store = match &state {
            State::Running(report) => report.store_path(&mount),
            _ => mount.source.clone(),
        };
        let is_in_place = is_in_place(&mount);
        Self { mountpoint: mount.target, store: Some(store), state, is_in_place, has_moved: false }
    }

    fn unmounted(mountpoint: PathBuf, store: Option<PathBuf>, state: State) -> Self {
        Self { mountpoint, store, state, is_in_place: false, has_moved: false }
    }

    /// For a path that no mount serves.
    fn of_directory(path: PathBuf) -> Self {
        for directory in path.ancestors() {
            let (store, advice) = match in_place::State::on_disk(directory) {
                Ok(in_place::State::Unmounted(placement)) => (
                    placement.store().ok().map(|store| store.path),
                    format!(
                        "it is compressed and not mounted; run `pleatfs mount {}`",
                        shell_word(directory)
                    ),
                ),
                Ok(in_place::State::Interrupted(_)) if directory == path => {
                    (None, interrupted(directory))
                }
                Ok(_) => continue,
                Err(error) => (None, format!("{error:#}")),
            };
            return Self::unmounted(directory.into(), store, State::Down(advice));
        }
        Self::unmounted(path, None, State::Unmounted)
    }

    fn of_path(path: &Path, clear: bool) -> anyhow::Result<Self> {
        let (absolute, mounts) = (std::path::absolute(path)?, live_mounts());
        let asked = absolute.clone();
        let mountpoint = match mounts.iter().any(|mount| mount.target == absolute) {
            true => absolute,
            false => with_patience(move || resolve(&asked)).unwrap_or(Ok(absolute))?,
        };
        Ok(match sys::mount_of(&mountpoint, &mounts) {
            Some(mount) => Self::of_mount(mount.clone(), clear),
            None => Self::of_directory(mountpoint),
        })
    }

    fn has_lost_store(&self) -> bool {
        matches!(&self.state, State::Running(it) if it.store.as_ref().is_some_and(|it| it.is_deleted))
    }

    /// The word that `status` prints for this state, and the exit code.
    fn verdict(&self) -> (&'static str, u8) {
        match &self.state {
            State::Running(report) if !report.troubles.damaged.is_empty() => ("damaged", 4),
            State::Running(report) if !report.stalled.is_empty() => ("stalled", 1),
            State::Running(report)
                if report.troubles.error_count > 0 || !report.lost.is_empty() =>
            {
                ("errors", 1)
            }
            State::Running(_) if self.has_lost_store() => ("errors", 1),
            State::Running(_) => ("ok", 0),
            State::Dead => ("dead", 8),
            State::Silent => ("hung", 8),
            State::Closed => ("closed", 8),
            State::Unknown(_) => ("unknown", 8),
            State::Unmounted | State::Down(_) => ("unmounted", 8),
        }
    }

    fn advice(&self) -> Option<String> {
        let at = shell_word(&self.mountpoint);
        let store = self.store.as_deref().map_or("STORE".into(), shell_word);
        let (mount, repair) = match self.is_in_place {
            true => (format!("`pleatfs mount {at}`"), format!("run `pleatfs check --repair {at}`")),
            false => (
                format!("`pleatfs mount {store} {at}`"),
                format!("unmount and run `pleatfs check --repair {store}`"),
            ),
        };
        Some(match (&self.state, self.verdict().0) {
            (State::Unknown(reason) | State::Down(reason), _) => reason.clone(),
            _ if self.has_lost_store() => format!(
                "the store has been deleted; copy what can still be read, run `pleatfs unmount {at}`, and restore it from a backup"
            ),
            (_, "damaged") => format!(
                "`pleatfs check {at}` lists the lost bytes; restore the files from a backup, or {repair}"
            ),
            (_, "stalled") => {
                "free space on the store's disk, or repair that; held writes are then stored".into()
            }
            (_, "errors") => format!("see the log; `pleatfs status --clear {at}` forgets them"),
            (State::Running(_), _) if self.has_moved => {
                format!("it has moved; run {mount} once, so that it is found after a reboot")
            }
            (State::Running(_), _) => return None,
            (State::Dead, _) => format!(
                "the daemon is gone, and what was closed or synced is in the store; run `pleatfs unmount {at}` and then {mount}"
            ),
            (State::Silent, _) => format!(
                "the daemon has not answered in {} seconds; see whether it is stopped or the store's disk hangs",
                PATIENCE.as_secs()
            ),
            (State::Closed, _) => {
                "it is closed to this user; ask as the user who mounted it".into()
            }
            (State::Unmounted, _) => format!("no pleatfs is mounted there; run {mount}"),
        })
    }

    fn to_json(&self) -> Value {
        let store = self.store.as_deref().map(|store| output::with_path(store, json!({})));
        let mut object =
            json!({"store": store, "state": self.verdict().0, "advice": self.advice()});
        if let State::Running(report) = &self.state {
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
        if let State::Running(report) = &self.state {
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
    row("errors", &report.troubles.error_count.to_string())?;
    let now = sys::second_now();
    for (time, message) in &report.troubles.errors {
        let ago = indicatif::HumanDuration(Duration::from_secs(now.saturating_sub(*time)));
        row("", &format!("{ago} ago: {message}"))?;
    }
    report.troubles.damaged.iter().try_for_each(|path| row("damaged", &quoted(path.as_ref())))
}

/// Every mount, and this user's compressed directories that are not mounted.
fn find_all(clear: bool) -> Vec<Finding> {
    let (mounts, mut daemons) = (live_mounts(), HashSet::new());
    let served: Vec<_> = mounts.iter().filter(|mount| daemons.insert(mount.device)).collect();
    let mut findings: Vec<_> =
        served.iter().map(|&it| Finding::of_mount(it.clone(), clear)).collect();
    for listed in registrations() {
        if mounts.iter().any(|mount| mount.target == listed.directory) {
            continue;
        }
        if !listed.is_missing() {
            findings.push(Finding::of_directory(listed.directory));
        } else if let Some(moved) = served.iter().position(|mount| listed.was_mounted_as(mount)) {
            findings[moved].has_moved = true;
        } else {
            let advice = "no compressed directory is there. If it has moved, run `pleatfs mount` on its new path; if it is gone for good, `pleatfs status --clear` forgets it";
            if clear {
                forget(&listed.directory);
            }
            findings.push(Finding::unmounted(listed.directory, None, State::Down(advice.into())));
        }
    }
    findings
}

pub(crate) fn status(args: &StatusArgs) -> anyhow::Result<Exit> {
    let findings = match &args.mount {
        Some(path) => vec![Finding::of_path(path, args.clear)?],
        None => find_all(args.clear),
    };
    if args.json {
        output::print_json(&findings.iter().map(Finding::to_json).collect())?;
    } else if findings.is_empty() {
        print("nothing is mounted")?;
    } else {
        findings.iter().try_for_each(Finding::print)?;
    }
    // When all mounts are listed, other users' inaccessible mounts do not affect the exit code.
    let counts =
        |finding: &&Finding| args.mount.is_some() || !matches!(finding.state, State::Closed);
    Ok(Exit::Exactly(findings.iter().filter(counts).map(|it| it.verdict().1).max().unwrap_or(0)))
}
