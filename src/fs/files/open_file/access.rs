//! The access time. The kernel tells of no read that its cache answers, so for a file that may be in
//! that cache an `open` for reading stands for the read.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

use super::OpenFile;
use crate::error::Result;
use crate::fs::Atime;
use crate::storage::Storage;
use crate::sys;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

impl OpenFile {
    pub(in crate::fs::files) fn note_access(&self, may_be_cached: bool) -> Result<()> {
        let is_strict = self.shared.mode().atime == Atime::Strict;
        let is_wanted = |_: &_| (may_be_cached || is_strict) && self.shared.notes_access();
        let Some(storage) = self.storage().filter(is_wanted) else { return Ok(()) };
        if is_strict && !self.is_being_rewritten() {
            let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
            let times = Timestamps { last_access: now, last_modification: sys::timespec(None) };
            self.update(|content| {
                content.with_inode(None, |inode| Ok(rustix::fs::futimens(inode, &times)?))
            })?;
        } else {
            let stat = rustix::fs::fstat(storage.file())?;
            let accessed = sys::atime(&stat).unwrap_or(UNIX_EPOCH);
            let changed = self.status.lock().cached_stat.map_or(0, |it| it.changed);
            let is_current = Some(accessed) > sys::mtime(&stat)
                && sys::nanoseconds(accessed) > changed
                && SystemTime::now() - DAY < accessed;
            if is_current {
                return Ok(());
            }
            // Unlike setting the time, this leaves the inode's ctime alone.
            storage.let_reads_show();
            storage.read_at(0, &mut [0])?;
        }
        self.shared.kernel.expire_attributes(self.id);
        Ok(())
    }
}
