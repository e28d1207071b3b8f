//! Taking the store through the stages of a freeze, and back.
//!
//! A freeze makes `write` wait and stops long work, collects the kernel's dirty pages, makes all other changes
//! wait, and saves. What the kernel still sends, as from a map, is held, since a reader's `close` waits for it.
//!
//! A request that waits keeps the kernel's locks, and for a change of names those would keep readers out of the
//! directory. So that gets ESTALE. The kernel walks the path again, and waits where it asks for the directory's
//! attributes, with no lock held.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::presence::{Owner, Presence};
use crate::error::Result;
use crate::fs::background::janitor::Janitor;
use crate::fs::background::syncing::Covering;
use crate::fs::files::{Content, OpenFiles};
use crate::fs::freeze::Stage;
use crate::fs::{Jobs, Patience, Shared};
use crate::sys::Caller;
use crate::sys::lock_order::{self, Rank};

/// The timeout for collecting the kernel's writes. A program that was mistaken for a writer may be
/// waiting for the thaw while it holds a lock that the collection needs.
const COLLECT_WITHIN: Duration = Duration::from_secs(30);

pub(in crate::fs) struct Freezer {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    janitor: Arc<Janitor>,
    jobs: Arc<Jobs>,
    /// The commands that have asked for the freeze, which lasts while any is left.
    holders: Mutex<HashMap<Owner, Presence>>,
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
        self.holders.lock().insert(holder, Presence::of(caller));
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

    /// Notes that `holder` is still there, and returns whether it holds the freeze.
    pub fn renew(&self, holder: Owner) -> bool {
        self.holders.lock().get_mut(&holder).map(Presence::renew).is_some()
    }

    /// Thaws for the holders that have ended. Returns whether any is left.
    pub fn abandon_orphans(&self) -> bool {
        let gone = Vec::from_iter(
            self.holders.lock().iter().filter(|it| it.1.has_ended()).map(|it| *it.0),
        );
        gone.into_iter().for_each(|holder| self.thaw(holder));
        !self.holders.lock().is_empty()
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
