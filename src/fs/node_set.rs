//! The new files that no sync has covered. A power cut may tear them, and their marks say so.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::NodeId;
use super::inodes::Inodes;

const FEW: usize = 1 << 16;

/// It holds each node, so that the file can be reached after the kernel has forgotten it.
pub(super) struct NodeSet {
    inodes: Arc<Inodes>,
    listed: Mutex<HashSet<NodeId>>,
    /// Held for a whole [`Self::cover`], since a second would hide what was listed during the first.
    covering: Mutex<()>,
}

impl NodeSet {
    pub fn new(inodes: Arc<Inodes>) -> Self {
        Self { inodes, listed: Mutex::default(), covering: Mutex::default() }
    }

    pub fn add(&self, id: NodeId) {
        let mut listed = self.listed.lock();
        if listed.insert(id) {
            self.inodes.hold(id);
        }
    }

    /// For a file that an earlier mount has left so. Reading starts no checkpoint that would empty the list.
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

    /// Runs `sync`, and then `covered` on each file that was listed before it began. A file for which
    /// either fails stays listed. Returns whether there were any.
    pub fn cover<E>(
        &self,
        sync: impl FnOnce() -> Result<(), E>,
        covered: impl Fn(NodeId) -> bool,
    ) -> Result<bool, E> {
        let _covering = self.covering.lock();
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
