//! The check that the backing file is still the one that the kernel was told of.

use rustix::fs::Stat;

use super::{Backing, has_time};
use crate::error::{Error, Result};
use crate::file::BackingFile;
use crate::fs::inodes::{CachedStat, Size, Stamp, pack_share};
use crate::sys;

impl Backing {
    /// The inode's `stat`, if it is as the daemon left it. If not, [`Self::verify`] decides.
    pub fn stat_if_untouched(&self) -> Option<Stat> {
        let (stat, watchful) =
            (self.storage()?.fstat().ok()?, self.shared.options.refresh.is_some());
        self.cached_stat?.matches(&stat, watchful).then_some(stat)
    }

    /// Whether the daemon has just created the inode, and all of the file is still in memory. A change that
    /// stays in memory cannot mix with one from outside, which the check before the first save detects.
    pub fn is_new(&self) -> bool {
        self.is_new && self.file().is_some_and(BackingFile::is_in_memory)
    }

    /// Checks for a change from outside, if there is a descriptor. The `stat` that this takes is
    /// cached until [`Self::end_request`].
    pub fn verify(&mut self) -> Result<()> {
        let Some(storage) = self.storage() else { return Ok(()) };
        let stat = sys::stat(storage.file())?;
        storage.cache.begin(&stat);
        self.compare(&stat)
    }

    /// Used in place of [`Self::verify`] while the file [is new](Self::is_new).
    pub fn assume_untouched(&self) {
        if let Some((storage, stat)) = self.storage().zip(self.stat) {
            storage.cache.begin(&stat);
        }
    }

    /// Drops the `stat` that was cached for the request.
    pub fn end_request(&self) {
        if let Some(storage) = self.storage() {
            storage.cache.end();
        }
    }

    pub(super) fn compare(&mut self, stat: &Stat) -> Result<()> {
        self.stat = Some(*stat);
        if std::mem::take(&mut self.is_new) {
            self.edit_cached_stat(|it| it.stamp.inode = Stamp::of(stat).inode);
        }
        if self.cached_stat.is_some_and(|it| !it.has_same_ctime(stat)) {
            self.edit_cached_stat(|it| it.changed = sys::ctime(stat));
        }
        let watchful = self.shared.options.refresh.is_some();
        let Some(cached_stat) = self.cached_stat.filter(|it| !it.matches(stat, watchful)) else {
            return Ok(());
        };
        let only_ctime = cached_stat.matches(stat, false);
        let is_same = match self.file() {
            Some(file) if file.settings().is_some() => file.is_current()?,
            // An append from outside moves the end of the file, and the kernel's next append would
            // overwrite it.
            Some(file) => {
                (only_ctime || self.has_writers)
                    && file.is_current()?
                    && file.has_length(stat.st_size as u64)
            }
            // Loading it will compare the size.
            None => only_ctime || self.has_writers,
        };
        if !is_same {
            return Err(Error::Stale);
        }
        if only_ctime {
            let stamp = Stamp::of(stat);
            self.set_cached_stat(CachedStat { stamp, pages_outdated: true, ..cached_stat });
        }
        Ok(())
    }

    /// Records the inode as it is after a change of the daemon's own.
    pub(super) fn restamp(&mut self, stat: &Stat) {
        self.stat = Some(*stat);
        self.shared.note_changed(self.id);
        let size = self.file().map(|file| Size::Known(file.size()));
        self.mark_is_behind |= self.cached_stat.is_none_or(|it| !it.matches(stat, true));
        match (self.cached_stat, size) {
            (Some(cached_stat), _) => {
                let inode_has_time = cached_stat.inode_has_time
                    || self.file().is_some_and(|file| has_time(stat, file));
                let (stamp, size) = (Stamp::of(stat), size.unwrap_or(cached_stat.size));
                let pack_share =
                    self.file().map_or(cached_stat.pack_share, |file| pack_share(file.member()));
                if cached_stat.pack_share.is_tied && !pack_share.is_tied {
                    self.shared.pack_queue.note_left_beside(self.id);
                }
                self.set_cached_stat(CachedStat {
                    stamp,
                    size,
                    inode_has_time,
                    pack_share,
                    ..cached_stat
                })
            }
            (None, Some(size)) => {
                self.set_cached_stat(CachedStat { was_loaded: true, ..CachedStat::new(stat, size) })
            }
            (None, None) => {}
        }
    }
}
