//! Reaching the kernel's cache of the mount, other than by a reply.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::helper::{Helper, MountAddress, Task};
use super::sentinel::Sentinels;
use crate::fs::{CachedFile, Collected, Hearing, KernelCache, NodeId, Patience, Probed};
use crate::sys::Bdi;

/// A probe by name can deadlock with a rename that waits for the probed file. This timeout ends that.
const PROBE_PATIENCE: Duration = Duration::from_secs(20);
/// Sending pages takes no lock that a waiting program holds, so only a pause this long means a deadlock.
const PAGES_PAUSE: Duration = Duration::from_secs(10);
/// Closing a file does. It is given up after a pause this long, and at the latest after `CLOSE_WITHIN`.
const CLOSE_PAUSE: Duration = Duration::from_millis(100);
const CLOSE_WITHIN: Duration = Duration::from_secs(10);

pub(super) struct Kernel {
    pub notifier: Notifier,
    pub mount: MountAddress,
    pub sentinels: Arc<Sentinels>,
    /// A helper that waits for its next task.
    pub idle: Mutex<Option<Helper>>,
}

/// Waits for a report until `count` has stood still for `pause`, or `is_late`.
fn await_report(
    helper: &Helper,
    count: &dyn Fn() -> u64,
    pause: Duration,
    is_late: impl Fn() -> bool,
) -> io::Result<bool> {
    loop {
        let before = count();
        let has_reported = helper.has_reported(Some(pause))?;
        if has_reported || before == count() || is_late() {
            return Ok(has_reported);
        }
    }
}

impl Kernel {
    fn collect(&self, files: Vec<CachedFile>, patience: Patience) -> io::Result<Collected> {
        let ends_blocked = files.iter().any(|file| file.is_blocked);
        let task = Task::WriteBack {
            files,
            may_sync: !matches!(patience, Patience::WhileRising { stops_flusher: true, .. }),
        };
        let idle = self.idle.lock().take();
        let mut helper = match idle.and_then(|mut helper| helper.send(&task).ok().map(|()| helper))
        {
            Some(helper) => helper,
            None => Helper::start(self.mount)
                .and_then(|mut helper| helper.send(&task).map(|()| helper))?,
        };
        let collected = match patience {
            Patience::Full(most) => {
                let collected = helper.report(most)?;
                helper.report::<()>(most)?;
                collected
            }
            Patience::WhileRising { count, .. } => {
                await_report(&helper, count, PAGES_PAUSE, || false)?;
                let (collected, start) = (helper.report(Some(Duration::ZERO))?, Instant::now());
                if !await_report(&helper, count, CLOSE_PAUSE, || start.elapsed() > CLOSE_WITHIN)? {
                    return Ok(collected);
                }
                helper.report::<()>(None)?;
                collected
            }
        };
        if !ends_blocked {
            *self.idle.lock() = Some(helper);
        }
        Ok(collected)
    }
}

impl KernelCache for Kernel {
    fn expire_attributes(&self, id: NodeId) {
        // A negative offset leaves the pages alone; dropping them would make the kernel wait. An error means
        // that the kernel has nothing cached, or that the mount is gone.
        _ = self.notifier.inval_inode(INodeNo(id), -1, 0);
    }

    fn drop_listing(&self, id: NodeId) {
        _ = self.notifier.inval_inode(INodeNo(id), 0, 0);
    }

    fn store(&self, id: NodeId, bytes: &[u8]) {
        // If this fails, the kernel asks for the bytes with a read request.
        _ = self.notifier.store(INodeNo(id), 0, bytes);
    }

    fn limit_dirty(&self, wanted: Option<u64>) -> u64 {
        Bdi::of(self.mount.device).limit_dirty(wanted)
    }

    fn write_back(&self, files: Vec<CachedFile>, patience: Patience) -> io::Result<Collected> {
        self.collect(files, patience).map_err(|error| {
            io::Error::other(format!("cannot collect the writes in the kernel's cache: {error}"))
        })
    }

    /// The helper is not waited for: its `close` may have to wait for the very request that started it.
    fn probe(&self, file: CachedFile) -> Option<Probed> {
        Helper::start(self.mount)
            .and_then(|mut helper| helper.ask(&Task::Probe(file), Some(PROBE_PATIENCE)))
            .inspect_err(|error| log::warn!("cannot look for holes in an open file: {error}"))
            .ok()?
    }

    fn arm(&self) -> Hearing {
        self.sentinels.arm(self.mount)
    }

    fn fail_sync(&self) {
        self.sentinels.fail_sync();
    }

    fn disarm(&self) {
        self.sentinels.disarm();
        self.rest();
    }

    fn rest(&self) {
        let idle = self.idle.lock().take();
        idle.into_iter().for_each(|helper| helper.end(CLOSE_PAUSE));
    }
}
