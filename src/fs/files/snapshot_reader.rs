//! Serving a file while a long rewrite holds its content lock.
//!
//! A rewrite is safe at every crash point, so at any moment the backing file can be opened a second
//! time, and shows the same bytes. The kernel's writes are answered and held in memory: unanswered,
//! they would take up the few request slots that the kernel has for all files together.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::held::Held;
use crate::error::Result;
use crate::file::{BackingFile, Cache};
use crate::storage::FileStorage;

/// The changes that have come during the rewrite.
#[derive(Default)]
pub(super) struct Late {
    pub writes: Held,
    pub modified: Option<SystemTime>,
}

pub(super) struct SnapshotReader {
    storage: Arc<FileStorage>,
    cache: Cache,
    /// The backing file opened a second time, and the storage's seqcount at that moment.
    view: Mutex<Option<(u64, Arc<BackingFile>)>>,
    /// `None` once the changes have been handed over to the content.
    late: Mutex<Option<Late>>,
}

impl SnapshotReader {
    pub fn new(storage: Arc<FileStorage>, cache: Cache) -> Self {
        Self { storage, cache, view: Mutex::default(), late: Mutex::new(Some(Late::default())) }
    }

    fn view(&self, seqcount: u64) -> Result<Arc<BackingFile>> {
        let mut view = self.view.lock();
        if let Some((_, file)) = view.as_ref().filter(|(opened, _)| *opened == seqcount) {
            return Ok(file.clone());
        }
        let file = Arc::new(BackingFile::open(self.storage.clone(), &self.cache)?);
        Ok(view.insert((seqcount, file)).1.clone())
    }

    /// Runs `look` on the file as it is stored. `None` if a commit came between.
    pub fn look<T>(&self, look: impl FnOnce(&BackingFile) -> Result<T>) -> Option<Result<T>> {
        let seqcount = self.storage.seqcount();
        let result =
            seqcount.is_multiple_of(2).then(|| self.view(seqcount).and_then(|file| look(&file)));
        result.filter(|_| self.storage.seqcount() == seqcount)
    }

    /// `None` if the rewrite is over.
    pub fn read(&self, offset: u64, buf: &mut [u8]) -> Option<Result<usize>> {
        loop {
            let stored = self.look(|file| file.read_at(offset, buf));
            let late = self.late.lock();
            match (stored, late.as_ref()?) {
                (Some(stored), late) => {
                    return Some(stored.map(|stored| late.writes.complete(offset, buf, stored)));
                }
                (None, _) => drop(late),
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// False if the write has to go to the content.
    pub fn hold(&self, offset: u64, data: &[u8]) -> bool {
        self.late.lock().as_mut().is_some_and(|late| late.writes.insert(offset, data))
    }

    /// False if the time has to go to the content.
    pub fn hold_modified(&self, time: SystemTime) -> bool {
        self.late.lock().as_mut().map(|late| late.modified = Some(time)).is_some()
    }

    /// Stops serving the file, and returns the changes that came during the rewrite.
    pub fn hand_over(&self) -> Late {
        self.late.lock().take().unwrap_or_default()
    }
}
