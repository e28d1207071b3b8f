//! What `stat` finds in a file's mark without reading a block: its size, and its own ctime.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use rustix::fs::Stat;

use super::torn::was_left_unsynced;
use super::{BackingFile, Form};
use crate::error::Result;
use crate::format::{Changed, Checksum, Mark, SECTOR, Summary};
use crate::journal::Certainty;
use crate::storage::{FileStorage, MARK_XATTR};
use crate::sys::{self, ffi, xattr};

/// Beside a file this long, waiting for one sector or taking one more block costs little.
const LARGE: i64 = 1 << 20;
/// How long the writing of a mark may take. A change from outside within that time keeps the ctime.
const LEEWAY: Duration = Duration::from_millis(15);
const ATTEMPTS: usize = 3;

fn stamp(stat: &Stat) -> u32 {
    let fields = [stat.st_size as u64, stat.st_mtime as u64, stat.st_mtime_nsec as _];
    Checksum::of(fields.map(u64::to_le_bytes).as_flattened()).0
}

/// Marks that do not fit the inode share a disk block only while they are alike. An inode with no
/// nanoseconds has no room at all, and another attribute may have taken it.
fn has_room(inode: impl AsFd, stat: &Stat) -> bool {
    stat.st_ctime_nsec != 0
        && xattr::list(inode).is_ok_and(|names| names.len() <= MARK_XATTR.len() + 1)
}

/// The mark of an inode, read for one `stat` of it.
pub(crate) struct Marked<'a> {
    stat: &'a Stat,
    mark: Option<Mark>,
    /// When a program last changed the file, in nanoseconds of the epoch.
    pub changed: u64,
}

impl<'a> Marked<'a> {
    pub fn of(inode: impl AsFd, stat: &'a Stat) -> Self {
        let value = sys::as_owner(&inode, || xattr::get(&inode, MARK_XATTR)).ok();
        let (own, kept) = (sys::ctime(stat), value.as_deref().and_then(Changed::parse));
        let changed = kept.filter(|kept| own <= kept.until).map_or(own, |kept| kept.at);
        Self { stat, mark: value.as_deref().map(Mark::parse), changed }
    }

    /// The logical size, if the mark gives that.
    pub fn size(&self) -> Option<u64> {
        Some(self.mark?.summary().filter(|summary| summary.stamp == stamp(self.stat))?.size)
    }

    /// Whether a power cut may have caught the file before its first sync.
    pub fn may_be_torn(&self) -> bool {
        was_left_unsynced(self.mark, self.stat)
    }

    /// Brings the mark up to date for a file of `size` that was `changed` then. It gets the size only
    /// if it has it already, or `is_certain`. Returns whether it has it now.
    pub fn update(&self, inode: impl AsFd, size: u64, is_certain: bool, changed: u64) -> bool {
        let Some(old @ (Mark::Backing | Mark::Unsynced { .. } | Mark::Sized { .. })) = self.mark
        else {
            return false;
        };
        let had_size = old.summary().is_some_and(|summary| summary.size == size);
        let fits = had_size || has_room(&inode, self.stat);
        let has_size = had_size || (is_certain && fits);
        let new = match has_size {
            true => {
                Mark::backing(Some(Summary { size, stamp: stamp(self.stat) }), old.unsynced_since())
            }
            false => old,
        };
        let keeps_time = fits || self.stat.st_size >= LARGE;
        if new == old && (changed == self.changed || !keeps_time) {
            return has_size;
        }
        for _ in 0..ATTEMPTS {
            let until = sys::nanoseconds(SystemTime::now() + LEEWAY);
            let text = new.text() + &Changed { at: changed, until }.text();
            let set = || xattr::set(&inode, MARK_XATTR, text.as_bytes());
            if sys::past_mode_and_flags(&inode, set).is_err()
                || sys::nanoseconds(SystemTime::now()) <= until
            {
                break;
            }
        }
        has_size
    }
}

/// Gives the size to the mark of a file that was written in one go, and is yet to get its name.
pub(crate) fn summarize_unnamed(storage: &FileStorage) -> Result<()> {
    let (inode, stat) = (storage.file(), rustix::fs::fstat(storage.file())?);
    if Mark::of(storage)? == Some(Mark::Backing)
        && has_room(inode, &stat)
        && let Some(size) = BackingFile::peek_size(storage, stat.st_size as u64)?
    {
        // A smaller one has had a single commit.
        if size >= LARGE as u64 {
            ffi::write_range_back(inode, SECTOR)?;
        }
        _ = Mark::backing(Some(Summary { size, stamp: stamp(&stat) }), None).set(storage);
    }
    Ok(())
}

impl BackingFile {
    /// Whether `stat` has to read its header, though the mark could spare that after a sync.
    pub(crate) fn lacks_summary(&self, inode: &File) -> bool {
        let lacks = |stat| has_room(inode, &stat) && Marked::of(inode, &stat).size().is_none();
        self.coded().is_some() && rustix::fs::fstat(inode).is_ok_and(lacks)
    }

    /// If the file is at rest, gives the mark the time at which it was `changed`, and the size unless
    /// a power cut could make that untrue.
    pub(crate) fn summarize(&mut self, inode: &File, changed: u64) {
        let Form::Coded(coded) = &mut self.form else { return };
        let is_sound = !self.stale && coded.is_at_rest() && coded.volume.check_writable().is_ok();
        let (true, Ok(stat)) = (is_sound, rustix::fs::fstat(inode)) else { return };
        let is_certain = match coded.volume.certainty() {
            Certainty::Certain => true,
            Certainty::Overwritten if stat.st_size >= LARGE => {
                if ffi::write_range_back(inode, SECTOR).is_err() {
                    return coded.volume.distrust();
                }
                true
            }
            _ => false,
        };
        if Marked::of(inode, &stat).update(inode, coded.size(), is_certain, changed) && is_certain {
            coded.volume.note_size_in_mark();
        }
    }
}
