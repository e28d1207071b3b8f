//! The writes that were admitted one by one, and may not be stored yet.

use std::collections::{HashMap, HashSet};
use std::thread::{self, ThreadId};
use std::time::Instant;

use crate::fs::NodeId;

/// The files that the kernel may hold writes to.
#[derive(Default)]
pub(in crate::fs) struct Backlog {
    pub files: HashSet<NodeId>,
    /// Writes have been taken without being counted, to any file that has writers.
    pub is_uncounted: bool,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// The most disk space that the counted writes can take.
    pub owed: u64,
    pub backlog: Backlog,
    /// When each thread's last write was admitted. It may not be in the kernel's cache yet.
    pub in_flight: HashMap<u32, Instant>,
    /// The thread that is storing the backlog. It alone admits a write meanwhile, so a large one gets its turn.
    pub clerk: Option<ThreadId>,
}

impl Ledger {
    /// Whether there is nothing more to store before this thread decides on a write.
    pub fn is_settled(&self) -> bool {
        !self.backlog.is_uncounted
            && self.clerk.map_or(self.owed == 0, |clerk| clerk == thread::current().id())
    }

    /// Whether a write that may take `cost` bytes can join those that are counted, within `limit`.
    pub fn can_add(&self, cost: u64, limit: u64) -> bool {
        !self.backlog.is_uncounted && self.clerk.is_none() && self.owed + cost <= limit
    }

    pub fn add(&mut self, (file, thread): (NodeId, u32), cost: u64, now: Instant) {
        self.owed += cost;
        self.backlog.files.insert(file);
        self.in_flight.insert(thread, now);
    }

    /// `file` has no writers any more, and all its writes are stored.
    pub fn remove(&mut self, file: NodeId) {
        if self.backlog.files.remove(&file) && self.backlog.files.is_empty() {
            self.owed = 0;
            self.in_flight.clear();
        }
    }
}
