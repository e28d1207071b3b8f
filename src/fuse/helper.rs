//! A helper process, which makes system calls on the daemon's own mount for the daemon.
//!
//! Such a call waits for the daemon, and once its request has been read no signal ends the wait. A daemon
//! thread stuck in that wait would keep the FUSE device open after a kill, and so hang every user of the
//! mount for good. The helper does not hold the device, so its call fails like anyone's.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Statx, StatxFlags};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::device;
use crate::fs::{CachedFile, Collected, Probed};
use crate::store::live_mounts;
use crate::sys::{self, ffi, proc_path};

/// Set for the child, which is this program started anew.
const VARIABLE: &str = "PLEATFS_HELPER";

/// Helpers that have reported, and may still be closing a file.
static ENDING: Mutex<Vec<Child>> = Mutex::new(Vec::new());

/// Identifies a mount, even after its path has changed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct MountAddress {
    pub id: u64,
    pub device: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) enum HelperTask {
    WriteBack(Vec<CachedFile>),
    Probe(CachedFile),
    Detach,
}

impl HelperTask {
    /// Runs the task in a helper process, and waits for its report, for at most `patience` if that is given.
    pub fn send<T: DeserializeOwned>(
        self,
        mount: &MountAddress,
        patience: Option<Duration>,
    ) -> io::Result<T> {
        let mut command = Command::new("/proc/self/exe");
        // In its own process group, the helper does not get the Ctrl-C that stops the daemon.
        command.arg0("pleatfs-helper").env(VARIABLE, "1").process_group(0);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut exchange = || -> io::Result<Result<T, String>> {
            let (mut orders, report) =
                child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
            orders.write_all(&serde_json::to_vec(&(mount, &self))?)?;
            drop(orders);
            let patience = patience.and_then(|patience| Timespec::try_from(patience).ok());
            let wait = || {
                rustix::event::poll(&mut [PollFd::new(&report, PollFlags::IN)], patience.as_ref())
            };
            if rustix::io::retry_on_intr(wait)? == 0 {
                return Err(io::ErrorKind::TimedOut.into());
            }
            let mut reports =
                serde_json::Deserializer::from_reader(io::BufReader::new(report)).into_iter();
            Ok(reports.next().ok_or(io::ErrorKind::UnexpectedEof)??)
        };
        let report = exchange();
        // Not after a probe: the helper's `close` may have to wait for the very request that started it.
        if matches!((&self, &report), (Self::WriteBack(_) | Self::Detach, Ok(_))) {
            _ = child.wait();
        }
        let mut ending = ENDING.lock();
        ending.push(child);
        ending.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
        drop(ending);
        report?.map_err(io::Error::other)
    }
}

/// If this process was started for a task, runs that and exits.
pub(crate) fn run_if_helper() {
    if std::env::var_os(VARIABLE).is_none() {
        return;
    }
    let Ok((mount, task)) =
        serde_json::from_reader::<_, (MountAddress, HelperTask)>(io::stdin().lock())
    else {
        std::process::exit(2);
    };
    let mut kept_open = None;
    let report = match task {
        HelperTask::WriteBack(files) => Ok(json!(mount.write_back(&files))),
        HelperTask::Probe(file) => Ok(json!(mount.probe(&file, &mut kept_open))),
        HelperTask::Detach => {
            let detached = mount.path().map_or(Ok(()), |path| device::unmount(&path, true));
            detached.map(|()| json!(())).map_err(|error| error.to_string())
        }
    };
    let mut out = io::stdout();
    let told = serde_json::to_writer(&mut out, &report).is_ok() && out.flush().is_ok();
    std::process::exit((!told).into());
}

fn open_for_write_back(path: &Path) -> Option<File> {
    let open =
        |flags| rustix::fs::open(path, flags | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME, open)
        .or_else(|_| open(OFlags::WRONLY))
        .ok()
        .map(File::from)
}

impl MountAddress {
    /// The mount point. `None` after a lazy unmount, and while another pleatfs mount hides this one.
    fn path(&self) -> Option<PathBuf> {
        let mounts = live_mounts();
        let own = mounts.iter().find(|it| (it.id, it.device) == (self.id, self.device))?;
        (sys::mount_of(&own.target, &mounts)?.id == own.id).then(|| own.target.clone())
    }

    /// An `O_PATH` descriptor from the first of `paths` that leads to `file`, and its cached attributes.
    fn find(
        &self,
        file: &CachedFile,
        mut paths: impl Iterator<Item = PathBuf>,
    ) -> Option<(OwnedFd, Statx)> {
        paths.find_map(|path| {
            let pin = rustix::fs::openat(CWD, &path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
                .ok()?;
            let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
            let found =
                rustix::fs::statx(&pin, "", flags, StatxFlags::INO | StatxFlags::SIZE).ok()?;
            let is_here =
                rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor) == self.device;
            (is_here && [file.number, file.id].contains(&found.stx_ino)).then_some((pin, found))
        })
    }

    /// Closing any descriptor of a file makes the kernel send its dirty pages and timestamps, and wait.
    fn write_back(&self, files: &[CachedFile]) -> Collected {
        // `syncfs` also reaches files that cannot be found or opened, but not every kernel waits for it.
        let top = self.path();
        let are_all_sent = top
            .as_ref()
            .and_then(|top| File::open(top).ok())
            .is_some_and(|top| rustix::fs::syncfs(top).is_ok());
        let is_unreached = |file: &&CachedFile| {
            // The program that opened the file may have passed the descriptor on, and exited.
            let processes = (!are_all_sent).then(sys::other_processes).into_iter().flatten();
            let others = processes.flat_map(|(pid, _)| files_of(pid));
            let paths =
                by_name(top.as_deref(), file).into_iter().chain(files_of(file.pid)).chain(others);
            self.find(file, paths)
                .and_then(|(pin, _)| open_for_write_back(proc_path(&pin).as_ref()))
                .is_none()
        };
        Collected {
            unreached: files.iter().filter(is_unreached).map(|file| file.id).collect(),
            are_all_sent,
        }
    }

    /// The inode is locked until the report is in, so the file is left open in `kept_open`.
    fn probe(&self, file: &CachedFile, kept_open: &mut Option<File>) -> Option<Probed> {
        let paths = files_of(file.pid).chain(by_name(self.path().as_deref(), file));
        let (pin, found) = self.find(file, paths)?;
        *kept_open = sys::kernel_waits_for_writes()
            .then(|| open_for_write_back(proc_path(&pin).as_ref()))
            .flatten();
        let written_back =
            kept_open.as_ref().is_some_and(|file| ffi::write_pages_back(file).is_ok());
        Some(Probed { size: found.stx_size, written_back })
    }
}

fn by_name(top: Option<&Path>, file: &CachedFile) -> Option<PathBuf> {
    Some(top?.join(file.path.as_ref()?))
}

/// The files that a process has open or mapped. These paths lead to a file even if no name does.
fn files_of(pid: u32) -> impl Iterator<Item = PathBuf> {
    let list = move |kind| std::fs::read_dir(format!("/proc/{pid}/{kind}"));
    ["fd", "map_files"].into_iter().flat_map(list).flatten().flatten().map(|entry| entry.path())
}
