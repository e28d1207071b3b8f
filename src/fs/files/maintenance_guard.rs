//! Giving an open file to background work and to live commands, without keeping its users waiting.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use rustix::io::Errno;

use super::snapshot_reader::SnapshotReader;
use super::{OpenFile, Save};
use crate::error::Result;
use crate::file::{BackingFile, Holder};
use crate::fs::scheduler::Task;
use crate::storage::{FileStorage, Storage};
use crate::sys::lock_order::MutexGuard;

/// Scanning a smaller backing file is too quick to delay anybody, so it needs no snapshot reader.
const LARGE: u64 = 8 << 20;
/// A rewrite may keep a writer waiting this long, which is enough to finish a small file.
const GRACE: Duration = Duration::from_millis(150);

pub(in crate::fs) struct MaintenanceGuard<'a> {
    open: &'a OpenFile,
    lock: Option<MutexGuard<'a, ()>>,
}

impl Drop for MaintenanceGuard<'_> {
    fn drop(&mut self) {
        if self.lock.is_some() {
            *self.open.rewriting.work.lock() = None;
        }
    }
}

impl OpenFile {
    /// Takes the file's maintenance lock. `work` is the activity that `pleatfs status` shows.
    pub fn maintain(&self, work: &'static str) -> MaintenanceGuard<'_> {
        self.rewriting.waiting.fetch_add(1, SeqCst);
        let lock = self.rewriting.lock.lock();
        self.rewriting.waiting.fetch_sub(1, SeqCst);
        self.guard(lock, work)
    }

    pub fn try_maintain(&self, work: &'static str) -> Option<MaintenanceGuard<'_>> {
        Some(self.guard(self.rewriting.lock.try_lock()?, work))
    }

    fn guard<'a>(&'a self, lock: MutexGuard<'a, ()>, work: &'static str) -> MaintenanceGuard<'a> {
        *self.rewriting.work.lock() = Some(work);
        MaintenanceGuard { open: self, lock: Some(lock) }
    }

    /// The maintenance that is under way on it, if any.
    pub fn work(&self) -> Option<&'static str> {
        *self.rewriting.work.lock()
    }

    /// Whether a thread is waiting in [`Self::maintain`], or a request has waited `GRACE` for a rewrite.
    pub fn is_awaited(&self) -> bool {
        let has_waited = |since| self.shared.clock().since(since) >= GRACE;
        self.rewriting.waiting.load(SeqCst) > 0
            || self.rewriting.awaited_since().is_some_and(has_waited)
    }

    /// Runs `task` once the file is not being rewritten. With `None`, only records that a thread is waiting.
    pub(super) fn await_rewrite(&self, task: Option<Task>) {
        if let Some(task) = self.rewriting.await_end(self.shared.clock().now(), task) {
            self.shared.scheduler.spawn(task);
        }
    }

    /// A guard that takes no lock, for work that changes nothing.
    pub fn inspect_for_maintenance(&self) -> MaintenanceGuard<'_> {
        MaintenanceGuard { open: self, lock: None }
    }

    /// During a rewrite, keeps the mtime of earlier writes for later and returns true, without
    /// waiting. The kernel sends the mtime at any `close`, a reader's too.
    pub fn hold_modified(&self, time: SystemTime) -> bool {
        self.rewriting.snapshot_reader().is_some_and(|it| it.hold_modified(time))
    }

    /// Whether a rewrite holds the content lock, so that everything but a read has a long wait ahead.
    pub fn is_being_rewritten(&self) -> bool {
        self.rewriting.snapshot_reader().is_some()
    }
}

impl MaintenanceGuard<'_> {
    /// The backing file's descriptor, which is open for writing if `write`. Reading through it leaves
    /// the access time alone, even if a program's read has used the descriptor before.
    pub fn storage(&self, write: bool) -> Result<Arc<FileStorage>> {
        let known = self.open.storage().filter(|_| !write);
        let attach = || self.open.update(|content| content.backing.attach(write).cloned());
        known.map_or_else(attach, Ok).inspect(|storage| storage.disable_atime())
    }

    fn snapshot_reader(&self, storage: Arc<FileStorage>) -> SnapshotReader {
        SnapshotReader::new(storage, self.open.shared.options.cache.clone())
    }
}

impl Holder for MaintenanceGuard<'_> {
    fn look<T>(&mut self, mut look: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
        self.open.inspect(|content| look(content.file().ok_or(Errno::BADF)?))
    }

    fn scan<T>(&mut self, mut scan: impl FnMut(&BackingFile) -> Result<T>) -> Result<T> {
        let is_worth_it = |storage: &Arc<FileStorage>| {
            self.open.pending().unsaved_since.is_none()
                && storage.len().is_ok_and(|len| len >= LARGE)
        };
        let snapshot_reader =
            self.open.storage().filter(is_worth_it).map(|storage| self.snapshot_reader(storage));
        // Scan under the content lock only if the file keeps changing or the snapshot gives an error.
        match snapshot_reader.and_then(|snapshot_reader| {
            snapshot_reader.look(&mut scan).or_else(|| snapshot_reader.look(&mut scan))
        }) {
            Some(Ok(found)) => Ok(found),
            _ => self.look(scan),
        }
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
        self.open.update(|content| content.maintain(change))
    }

    fn rewrite<T>(&mut self, rewrite: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
        let open = self.open;
        let writes = open.writes.wait();
        let result = open.update(|content| {
            content.save(Save::Flush)?;
            content.with_file(true, |_, _| Ok(()))?;
            let snapshot_reader =
                Arc::new(self.snapshot_reader(content.backing.attach(true)?.clone()));
            open.rewriting.begin(snapshot_reader.clone());
            drop(writes);
            open.revoke_ttl(true);
            let result = content.maintain(rewrite);
            let mut late = snapshot_reader.hand_over();
            while let Some((offset, data)) = late.writes.pop() {
                // A failure is recorded in the file's health, through which the writers learn of it.
                _ = content.write_deferred(offset, &data);
            }
            if let Some(time) = late.modified {
                content.set_changed(time);
                _ = content.set_modified(time);
            }
            result
        });
        if open.rewriting.snapshot_reader().is_some_and(|it| !it.hand_over().writes.is_empty()) {
            open.shared.disks.note_lost_writes(open.shared.inodes.path_of(open.id));
        }
        open.rewriting.end().into_iter().for_each(|task| open.shared.scheduler.spawn(task));
        result
    }
}
