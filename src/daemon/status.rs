//! How mounts and compressed directories are doing, and what to do about it.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use crate::autostart::registry::{forget, registrations};
use crate::console::shell_word;
use crate::directory::{State, adopted, interrupted, is_in_place, is_missing, was_mounted_as};
use crate::error::Error;
use crate::fs::{ControlReply, ControlRequest, MountReport, Tally};
use crate::fuse::ask_daemon;
use crate::paths::resolve;
use crate::store::live_mounts;
use crate::sys::{self, MountEntry};

const PATIENCE: Duration = Duration::from_secs(10);
/// How long to wait for a new count before the last one is shown, and how often to look.
const AWAIT_COUNT: (Duration, Duration) = (Duration::from_millis(500), Duration::from_millis(5));

pub(crate) enum Condition {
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

pub(crate) struct Standing {
    pub mountpoint: PathBuf,
    pub store: Option<PathBuf>,
    pub condition: Condition,
    /// `None` until its daemon has counted.
    pub tally: Option<Tally>,
    /// Whether it is the mount of a compressed directory.
    pub is_in_place: bool,
    /// Whether the registry of compressed directories still has this one under an old path.
    has_moved: bool,
}

/// `None` if `work` hangs, as any call on a mount does while its daemon is stopped.
fn with_patience<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(work()));
    receiver.recv_timeout(PATIENCE).ok()
}

fn ask(mountpoint: &Path, clear: bool) -> Condition {
    let reply = File::open(mountpoint)
        .map_err(Error::from)
        .and_then(|top| ask_daemon(&top, &ControlRequest::Status { clear }));
    match reply {
        Ok(ControlReply::Status(report)) => Condition::Running(report),
        Ok(other) => Condition::Unknown(other.unexpected().to_string()),
        Err(error) => match error.os_errno() {
            Some(Errno::NOTCONN | Errno::CONNABORTED) => Condition::Dead,
            Some(Errno::ACCESS) => Condition::Closed,
            _ => Condition::Unknown(error.to_string()),
        },
    }
}

fn ask_tally(mountpoint: &Path) -> Option<Tally> {
    let (top, start, mut refreshes) = (File::open(mountpoint).ok()?, Instant::now(), true);
    loop {
        let request = ControlRequest::Tally { refreshes: std::mem::take(&mut refreshes) };
        let ControlReply::Tally(tallied) = ask_daemon(&top, &request).ok()? else { return None };
        if !tallied.is_counting || start.elapsed() >= AWAIT_COUNT.0 {
            return tallied.last;
        }
        std::thread::sleep(AWAIT_COUNT.1);
    }
}

impl Standing {
    fn of_mount(mount: MountEntry, clear: bool) -> Self {
        let mountpoint = mount.target.clone();
        let condition = with_patience(move || ask(&mountpoint, clear)).unwrap_or(Condition::Silent);
        let mountpoint = mount.target.clone();
        let (store, tally) = match &condition {
            Condition::Running(report) => {
                (report.store_path(&mount), with_patience(move || ask_tally(&mountpoint)).flatten())
            }
            _ => (mount.source.clone(), None),
        };
        let is_in_place = is_in_place(&mount);
        Self {
            mountpoint: mount.target,
            store: Some(store),
            condition,
            tally,
            is_in_place,
            has_moved: false,
        }
    }

    fn unmounted(mountpoint: PathBuf, store: Option<PathBuf>, condition: Condition) -> Self {
        Self { mountpoint, store, condition, tally: None, is_in_place: false, has_moved: false }
    }

    /// For a path that no mount serves.
    fn of_directory(path: PathBuf) -> Self {
        for directory in path.ancestors() {
            let (store, advice) = match State::on_disk(directory) {
                Ok(State::Unmounted(nested)) => (
                    nested.home().ok().map(|home| home.store),
                    format!(
                        "it is compressed and not mounted; run `pleatfs mount {}`",
                        shell_word(directory)
                    ),
                ),
                Ok(State::Interrupted(_)) if directory == path => (None, interrupted(directory)),
                Ok(State::Adopted(_)) => (None, adopted(directory)),
                Ok(_) => continue,
                Err(error) => (None, format!("{error:#}")),
            };
            return Self::unmounted(directory.into(), store, Condition::Down(advice));
        }
        Self::unmounted(path, None, Condition::Unmounted)
    }

