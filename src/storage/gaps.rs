//! The parts of a file that the filesystem has no bytes for.
//!
//! A file's length can reach the disk before its bytes do, and they then read as zeros. A failing
//! disk gives zeros too, but from blocks that the filesystem knows as written.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rangemap::RangeSet;

use super::Storage;

/// How much of a gap is read to confirm that the page cache holds no data for it.
const SAMPLE: u64 = 4096;

/// A view of a file with gaps, for reading only. It notes whether a read has met one.
pub(crate) struct Gapped {
    storage: Arc<dyn Storage>,
    gaps: RangeSet<u64>,
    was_met: AtomicBool,
}

impl Gapped {
    /// `None` if the first `len` bytes of `storage` have no gap, or the filesystem does not report extents.
    pub fn of(storage: &Arc<dyn Storage>, len: u64) -> Option<Arc<Self>> {
        let (mut gaps, mut from) = (RangeSet::from_iter((len > 0).then_some(0..len)), 0);
        while from < len {
            let extents = storage.inode()?.extents(from..len).ok()?;
            from =
                extents.last().map(|(last, _)| last.end).filter(|&end| end > from).unwrap_or(len);
            for (extent, is_written) in extents {
                if is_written && !extent.is_empty() {
                    gaps.remove(extent);
                }
            }
        }
        let was_met = AtomicBool::new(false);
        (!gaps.is_empty()).then(|| Arc::new(Self { storage: storage.clone(), gaps, was_met }))
    }

    /// Whether some of `stored` is in a gap. Dirty pages that await write-back do not count as a gap.
    pub fn lacks(&self, stored: Range<u64>) -> bool {
        self.gaps.overlapping(&stored).any(|gap| {
            let (start, end) = (gap.start.max(stored.start), gap.end.min(stored.end));
            let mut sample = vec![0; end.saturating_sub(start).min(SAMPLE) as usize];
            !sample.is_empty()
                && self.storage.read_at(start, &mut sample).is_ok()
                && sample.iter().all(|&byte| byte == 0)
        })
    }

    /// Whether a read has met a gap since the last call.
    pub fn take_met(&self) -> bool {
        self.was_met.swap(false, Relaxed)
    }
}

impl Storage for Gapped {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.storage.read_at(offset, buf)?;
        self.was_met.fetch_or(self.lacks(offset..offset + buf.len() as u64), Relaxed);
        Ok(())
    }

    fn write_at(&self, _offset: u64, _data: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn len(&self) -> io::Result<u64> {
        self.storage.len()
    }

    fn set_len(&self, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        self.storage.mark()
    }
}
