//! Who is maintaining an open file, what serves the file during a long rewrite, and who waits for that.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

use super::snapshot_reader::SnapshotReader;
use crate::fs::scheduler::Task;
use crate::sys::lock_order::{self, Rank};

/// How many files of the process are being rewritten.
static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

/// A long rewrite, which holds the content lock.
struct Rewrite {
    reader: Arc<SnapshotReader>,
    parked: Vec<Task>,
    /// Since when somebody has been waiting for its end.
    awaited_since: Option<Instant>,
}

pub(super) struct Rewriting {
    pub lock: lock_order::Mutex<()>,
    /// How many threads wait for the lock.
    pub waiting: AtomicUsize,
    /// What the holder of the lock is doing.
    pub work: Mutex<Option<&'static str>>,
    rewrite: Mutex<Option<Rewrite>>,
}

impl Rewriting {
    pub fn new() -> Self {
        let (waiting, work, rewrite) = Default::default();
        Self { lock: lock_order::Mutex::new(Rank::Maintenance, ()), waiting, work, rewrite }
    }

    pub fn any() -> bool {
        UNDER_WAY.load(SeqCst) > 0
    }

    /// The snapshot reader, which exists for as long as a long rewrite holds the content lock.
    pub fn snapshot_reader(&self) -> Option<Arc<SnapshotReader>> {
        Self::any().then(|| Some(self.rewrite.lock().as_ref()?.reader.clone())).flatten()
    }

    pub fn begin(&self, reader: Arc<SnapshotReader>) {
        *self.rewrite.lock() = Some(Rewrite { reader, parked: Vec::new(), awaited_since: None });
        UNDER_WAY.fetch_add(1, SeqCst);
    }

    /// Ends the rewrite, if there is one, and returns the tasks that were waiting for it.
    pub fn end(&self) -> Vec<Task> {
        let ended = self.rewrite.lock().take();
        UNDER_WAY.fetch_sub(ended.is_some().into(), SeqCst);
        ended.map_or_else(Vec::new, |ended| ended.parked)
    }

    /// Records a waiter from `now` on: `task`, or a blocked thread if that is `None`. If no rewrite
    /// is under way, returns the task.
    pub fn await_end(&self, now: Instant, task: Option<Task>) -> Option<Task> {
        let mut rewrite = self.rewrite.lock();
        let Some(rewrite) = rewrite.as_mut() else { return task };
        rewrite.awaited_since.get_or_insert(now);
        rewrite.parked.extend(task);
        None
    }

    pub fn awaited_since(&self) -> Option<Instant> {
        self.rewrite.lock().as_ref()?.awaited_since
    }
}
