//! A file's size in its mark, where `stat` finds it without reading a block.

use std::fs::File;
use std::os::fd::AsFd;

use rustix::fs::Stat;

use super::{BackingFile, Content};
use crate::error::Result;
use crate::format::{Checksum, Mark, SECTOR, Summary};
use crate::journal::Certainty;
use crate::storage::{FileStorage, MARK_XATTR};
use crate::sys::{self, ffi, xattr};

/// Beside the writing of a file this long, waiting for one sector costs little.
const WORTH_A_WAIT: i64 = 1 << 20;

fn stamp(stat: &Stat) -> u32 {
    let fields = [stat.st_size as u64, stat.st_mtime as u64, stat.st_mtime_nsec as _];
    Checksum::of(fields.map(u64::to_le_bytes).as_flattened()).0
}

fn mark_of(inode: impl AsFd) -> Option<Mark> {
    sys::as_owner(&inode, || xattr::get(&inode, MARK_XATTR)).ok().map(|value| Mark::parse(&value))
}

fn write(inode: impl AsFd, stat: &Stat, size: u64, old: Mark) {
    let new = Mark::backing(Some(Summary { size, stamp: stamp(stat) }), old.unsynced_since());
    if new != old {
        _ = sys::as_owner(&inode, || xattr::set(&inode, MARK_XATTR, new.text().as_bytes()));
    }
}

/// Marks that do not fit the inode share a disk block only while they are alike. An inode with no
/// nanoseconds has no room at all, and another attribute may have taken it.
fn has_room(inode: &File, stat: &Stat) -> bool {
    stat.st_ctime_nsec != 0 && rustix::fs::flistxattr(inode, &mut [0; MARK_XATTR.len() + 1]).is_ok()
}

/// The logical size of the file that `inode` holds, if its mark gives that for this `stat`.
pub(crate) fn size_in_mark(inode: impl AsFd, stat: &Stat) -> Option<u64> {
    Some(mark_of(inode)?.summary().filter(|summary| summary.stamp == stamp(stat))?.size)
}

/// Keeps the mark in force after a change of the time, if it gives the file's `size`.
pub(crate) fn restamp_mark(inode: impl AsFd, stat: &Stat, size: u64) {
    let is_right = |mark: &Mark| mark.summary().is_some_and(|summary| summary.size == size);
    mark_of(&inode).filter(is_right).inspect(|&old| write(&inode, stat, size, old));
}

/// Gives the size to the mark of a file that was written in one go, and is yet to get its name.
pub(crate) fn summarize_unnamed(storage: &FileStorage) -> Result<()> {
    let (inode, stat) = (storage.file(), rustix::fs::fstat(storage.file())?);
    if Mark::of(storage)? == Some(Mark::Backing)
        && has_room(inode, &stat)
        && let Some(size) = BackingFile::peek_size(storage, stat.st_size as u64)?
    {
        // A smaller one has had a single commit.
        if size >= WORTH_A_WAIT as u64 {
            ffi::write_range_back(inode, SECTOR)?;
        }
        write(inode, &stat, size, Mark::Backing);
    }
    Ok(())
}

impl BackingFile {
    /// Whether `stat` has to read its header, though the mark could spare that after a sync.
    pub(crate) fn lacks_summary(&self, inode: &File) -> bool {
        let lacks = |stat| has_room(inode, &stat) && size_in_mark(inode, &stat).is_none();
        self.coded().is_some() && rustix::fs::fstat(inode).is_ok_and(lacks)
    }

    /// Gives the mark the size, if the file is at rest and no power cut could make that untrue.
    pub(crate) fn summarize(&mut self, inode: &File) {
        let Content::Coded(coded) = &mut self.content else { return };
        let is_sound = !self.stale && coded.is_at_rest() && coded.volume.check_writable().is_ok();
        let (true, Ok(stat)) = (is_sound, rustix::fs::fstat(inode)) else { return };
        let size = coded.size();
        match coded.volume.certainty() {
            Certainty::Certain => {}
            Certainty::Overwritten if stat.st_size >= WORTH_A_WAIT => {
                if ffi::write_range_back(inode, SECTOR).is_err() {
                    return coded.volume.distrust();
                }
            }
            _ => return restamp_mark(inode, &stat, size),
        }
        if let Some(old @ (Mark::Backing | Mark::Unsynced { .. } | Mark::Sized { .. })) =
            mark_of(inode).filter(|_| has_room(inode, &stat))
        {
            coded.volume.note_size_in_mark();
            write(inode, &stat, size, old);
        }
    }
}
