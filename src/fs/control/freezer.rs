//! Taking the store through the stages of a freeze, and back.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::jobs::Owner;
use crate::error::Result;
use crate::fs::Shared;
use crate::fs::background::janitor::Janitor;
use crate::fs::files::{Content, OpenFiles};
use crate::fs::freeze::Stage;

/// A program that was taken for a writer may be waiting with a lock that the collector needs.
const COLLECT_WITHIN: Duration = Duration::from_secs(30);

pub(in crate::fs) struct Freezer {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    janitor: Arc<Janitor>,
    /// The open directories on which a freeze was asked for. It lasts while there is one.
    holders: Mutex<HashSet<Owner>>,
    /// Held for a whole freeze or thaw. True while the store is frozen.
    turn: Mutex<bool>,
}

impl Freezer {
    pub fn new(shared: Arc<Shared>, files: Arc<OpenFiles>, janitor: Arc<Janitor>) -> Self {
        Self { shared, files, janitor, holders: Mutex::default(), turn: Mutex::default() }
    }

    /// The store is frozen and whole even after an error, which says why it may lack some writes.
    pub fn freeze(&self, holder: Owner) -> Result<()> {
        let (freeze, mut is_frozen) = (&self.shared.freeze, self.turn.lock());
        self.holders.lock().insert(holder);
        if std::mem::replace(&mut is_frozen, true) {
            return Ok(());
        }
        freeze.move_to(Stage::Quieting);
        self.files.all().for_each(|open| _ = open.revoke_ttl(true));
        let collected = self.janitor.collect_writes_within(Some(COLLECT_WITHIN));
        freeze.move_to(Stage::Saving);
        let saved = self.janitor.save_all().and(self.janitor.sync_store());
        freeze.move_to(Stage::Frozen);
        self.shared.inodes.removed.freeze();
        // Whoever had a file's content has now left it.
        self.files.all().for_each(|open| _ = open.update(Content::require_syncs));
        collected.and(saved).and(self.shared.disks.sync())
    }

    pub fn is_held_by(&self, holder: Owner) -> bool {
        self.holders.lock().contains(&holder)
    }

    pub fn thaw(&self, holder: Owner) {
        let mut is_frozen = self.turn.lock();
        let mut holders = self.holders.lock();
        if !holders.remove(&holder) || !holders.is_empty() {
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
