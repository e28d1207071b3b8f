//! The hidden files by which the daemon hears a sync of its mount.
//!
//! A *sentinel* exists only in the kernel. A helper process, the *holder*, keeps it open and writes to it,
//! which leaves its mtime dirty. A sync then sends that time, and waits for the reply.
//!
//! Any `close` would clean it, so it lies on a copy of the mount that is in no mount table and keeps nothing
//! busy. Ordinary write-back sends the time too, and cannot be told from a sync, so a long stream of writes has
//! a checkpoint about every 100 MB. With `lazytime` it would have none, but on Linux 7.3 `syncfs` would go unheard.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileAttr, FileHandle, INodeNo, Request, TimeOrNow};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::FileType;

use super::helper::{Helper, MountAddress, Task};
use super::translate;
use crate::fs::{Handle, Hearing};

/// The top 16 bits of a sentinel's node id.
const TAG: u64 = 0x7ffe;
/// The holder's calls take milliseconds, unless they wait for a lock of the change that waits for them.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Sentinels {
    holder: Mutex<Option<Helper>>,
    /// The holder's pid, or 0 once that is ending.
    pid: AtomicU32,
    /// Those with lower numbers are of earlier daemons.
    first: u64,
    made: AtomicU64,
    /// The node id of the one that waits for a sync, or 0.
    armed: AtomicU64,
}

impl Sentinels {
    /// For a mount that has had this many daemons before.
    pub fn after(daemons: u64) -> Self {
        let (first, (holder, pid, armed)) = (daemons << 28, Default::default());
        Self { holder, pid, first, made: first.into(), armed }
    }

    /// Whether the holder has sent `request`. It names no file but sentinels.
    pub fn asks(&self, request: &Request) -> bool {
        request.pid() != 0 && request.pid() == self.pid.load(SeqCst)
    }

    pub fn includes(&self, node: INodeNo) -> bool {
        node.0 >> 48 == TAG && node.0 ^ TAG << 48 < self.made.load(SeqCst)
    }

    pub fn make(&self) -> FileAttr {
        Self::attributes(INodeNo(TAG << 48 | self.made.fetch_add(1, SeqCst)))
    }

    /// Any write moves this mtime. With this size, one to the first byte changes nothing else.
    pub fn attributes(node: INodeNo) -> FileAttr {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        FileAttr {
            size: 1,
            perm: 0o200,
            nlink: 1,
            uid,
            gid,
            ..translate::no_attributes(node.0, FileType::RegularFile)
        }
    }

    /// The holder bypasses the cache for the sentinels that are to catch a sync.
    pub fn open(&self, request: &Request, node: INodeNo, flags: i32) -> FileHandle {
        if flags & libc::O_DIRECT != 0 {
            self.armed.store(node.0, SeqCst);
        }
        let handle = Handle { id: node.0, reader: false, writer: false, appends: false };
        translate::file_handle(handle, translate::asked(request))
    }

    /// Whether the kernel's report of this `mtime` uses up the sentinel that waits for a sync.
    pub fn has_caught(&self, request: &Request, node: INodeNo, mtime: Option<TimeOrNow>) -> bool {
        let is_written = matches!(mtime, Some(TimeOrNow::SpecificTime(time)) if time != UNIX_EPOCH);
        let has_caught =
            is_written && self.armed.compare_exchange(node.0, 0, SeqCst, SeqCst).is_ok();
        // The holder closes that one only as it ends, and it cannot end before the reply.
        if has_caught && self.asks(request) {
            self.forget_holder();
        }
        has_caught || (is_written && self.includes(node) && node.0 ^ TAG << 48 < self.first)
    }

    pub fn arm(&self, mount: MountAddress) -> Hearing {
        let mut holder = self.live_holder();
        let arm = |helper: Option<Helper>| {
            let mut helper = helper.map_or_else(|| Helper::start(mount), Ok)?;
            self.pid.store(helper.pid(), SeqCst);
            let keeps_busy = helper.ask(&Task::Arm, Some(PATIENCE))?;
            std::io::Result::Ok((helper, keeps_busy))
        };
        // The last holder may have been killed.
        let again = holder.take().and_then(|helper| arm(Some(helper)).ok());
        match again.map_or_else(|| arm(None), Ok) {
            Ok((helper, keeps_busy)) => {
                *holder = Some(helper);
                if keeps_busy { Hearing::ArmedAndBusy } else { Hearing::Armed }
            }
            Err(error) => {
                log::info!("syncs of the mount cannot be heard: {error}");
                self.forget_holder();
                Hearing::Deaf
            }
        }
    }

    pub fn fail_sync(&self) {
        let mut holder = self.live_holder();
        if holder
            .take_if(|helper| helper.ask::<()>(&Task::FailSync, Some(PATIENCE)).is_err())
            .is_some()
        {
            self.pid.store(0, SeqCst);
        }
    }

    fn live_holder(&self) -> MutexGuard<'_, Option<Helper>> {
        let mut holder = self.holder.lock();
        holder.take_if(|helper| helper.pid() != self.pid.load(SeqCst));
        holder
    }

    fn forget_holder(&self) {
        self.armed.store(0, SeqCst);
        self.pid.store(0, SeqCst);
    }

    pub fn disarm(&self) {
        let mut holder = self.live_holder();
        self.forget_holder();
        if let Some(helper) = holder.take() {
            helper.end(PATIENCE);
        }
    }
}
