//! The directories in which the packer or the classifier has something to do, and when.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::inodes::Inodes;
use super::{Clock, NodeId, Options, ROOT};
use crate::fs::scheduler::{Chore, Scheduler};
use crate::sys::lock_order::{Mutex, Rank};

/// Reclaiming waits this long: files tend to be removed in bulk, and an empty pack needs no rewrite.
const RECLAIM_AFTER: Duration = Duration::from_secs(2);
/// Further changes put a directory off for no longer than this.
const LONGEST_DELAY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(super) struct Queued {
    due: Instant,
    latest: Instant,
    /// Whether a file has left a pack.
    pub has_waste: bool,
    /// Whether the directories below it are meant too.
    pub is_recursive: bool,
}

/// The queue holds each node, so that the directory can be reached after the kernel has forgotten it.
pub(super) struct PackQueue {
    inodes: Arc<Inodes>,
    scheduler: Arc<Scheduler>,
    clock: Clock,
    revisit_after: Option<Duration>,
    queued: Mutex<BTreeMap<NodeId, Queued>>,
}

impl PackQueue {
    pub fn new(inodes: Arc<Inodes>, scheduler: Arc<Scheduler>, options: &Options) -> Self {
        let (clock, revisit_after) = (options.clock.clone(), options.revisit_after());
        let queue = Self {
            inodes,
            scheduler,
            clock,
            revisit_after,
            queued: Mutex::new(Rank::NodeSet, BTreeMap::new()),
        };
        // An unmount or a crash may have come before the packer had finished.
        if let Some(delay) = revisit_after {
            queue.add(ROOT, delay, |it| it.is_recursive = true);
        }
        queue
    }

    pub fn add(&self, dir: NodeId, delay: Duration, edit: impl FnOnce(&mut Queued)) {
        let (now, mut queued) = (self.clock.now(), self.queued.lock());
        let entry = queued.entry(dir).or_insert_with(|| {
            self.inodes.hold(dir);
            let latest = now + delay.max(LONGEST_DELAY);
            Queued { due: now, latest, has_waste: false, is_recursive: false }
        });
        edit(entry);
        let delay = if entry.has_waste { delay.min(RECLAIM_AFTER) } else { delay };
        entry.latest = entry.latest.min(now + delay.max(LONGEST_DELAY));
        entry.due = entry.latest.min(now + delay);
        self.scheduler.schedule(Chore::Pack, entry.due.saturating_duration_since(now));
    }

    /// Like [`Self::add`], but never puts a directory off.
    pub fn add_if_sooner(&self, dir: NodeId, delay: Duration) {
        let due = self.clock.now() + delay;
        if self.queued.lock().get(&dir).is_none_or(|queued| due < queued.due) {
            self.add(dir, delay, |_| {});
        }
    }

    /// A command has done what the pass over the whole store was for.
    pub fn end_sweep(&self) {
        self.queued.lock().entry(ROOT).and_modify(|queued| queued.is_recursive = false);
    }

    /// Queues `dir`, which may have a file to pack once that file has stayed unchanged for long enough.
    pub fn note_change(&self, dir: NodeId) {
        if let Some(delay) = self.revisit_after {
            self.add(dir, delay, |_| {});
        }
    }

    pub fn note_change_beside(&self, file: NodeId) {
        let dir = self.revisit_after.and_then(|_| self.inodes.parent(file));
        if let Some(dir) = dir {
            self.note_change(dir);
        }
    }

    /// A file has left a pack of `dir`.
    pub fn note_left(&self, dir: NodeId) {
        self.add(dir, RECLAIM_AFTER, |it| it.has_waste = true);
    }

    pub fn note_left_beside(&self, file: NodeId) {
        if let Some(dir) = self.inodes.parent(file) {
            self.note_left(dir);
        }
    }

    pub fn remove(&self, dir: NodeId) {
        if self.queued.lock().remove(&dir).is_some() {
            self.inodes.let_go(dir);
        }
    }

    /// Takes the directories that are due, or with `is_last` all that have waste. The caller must
    /// call [`Inodes::let_go`] on each.
    pub fn take(&self, is_last: bool) -> Vec<(NodeId, Queued)> {
        let (now, mut queued) = (self.clock.now(), self.queued.lock());
        let is_taken = |it: &Queued| if is_last { it.has_waste } else { it.due <= now };
        let mut taken = Vec::new();
        queued.retain(|&dir, it| {
            taken.extend(is_taken(it).then_some((dir, *it)));
            !is_taken(it)
        });
        if let Some(next) = queued.values().map(|it| it.due).min() {
            // Directories that fall due one after another share their syncs.
            self.scheduler
                .schedule(Chore::Pack, next.saturating_duration_since(now).max(RECLAIM_AFTER / 2));
        }
        taken
    }
}
