//! Timed work for open files: saving their writes, and folding their logs.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::cancel::Urgency;
use super::cleaner::Cleaner;
use super::syncing::Syncer;
use crate::error::{Error, Result};
use crate::fs::files::{Content, FOLDED_TOGETHER, OpenFile, OpenFiles, Save, fold_together};
use crate::fs::freeze::{Stage, is_frozen};
use crate::fs::scheduler::{Chore, PAUSE, REST_AFTER};
use crate::fs::{Hearing, NodeId, Shared};

/// Once the kernel has stopped sending a file's pages for this long, they are saved. A `sync` may
/// have made the kernel send them, and the next `sync` then finds them in the store.
const SAVE_IDLE_AFTER: Duration = Duration::from_millis(400);
/// Writes stay in memory no longer than this, like ext4's commit interval.
const SAVE_AFTER: Duration = Duration::from_secs(5);
/// A closed file's log is folded after this long, so `echo >> file` in a loop folds once.
const FOLD_CLOSED_AFTER: Duration = Duration::from_secs(1);
/// An open file's log is folded after this long. Until then both the old bytes and the new take space.
const FOLD_OPEN_AFTER: Duration = Duration::from_secs(3);
/// How long after a change a checkpoint begins. It should end within the 30 seconds after which
/// Linux writes back by default.
const CHECKPOINT_AFTER: Duration = Duration::from_secs(25);

pub(crate) struct Janitor {
    pub(super) shared: Arc<Shared>,
    pub(super) files: Arc<OpenFiles>,
    cleaner: Cleaner,
    pub syncer: Syncer,
}

impl Janitor {
    pub(in crate::fs) fn new(shared: Arc<Shared>, files: Arc<OpenFiles>) -> Self {
        let (cleaner, syncer) =
            (Cleaner::new(shared.clone()), Syncer::new(shared.clone(), files.clone()));
        Self { shared, files, cleaner, syncer }
    }

    pub(in crate::fs) fn tick(&self) {
        self.shared.inodes.packs.close();
        self.shared.inodes.pool.close_idle();
        let is_thawed = || self.shared.freeze.is_thawed();
        // A file that falls due later waits for the next batch.
        let tried = self.fold_many(|open| is_thawed() && self.is_due_to_fold(open));
        for open in self.files.all() {
            let has_ttl = open.revoke_ttl(false);
            if !open.is_being_rewritten() && is_thawed() {
                self.do_due_work(&open, tried.contains(&open.id));
            }
            if open.goes_on_lingering() || has_ttl || open.pending().any() {
                self.shared.schedule_tick();
            }
        }
    }

    pub(in crate::fs) fn clean(&self, id: NodeId) {
        if let Some(open) = self.files.find(id) {
            self.cleaner.convert(&open, Urgency::Idle);
            self.cleaner.clean(&open, Urgency::Idle);
        }
    }

    /// Leaves the files that have no writer at rest, so that they can be packed.
    pub(in crate::fs) fn settle_closed(&self) {
        self.fold_many(|open| open.pending().unsettled);
        self.files.all().filter(|open| !open.has_writers()).for_each(|open| self.settle(&open));
    }

    /// Schedules a checkpoint and a sweep, since something has changed, if only in the kernel's cache.
    pub fn note_change(&self) {
        if self.shared.listener.note_change() != Hearing::Armed {
            self.shared.scheduler.schedule(Chore::Pause, PAUSE);
        }
        self.shared.scheduler.schedule(Chore::Checkpoint, CHECKPOINT_AFTER);
        // Well before the data is old enough to cool, to timestamp that of files which keep changing.
        if let Some(age) = self.shared.options.cold_after {
            self.shared.scheduler.schedule(Chore::Sweep, age.max(Duration::from_secs(1)) / 4);
        }
    }

    fn is_due_to_fold(&self, open: &OpenFile) -> bool {
        let is_pressed = !open.has_handles() || self.shared.options.cache.under_pressure();
        let patience = if is_pressed { FOLD_CLOSED_AFTER } else { FOLD_OPEN_AFTER };
        let pending = open.pending();
        pending.unsettled
            && pending.unsaved_since.is_none()
            && self.shared.clock().since(pending.last_change) >= patience
    }

    /// Folds, in batches, the files for which `is_due` holds. Returns them all, though some may stay
    /// unfolded.
    fn fold_many(&self, is_due: impl Fn(&OpenFile) -> bool) -> HashSet<NodeId> {
        let mut tried = HashSet::new();
        let mut due = self.files.all().filter(|open| is_due(open)).peekable();
        while due.peek().is_some() {
            let batch: Vec<_> = due.by_ref().take(4 * FOLDED_TOGETHER).collect();
            fold_together(&batch.iter().map(|open| &***open).collect::<Vec<_>>());
            tried.extend(batch.iter().map(|open| open.id));
        }
        tried
    }

