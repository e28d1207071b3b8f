//! Taking the store through the stages of a freeze, and back.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags};

use super::running::Owner;
use crate::error::Result;
use crate::fs::background::janitor::Janitor;
use crate::fs::background::syncing::Covering;
use crate::fs::files::{Content, OpenFiles};
use crate::fs::freeze::Stage;
use crate::fs::scheduler::Chore;
use crate::fs::{Jobs, Patience, Shared};
use crate::sys::Caller;
use crate::sys::lock_order::{self, Rank};

const WATCH_EVERY: Duration = Duration::from_millis(250);
/// The timeout for collecting the kernel's writes. A program that was mistaken for a writer may be
/// waiting for the thaw while it holds a lock that the collection needs.
const COLLECT_WITHIN: Duration = Duration::from_secs(30);

pub(in crate::fs) struct Freezer {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    janitor: Arc<Janitor>,
    jobs: Arc<Jobs>,
    /// The directory handles through which a freeze was requested. The freeze lasts while any is left. Each
    /// has a pidfd of its process, since the handle's release may be queued behind blocked writes.
    holders: Mutex<HashMap<Owner, Option<OwnedFd>>>,
    /// Held for a whole freeze or thaw. True while the store is frozen.
    lock: lock_order::Mutex<bool>,
}

impl Freezer {
    pub fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        janitor: Arc<Janitor>,
        jobs: Arc<Jobs>,
    ) -> Self {
        Self {
            shared,
            files,
            janitor,
            jobs,
            holders: Mutex::default(),
            lock: lock_order::Mutex::new(Rank::Freezing, false),
        }
    }

    /// The store is frozen and consistent even after an error, which says why it may differ from the mount.
    pub fn freeze(&self, holder: Owner, caller: Caller) -> Result<()> {
        let (freeze, mut is_frozen) = (&self.shared.freeze, self.lock.lock());
        let watch = |pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok();
        self.holders.lock().insert(holder, Pid::from_raw(caller.pid as i32).and_then(watch));
        self.shared.scheduler.schedule(Chore::WatchFreeze, WATCH_EVERY);
        if std::mem::replace(&mut is_frozen, true) {
            return Ok(());
        }
        freeze.move_to(Stage::Quieting);
        self.files.all().for_each(|open| _ = open.revoke_ttl(true));
        let syncer = &self.janitor.syncer;
        let collected = syncer.collect_writes(Patience::Full(Some(COLLECT_WITHIN)));
        freeze.move_to(Stage::Saving);
        let saved = syncer.save(Covering::All).and(syncer.sync_store());
        let freed = self.jobs.collect_for_freeze();
        freeze.move_to(Stage::Frozen);
        self.shared.inodes.removed.freeze();
        // Taking each content lock waits for any thread that was still changing the file.
        self.files.all().for_each(|open| _ = open.update(Content::require_syncs));
        collected
            .and(saved)
            .and(syncer.sync_store())
            .and_then(|()| syncer.check_no_late_loss())
            .and(freed)
    }

    pub fn is_held_by(&self, holder: Owner) -> bool {
        self.holders.lock().contains_key(&holder)
    }

    /// Thaws for the holders whose process has ended.
    pub fn watch(&self) {
        let has_ended = |process: &OwnedFd| {
            rustix::event::poll(
                &mut [PollFd::new(process, PollFlags::IN)],
                Some(&Timespec::default()),
            ) == Ok(1)
        };
        let holders = self.holders.lock();
        let gone: Vec<Owner> = holders
            .iter()
            .filter(|(_, process)| process.as_ref().is_some_and(has_ended))
            .map(|(&it, _)| it)
            .collect();
        if holders.len() > gone.len() {
            self.shared.scheduler.schedule(Chore::WatchFreeze, WATCH_EVERY);
        }
        drop(holders);
        gone.into_iter().for_each(|holder| self.thaw(holder));
    }

    pub fn thaw(&self, holder: Owner) {
        let mut is_frozen = self.lock.lock();
        let mut holders = self.holders.lock();
        if holders.remove(&holder).is_none() || !holders.is_empty() {
            return;
        }
        drop(holders);
        *is_frozen = false;
        self.shared.inodes.removed.thaw();
        self.shared.freeze.move_to(Stage::Saving);
        let held = self.files.all().filter(|open| open.pending().unsaved_since.is_some());
        held.for_each(|open| _ = open.update(Content::retry));
        self.shared.freeze.move_to(Stage::Thawed);
        self.janitor.note_change();
    }
}