    pub fn of_path(path: &Path, clear: bool) -> anyhow::Result<Self> {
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

    /// Whether the disk has the space that `uncompress` takes, if that is known.
    pub fn uncompress_fits(&self) -> Option<bool> {
        let Condition::Running(report) = &self.condition else { return None };
        Some(self.tally?.needed_to_uncompress() <= report.available?)
    }

    fn has_lost_store(&self) -> bool {
        matches!(&self.condition, Condition::Running(it) if it.store.as_ref().is_some_and(|it| it.is_deleted))
    }

    /// The word that `status` prints for this condition, and the exit code.
    pub fn verdict(&self) -> (&'static str, u8) {
        match &self.condition {
            Condition::Running(report) if !report.troubles.damaged.is_empty() => ("damaged", 4),
            Condition::Running(report) if !report.stalled.is_empty() => ("stalled", 1),
            Condition::Running(report)
                if report.troubles.error_count > 0 || !report.lost.is_empty() =>
            {
                ("errors", 1)
            }
            Condition::Running(_) if self.has_lost_store() => ("errors", 1),
            Condition::Running(_) => ("ok", 0),
            Condition::Dead => ("dead", 8),
            Condition::Silent => ("hung", 8),
            Condition::Closed => ("closed", 8),
            Condition::Unknown(_) => ("unknown", 8),
            Condition::Unmounted | Condition::Down(_) => ("unmounted", 8),
        }
    }

    pub fn advice(&self) -> Option<String> {
        let at = shell_word(&self.mountpoint);
        let store = self.store.as_deref().map_or("STORE".into(), shell_word);
        let (mount, repair) = match self.is_in_place {
            true => (format!("`pleatfs mount {at}`"), format!("run `pleatfs check --repair {at}`")),
            false => (
                format!("`pleatfs mount {store} {at}`"),
                format!("unmount and run `pleatfs check --repair {store}`"),
            ),
        };
        Some(match (&self.condition, self.verdict().0) {
            (Condition::Unknown(reason) | Condition::Down(reason), _) => reason.clone(),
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
            (Condition::Running(_), _) if self.has_moved => {
                format!("it has moved; run {mount} once, so that it is found after a reboot")
            }
            (Condition::Running(_), _) => return None,
            (Condition::Dead, _) => format!(
                "the daemon is gone, and what was closed or synced is in the store; run `pleatfs unmount {at}` and then {mount}"
            ),
            (Condition::Silent, _) => format!(
                "the daemon has not answered in {} seconds; see whether it is stopped or the store's disk hangs",
                PATIENCE.as_secs()
            ),
            (Condition::Closed, _) => {
                "it is closed to this user; ask as the user who mounted it".into()
            }
            (Condition::Unmounted, _) => format!("no pleatfs is mounted there; run {mount}"),
        })
    }
}

/// Every mount, and this user's compressed directories that are not mounted.
pub(crate) fn find_all(clear: bool) -> Vec<Standing> {
    let (mounts, mut daemons) = (live_mounts(), HashSet::new());
    let served: Vec<_> = mounts.iter().filter(|mount| daemons.insert(mount.device)).collect();
    let mut findings: Vec<_> =
        served.iter().map(|&it| Standing::of_mount(it.clone(), clear)).collect();
    for listed in registrations() {
        if mounts.iter().any(|mount| mount.target == listed.directory) {
            continue;
        }
        if !is_missing(&listed) {
            findings.push(Standing::of_directory(listed.directory));
        } else if let Some(moved) = served.iter().position(|mount| was_mounted_as(&listed, mount)) {
            findings[moved].has_moved = true;
        } else {
            let advice = "no compressed directory is there. If it has moved, run `pleatfs mount` on its new path; if it is gone for good, `pleatfs status --clear` forgets it";
            if clear {
                forget(&listed.directory);
            }
            findings.push(Standing::unmounted(
                listed.directory,
                None,
                Condition::Down(advice.into()),
            ));
        }
    }
    findings
}
