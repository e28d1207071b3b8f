//! A helper process, which makes system calls on the daemon's own mount for the daemon.
//!
//! Such a call waits for the daemon, and once its request has been read no signal ends the wait. A daemon
//! thread stuck in that wait would keep the FUSE device open after a kill, and so hang every user of the
//! mount for good. The helper does not hold the device, so its call fails like anyone's.
//!
//! Tasks and reports are lines of JSON. The helper ends when its standard input does.

mod finding;
mod holding;
mod tasks;

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::tasks::run_if_helper;
use crate::fs::CachedFile;

/// Set for the child, which is this program started anew.
const VARIABLE: &str = "PLEATFS_HELPER";

/// Helpers that have been dismissed, and may still be closing a file.
static ENDING: Mutex<Vec<Child>> = Mutex::new(Vec::new());

/// Identifies a mount, even after its path has changed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct MountAddress {
    pub id: u64,
    pub device: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Task {
    /// Reports twice: once the kernel has sent the files' pages, and once it has sent their times.
    WriteBack {
        files: Vec<CachedFile>,
        may_sync: bool,
    },
    Probe(CachedFile),
    Detach,
    /// Make a sentinel, and keep it. The report says whether that keeps the mount busy.
    Arm,
    /// Write to a sentinel through the kernel's cache.
    FailSync,
    /// Go to the top of the mount, in a copy of the mount namespace.
    EnterCopy,
}

pub(super) struct Helper {
    mount: MountAddress,
    child: Option<Child>,
    reports: BufReader<ChildStdout>,
}

impl Helper {
    pub fn start(mount: MountAddress) -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        // In its own process group, the helper does not get the Ctrl-C that stops the daemon.
        command.arg0("pleatfs-helper").env(VARIABLE, "1").process_group(0);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let reports = BufReader::new(child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?);
        Ok(Self { mount, child: Some(child), reports })
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().map_or(0, Child::id)
    }

    pub fn send(&mut self, task: &Task) -> io::Result<()> {
        let mut line = serde_json::to_vec(&(self.mount, task))?;
        line.push(b'\n');
        let orders = self.child.as_mut().and_then(|child| child.stdin.as_mut());
        orders.ok_or(io::ErrorKind::BrokenPipe)?.write_all(&line)
    }

    /// Waits until the helper has reported or ended, for at most `patience` if that is given.
    pub fn has_reported(&self, patience: Option<Duration>) -> io::Result<bool> {
        let patience = patience.and_then(|patience| Timespec::try_from(patience).ok());
        let mut report = [PollFd::new(self.reports.get_ref(), PollFlags::IN)];
        let wait = || rustix::event::poll(&mut report, patience.as_ref());
        Ok(!self.reports.buffer().is_empty() || rustix::io::retry_on_intr(wait)? > 0)
    }

    pub fn report<T: DeserializeOwned>(&mut self, patience: Option<Duration>) -> io::Result<T> {
        if !self.has_reported(patience)? {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let mut line = String::new();
        self.reports.read_line(&mut line)?;
        serde_json::from_str::<Result<T, String>>(&line)?.map_err(io::Error::other)
    }

    pub fn ask<T: DeserializeOwned>(
        &mut self,
        task: &Task,
        patience: Option<Duration>,
    ) -> io::Result<T> {
        self.send(task)?;
        self.report(patience)
    }

    /// Dismisses the helper, and waits for its end if it closes its files within `patience`.
    pub fn end(mut self, patience: Duration) {
        drop(self.child.as_mut().and_then(|child| child.stdin.take()));
        let has_ended = self.has_reported(Some(patience)).is_ok_and(|it| it)
            && self.reports.fill_buf().is_ok_and(<[u8]>::is_empty);
        if let Some(child) = self.child.as_mut().filter(|_| has_ended) {
            _ = child.wait();
        }
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let mut ending = ENDING.lock();
        ending.extend(self.child.take());
        ending.retain_mut(|child| {
            drop(child.stdin.take());
            matches!(child.try_wait(), Ok(None))
        });
    }
}
