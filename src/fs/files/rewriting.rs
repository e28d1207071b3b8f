//! Who has the turn to rewrite an open file, and what serves the file meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::snapshot_reader::SnapshotReader;

/// How many files of the process have a snapshot reader.
static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(super) struct Rewriting {
    pub turn: Mutex<()>,
    pub waiting: AtomicUsize,
    /// What the holder of the turn is doing.
    pub work: Mutex<Option<&'static str>>,
    snapshot_reader: Mutex<Option<Arc<SnapshotReader>>>,
}

impl Rewriting {
    pub fn any() -> bool {
        UNDER_WAY.load(SeqCst) > 0
    }

    /// There is one for as long as a long rewrite has the content.
    pub fn snapshot_reader(&self) -> Option<Arc<SnapshotReader>> {
        Self::any().then(|| self.snapshot_reader.lock().clone()).flatten()
    }

    pub fn set(&self, snapshot_reader: Option<Arc<SnapshotReader>>) {
        let added = usize::from(snapshot_reader.is_some());
        let removed = usize::from(
            std::mem::replace(&mut *self.snapshot_reader.lock(), snapshot_reader).is_some(),
        );
        UNDER_WAY.fetch_add(added.wrapping_sub(removed), SeqCst);
    }
}
