//! A file that a power cut caught before its first sync.
//!
//! Such a file is short on any filesystem, and programs expect that. A backing file that something
//! else cut short looks the same and is damaged. The time in its mark tells the two apart: a power
//! cut leaves the inode as it was while the file was being written, and any later cut moves ctime.

use std::sync::Arc;

use rustix::fs::Stat;

use super::rewrite::OnDamage;
use super::{BackingFile, Cache, Form};
use crate::error::{Error, Result};
use crate::format::{Mark, PAGE, Settings};
use crate::storage::Storage;

/// A mount puts a file on the disk well within this many seconds of making it.
const UNSYNCED_FOR: u64 = 60;

/// Whether a power cut can have given an inode, unsynced `since` that second, the length in `stat`.
fn is_like_a_power_cut(stat: &Stat, since: u64) -> bool {
    let is_from_then = (stat.st_ctime as u64) <= since.saturating_add(UNSYNCED_FOR);
    // Write-back stops between pages. Any other length is one that a save left, and a save sets
    // the modification time back, which `truncate` and a broken-off copy do not.
    let was_saved = (stat.st_mtime, stat.st_mtime_nsec) != (stat.st_ctime, stat.st_ctime_nsec);
    is_from_then && ((stat.st_size as u64).is_multiple_of(PAGE as u64) || was_saved)
}

impl BackingFile {
    /// Like [`Self::create`], for a file that may have its name before it has had a sync.
    pub(crate) fn create_unsynced(
        storage: Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
    ) -> Result<Self> {
        let mut file = Self::create_marked(storage, settings, cache, Mark::unsynced_from_now())?;
        (file.dates_marks, file.mark_may_be_dated) = (true, true);
        Ok(file)
    }

    /// Treats a file that was just opened as [`Self::create_unsynced`] does. If a power cut has torn
    /// it, it ends from now on before its first lost block, and the result is true.
    pub(crate) fn allow_for_power_cut(&mut self, stat: &Stat) -> Result<bool> {
        (self.dates_marks, self.mark_may_be_dated) = (true, true);
        let Form::Coded(coded) = &mut self.form else { return Ok(false) };
        let is_torn = coded.volume.is_cut_short()
            && Mark::of(&*self.storage)?
                .and_then(Mark::unsynced_since)
                .is_some_and(|since| is_like_a_power_cut(stat, since));
        if !is_torn {
            return Ok(false);
        }
        let block_size = u64::from(coded.settings().block_size());
        let (mut block, mut whole) = (vec![0; block_size as usize], 0);
        while whole < coded.size() {
            let read = coded.next_data(whole).and_then(|data| {
                whole = data.map_or(coded.size(), |data| data.start);
                coded.read(whole, &mut block[..(coded.size() - whole).min(block_size) as usize])
            });
            match read {
                Ok(()) => whole = coded.size().min(whole + block_size),
                Err(Error::Damaged(_)) => break,
                Err(error) => return Err(error),
            }
        }
        coded.end_at(whole);
        Ok(true)
    }

    /// Stores a torn file as the short one that it shows, so that it can be changed again.
    pub(crate) fn mend_if_torn(&mut self) -> Result<()> {
        match &mut self.form {
            Form::Coded(coded) if coded.is_torn && coded.size() == 0 => self.set_size(0),
            Form::Coded(coded) if coded.is_torn => {
                coded.volume.overlook_cut();
                let settings = coded.settings();
                self.rewrite(settings, 0, OnDamage::Fail).inspect_err(|_| self.stale = true)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn mark_of_emptied(&mut self) -> Mark {
        self.mark_may_be_dated = self.dates_marks;
        if self.dates_marks { Mark::unsynced_from_now() } else { Mark::Backing }
    }

    /// After a sync nothing excuses a short file.
    pub(super) fn undate_mark(&mut self) {
        if std::mem::take(&mut self.mark_may_be_dated)
            && let Ok(Some(mark)) = Mark::of(&*self.storage)
            && mark.unsynced_since().is_some()
        {
            _ = Mark::backing(mark.summary(), None).set(&*self.storage);
        }
    }
}