    fn do_due_work(&self, open: &OpenFile, may_fold: bool) {
        let (pending, clock) = (open.pending(), self.shared.clock());
        match pending.unsaved_since {
            Some(since)
                if clock.since(pending.last_change) >= SAVE_IDLE_AFTER
                    || clock.since(since) >= SAVE_AFTER =>
            {
                _ = open.update(Content::retry)
            }
            _ if may_fold && self.is_due_to_fold(open) => self.settle(open),
            _ => {}
        }
        let pending = open.pending();
        // A plain file that is never closed may grow to be worth compressing.
        if self.shared.options.is_nested
            && open.has_writers()
            && clock.since(pending.last_write) < SAVE_IDLE_AFTER
        {
            open.inspect_if_free(|content| {
                if content.file().is_some_and(|file| file.settings().is_none()) {
                    self.shared.pack_queue.note_change_beside(open.id);
                }
            });
        }
        if pending.conversion.is_some() || pending.may_have_waste {
            self.shared.scheduler.schedule(Chore::Clean(open.id), Duration::ZERO);
        }
    }

    /// Saves a file and folds its log. A failure to fold is only logged, since the file is intact.
    fn settle(&self, open: &OpenFile) {
        let pending = open.pending();
        if !pending.unsettled && pending.unsaved_since.is_none() {
            return;
        }
        if open.update(|content| content.save(Save::Flush)).is_err()
            && open.pending().unsaved_since.is_some()
        {
            return;
        }
        if let Err(error) = open.update(Content::settle)
            && !is_frozen(&error)
        {
            self.shared.note_if_damage(open.id, &error);
            log::warn!("{:?} stays as it is for now: {error}", self.shared.inodes.path_of(open.id));
            open.edit_pending(|pending| pending.unsettled = false);
        }
        self.shared.kernel.expire_attributes(open.id);
    }

    /// Leaves a file at rest, in the layout that its name asks for.
    pub(in crate::fs) fn bring_up_to_date(&self, open: &Arc<OpenFile>) {
        self.settle(open);
        self.cleaner.convert(open, Urgency::Due);
    }

    fn do_all_work(&self, open: &Arc<OpenFile>) {
        self.bring_up_to_date(open);
        self.cleaner.clean(open, Urgency::Due);
        // Wait for any maintenance that another thread is doing on the file.
        drop(open.maintain("saving"));
        self.settle(open);
    }

    /// Leaves every file at rest.
    pub(super) fn settle_all(&self) {
        self.fold_many(|open| open.pending().unsettled);
        self.files.all().for_each(|open| self.do_all_work(&open));
        self.shared.release_reserves(!self.shared.mode().read_only);
    }

    /// Gives up the reserves and the helper processes, if no file has a writer.
    pub(in crate::fs) fn rest(&self) {
        if !self.shared.freeze.is_thawed() {
            return self.shared.scheduler.schedule(Chore::Rest, REST_AFTER);
        }
        self.shared.release_reserves(!self.shared.mode().read_only);
        if let Some(kernel) = self.shared.kernel.connected() {
            kernel.rest();
        }
    }

    /// The files with writes that are lost, or in memory only.
    pub fn unsaved(&self) -> Vec<PathBuf> {
        let unsaved = self.files.all().filter(|open| open.pending().unsaved_since.is_some());
        let paths = unsaved.map(|open| self.shared.inodes.path_of(open.id));
        paths.chain(self.shared.disks.lost_writes()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Ends all background work, and stores what the files hold.
    pub(in crate::fs) fn close_files(&self) {
        self.shared.scheduler.stop();
        self.shared.freeze.move_to(Stage::Thawed);
        self.fold_many(|open| open.pending().unsettled);
        for open in self.files.all() {
            self.do_all_work(&open);
            _ = open.update(Content::give_up);
            if open.may_have_queued_writes() {
                let path = self.shared.inodes.path_of(open.id);
                log::error!(
                    "{path:?} was unmounted while the kernel was sending what a memory map had written"
                );
                self.shared.disks.note_lost_writes(path);
            }
        }
    }

    pub(in crate::fs) fn close_disks(&self) -> Result<()> {
        self.syncer.save_and_sync()?;
        self.shared.disks.all().iter().for_each(|space| space.rest(false, || true));
        self.check_nothing_lost()
    }

    pub fn check_nothing_lost(&self) -> Result<()> {
        match self.unsaved().first() {
            Some(path) => Err(Error::Unsaved(format!("{path:?} lacks some"))),
            None => Ok(()),
        }
    }
}
