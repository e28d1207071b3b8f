//! Keeping an open file's mark up to date: its size, its ctime, and whether a sync has covered it.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::Stat;

use super::Backing;
use crate::error::Result;
use crate::file::BackingFile;
use crate::format::{AtRest, Marker};
use crate::sys;

impl Backing {
    /// Call before anything but a write changes the inode's ctime, after which a torn file would
    /// count as damaged. ESTALE means that the kernel has the size from before the power cut.
    pub fn redate_if_torn(&mut self) -> Result<()> {
        if !self.cached_stat.is_some_and(|it| it.may_be_torn) {
            return Ok(());
        }
        let was_attached = self.attached.is_some();
        let redated = match self.load(false).map(|file| file.is_torn()) {
            Ok(true) => self.with_file(false, |file, _| file.stay_torn()),
            other => other.map(drop),
        };
        if !was_attached {
            self.detach();
        }
        // A file that cannot be read can still be renamed or given another owner.
        redated.or_else(|error| if error.is_stale() { Err(error) } else { Ok(()) })
    }

    /// Brings the mark of a file that is not loaded up to date, and records the inode as it then is.
    pub(super) fn refresh_mark(
        &mut self,
        inode: BorrowedFd,
        mut stat: Stat,
        is_synced: bool,
    ) -> Result<()> {
        if let Some(cached_stat) = self.cached_stat.filter(|_| self.file().is_none())
            && (is_synced || cached_stat.complete_size().is_some())
            && let Ok(mut marker) = Marker::of_inode(&inode)
        {
            // An empty backing file has no header yet, and skips its syncs when it gets one.
            let is_synced = is_synced && stat.st_size > 0;
            let file = AtRest {
                size: cached_stat.complete_size(),
                is_certain: false,
                changed: cached_stat.changed,
                is_synced,
            };
            marker.summarize(&inode, &(&stat).into(), file);
            stat = sys::stat(inode)?;
        }
        self.restamp(&stat);
        Ok(())
    }

    /// A sync of the whole disk has covered all that the file had stored when it was last listed as
    /// unsynced. From now on a loss is damage.
    pub fn note_synced(&mut self) -> Result<()> {
        self.check_unfrozen()?;
        if self.shared.unsynced.contains(self.id) {
            return Ok(());
        }
        if self.file().is_some() {
            let noted = self.with_file(false, |file, _| {
                file.note_synced();
                Ok(())
            });
            if !self.file().is_some_and(BackingFile::skips_syncs) {
                self.shared.unsynced.remove(self.id);
            }
            return noted;
        }
        let pin = self.shared.inodes.pin(self.id)?;
        self.compare(&pin.stat)?;
        self.refresh_mark(pin.fd.as_fd(), pin.stat, true)
    }

    /// Writes the size and ctime into the mark, once a changed file is at rest.
    pub fn summarize(&mut self) {
        let is_at_rest = self.file().is_some_and(BackingFile::is_at_rest);
        if let Some(cached_stat) =
            self.cached_stat.filter(|_| self.mark_is_behind && is_at_rest && self.may_write())
        {
            _ = self.with_file(false, |file, _| {
                file.summarize(cached_stat.changed);
                Ok(())
            });
            self.mark_is_behind = false;
        }
    }
}
