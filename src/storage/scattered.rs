//! Prefetching a whole file once scattered reads have cost more than reading all of it would.

use std::fs::File;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use rustix::fs::Advice;

/// About what a disk streams in the time of one scattered read.
const SEEK_WORTH: u64 = 256 << 10;
/// The kernel limits a request to its read-ahead size, which is at least this by default.
const FETCH_STEP: u64 = 128 << 10;
/// A larger file would push too much else out of the page cache.
const MAX_FETCH: u64 = 256 << 20;
/// The file's length is first checked at this count of scattered reads, and then at each power of two.
const FIRST_LOOK: u64 = 4;
const NEAR: u64 = 2 << 20;
const FETCHED: u64 = 1 << 63;

/// One file is fetched at a time. A file that finds the fetcher busy tries again when its count has doubled.
static FETCHER: Mutex<Option<JoinHandle<()>>> = Mutex::new(None);

/// Counts the reads that do not follow on from the one before. When they have taken as long as
/// streaming the file would, it streams the file, so at worst the disk does twice the work.
#[derive(Debug, Default)]
pub(super) struct ScatteredReads {
    expected: AtomicU64,
    count: AtomicU64,
}

impl ScatteredReads {
    pub fn note(&self, file: &File, offset: u64, len: usize) {
        let expected = self.expected.swap(offset.saturating_add(len as u64), Relaxed);
        // Threads that share a sequential read of a large file are never far apart.
        if offset == expected || (offset >= NEAR && offset.abs_diff(expected) < NEAR) {
            return;
        }
        let count = self.count.fetch_add(1, Relaxed) + 1;
        if !(FIRST_LOOK..FETCHED).contains(&count) || !count.is_power_of_two() {
            return;
        }
        let size = file.metadata().map_or(u64::MAX, |meta| meta.len());
        if (FETCH_STEP..=MAX_FETCH.min(count.saturating_mul(SEEK_WORTH))).contains(&size)
            && let Ok(file) = file.try_clone()
            && let mut fetcher = FETCHER.lock()
            && fetcher.as_ref().is_none_or(JoinHandle::is_finished)
        {
            self.count.store(FETCHED, Relaxed);
            // Each call blocks while the kernel queues its reads.
            let fetch = move |at| {
                rustix::fs::fadvise(&file, at, NonZeroU64::new(FETCH_STEP), Advice::WillNeed)
            };
            let fetch_all = move || _ = (0..size).step_by(FETCH_STEP as usize).try_for_each(fetch);
            *fetcher = std::thread::Builder::new().spawn(fetch_all).ok();
        }
    }
}
