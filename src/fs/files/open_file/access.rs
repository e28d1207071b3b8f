//! The access time. The kernel does not report reads that its cache answers, so for a file that may
//! be cached an `open` for reading counts as the read.

use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use rustix::fs::{Stat, Timespec, Timestamps, UTIME_NOW};

use super::OpenFile;
use crate::error::Result;
use crate::fs::Atime;
use crate::sys;

impl OpenFile {
    /// Updates the access time for a new reader. `stat` is the inode's from before the `open`, and
    /// `is_prefetched` says that the `open` has itself read the backing file.
    pub(super) fn note_access(
        &self,
        stat: Option<Stat>,
        may_be_cached: bool,
        is_prefetched: bool,
    ) -> Result<()> {
        let is_strict = self.shared.mode().atime == Atime::Strict;
        let is_wanted =
            |_: &_| (may_be_cached || is_prefetched || is_strict) && self.shared.notes_access();
        let Some(storage) = self.storage().filter(is_wanted) else { return Ok(()) };
        if is_strict && !self.is_being_rewritten() {
            let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
            let times = Timestamps { last_access: now, last_modification: sys::timespec(None) };
            self.update(|content| {
                content.with_inode(None, |inode, _| Ok(rustix::fs::futimens(inode, &times)?))
            })?;
        } else {
            let stat = stat.map_or_else(|| storage.fstat(), Ok)?;
            let changed = self.status.lock().cached_stat.map_or(0, |it| it.changed);
            // The store's filesystem applies `relatime` by the inode's ctime, not by the one that we show.
            let changed = if is_prefetched { sys::ctime(&stat) } else { changed };
            if !sys::is_atime_outdated(&stat, changed, SystemTime::now()) {
                return Ok(());
            }
            if !is_prefetched {
                // Unlike setting the time, this leaves the inode's ctime alone.
                storage.enable_atime();
                storage.file().read_at(&mut [0], 0)?;
            }
        }
        self.shared.kernel.expire_attributes(self.id);
        Ok(())
    }
}
