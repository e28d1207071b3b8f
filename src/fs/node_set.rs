//! The nodes for which the next sync of the store has something to do.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::NodeId;
use super::inodes::Inodes;
use crate::error::Result;
use crate::sys::lock_order::{Mutex, Rank};

const FEW: usize = 1 << 16;

/// The set holds each node, so that the file can be reached after the kernel has forgotten it.
pub(super) struct NodeSet {
    inodes: Arc<Inodes>,
    listed: Mutex<BTreeSet<NodeId>>,
}

impl NodeSet {
    pub fn new(inodes: Arc<Inodes>) -> Self {
        Self { inodes, listed: Mutex::new(Rank::NodeSet, BTreeSet::new()) }
    }

    pub fn add(&self, id: NodeId) {
        let mut listed = self.listed.lock();
        if listed.insert(id) {
            self.inodes.hold(id);
        }
    }

    /// Adds a file that an earlier mount left unsynced, unless the set is large. Reading starts no
    /// checkpoint that would empty the set.
    pub fn add_if_few(&self, id: NodeId) {
        if self.listed.lock().len() < FEW {
            self.add(id);
        }
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.listed.lock().contains(&id)
    }

    pub fn remove(&self, id: NodeId) {
        if self.listed.lock().remove(&id) {
            self.inodes.let_go(id);
        }
    }

    /// Runs `sync`, and then `covered` on each file that was listed before the sync began. A file for
    /// which either fails stays listed. Returns whether any was listed. Calls must not overlap, since
    /// one call takes the listed files out of the other's sight.
    pub fn cover(
        &self,
        sync: impl FnOnce() -> Result<()>,
        mut covered: impl FnMut(NodeId) -> bool,
    ) -> Result<bool> {
        let listed = std::mem::take(&mut *self.listed.lock());
        let synced = sync();
        for &id in &listed {
            if synced.is_err() || !covered(id) {
                self.add(id);
            }
            self.inodes.let_go(id);
        }
        synced.map(|()| !listed.is_empty())
    }
}
