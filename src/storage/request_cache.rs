//! A cache of a file's `stat`, length and first bytes during one request, so that no system call is repeated.
//!
//! The first `fstat` shows a change from outside, and holds until the request ends or the daemon changes the inode.

use std::fs::File;

use parking_lot::Mutex;
use rustix::fs::Stat;
use rustix::io::Result;

use crate::sys;

#[derive(Default)]
struct Cached {
    stat: Option<Stat>,
    len: Option<u64>,
    /// The file's first bytes.
    start: Vec<u8>,
}

/// Caches only between [`Self::begin`] and [`Self::end`].
#[derive(Default)]
pub(crate) struct RequestCache(Mutex<Option<Cached>>);

impl RequestCache {
    /// Starts caching, with `stat`. Until [`Self::end`], nobody else is assumed to change the file.
    pub fn begin(&self, stat: &Stat) {
        *self.0.lock() =
            Some(Cached { stat: Some(*stat), len: Some(stat.st_size as u64), start: Vec::new() });
    }

    pub fn end(&self) {
        *self.0.lock() = None;
    }

    /// Call after each change. `len` maps the old length to the new one, or to `None` if that is unknown.
    pub(super) fn note_change(&self, len: impl FnOnce(u64) -> Option<u64>) {
        if let Some(cached) = &mut *self.0.lock() {
            *cached = Cached { len: cached.len.and_then(len), ..Cached::default() };
        }
    }

    /// Call after changing the attributes directly through the descriptor.
    pub fn note_changed_inode(&self) {
        self.note_change(Some);
    }

    pub(super) fn stat(&self, file: &File) -> Result<Stat> {
        // Hold the lock across `fstat`, so that an old result is not cached after a change has been noted.
        let mut cached = self.0.lock();
        let stat = cached.as_ref().and_then(|it| it.stat).map_or_else(|| sys::stat(file), Ok)?;
        if let Some(cached) = &mut *cached {
            (cached.stat, cached.len) = (Some(stat), Some(stat.st_size as u64));
        }
        Ok(stat)
    }

    pub(super) fn len(&self) -> Option<u64> {
        self.0.lock().as_ref()?.len
    }

    pub(super) fn mode(&self) -> Option<u32> {
        Some(self.0.lock().as_ref()?.stat?.st_mode)
    }

    pub(super) fn keep_start(&self, start: Vec<u8>) {
        if let Some(cached) = &mut *self.0.lock() {
            cached.start = start;
        }
    }

    /// Fills `buf` from the cached start of the file, or returns false.
    pub(super) fn read(&self, offset: u64, buf: &mut [u8]) -> bool {
        let cached = self.0.lock();
        let part = || cached.as_ref()?.start.get(usize::try_from(offset).ok()?..)?.get(..buf.len());
        part().map(|bytes| buf.copy_from_slice(bytes)).is_some()
    }
}
