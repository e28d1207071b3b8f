//! What the steps of one batch share.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::budget;
use crate::codec::Codec;
use crate::error::Error;
use crate::fs::NodeId;
use crate::fs::files::PATIENCE;
use crate::fs::jobs::run::Run;
use crate::fs::jobs::walk::Parent;
use crate::parallel::{Priority, at_priority, priority};
use crate::storage::map_sharing_syncs;

pub(super) struct Steps<'r, 'a> {
    pub run: &'r Run<'a>,
    /// The files that have joined a pack, by device and inode number.
    pub joined: Mutex<HashMap<(u64, u64), Joined>>,
}

pub(in crate::fs::jobs) struct Joined {
    pub size: u64,
    /// Its part of the pack's disk space.
    pub share: u64,
    /// The disk space of its stub.
    pub on_disk: u64,
}

/// What the units of one directory have in common.
pub(super) struct PackDir<'a> {
    pub parent: Arc<Parent<'a>>,
    pub branch: Option<usize>,
    pub codec: Codec,
    pub generation: u32,
    /// The logical bytes of all its packs.
    pub size: u64,
}

impl PackDir<'_> {
    pub fn id(&self) -> NodeId {
        self.parent.node.id
    }
}

impl Steps<'_, '_> {
    pub fn note_failure(&self, path: &Path, error: &Error) {
        let level = if error.is_unreadable() { log::Level::Warn } else { log::Level::Info };
        log::log!(level, "cannot pack {path:?}: {error}");
        let describe =
            || format!("{}: {error}", Path::new(".").join(self.run.shown(path)).display());
        self.run.report.lock().pack_failure.get_or_insert_with(describe);
    }

    pub fn side_by_side<T: Sync, U: Send>(
        &self,
        items: &[T],
        map: impl Fn(&T) -> U + Sync,
    ) -> Vec<U> {
        let priority = priority();
        let threads = if priority == Priority::Idle { 1 } else { budget::cores() };
        map_sharing_syncs(items, threads, self.run.shared.clock().real(PATIENCE), |item| {
            at_priority(priority, || map(item))
        })
    }
}
