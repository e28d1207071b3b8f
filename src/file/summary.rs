//! The summary in a file's mark, which `stat` gets without reading a block: the logical size, and
//! the ctime of the last change by a program.

use super::{BackingFile, Form};
use crate::error::Result;
use crate::format::{AtRest, LARGE_FILE, Marker, SECTOR};
use crate::journal::Certainty;
use crate::storage::Storage;
use crate::sys;

/// Records the size in the mark of a file that was written in one go, and has no name yet.
pub(crate) fn summarize_unnamed(storage: &dyn Storage) -> Result<()> {
    let Some(inode) = storage.inode() else { return Ok(()) };
    let stat = inode.stat()?;
    if let Some(size) = BackingFile::peek_size(storage, stat.len)? {
        // A smaller file has had a single commit, so the disk cannot hold an older header.
        if size >= LARGE_FILE {
            inode.write_back(SECTOR)?;
        }
        let changed = sys::nanoseconds(stat.changed);
        let file = AtRest { size: Some(size), is_certain: true, changed, is_synced: false };
        Marker::read(storage)?.summarize(inode, &stat, file);
    }
    Ok(())
}

impl BackingFile {
    /// Whether `stat` has to read the file's header, though the mark could hold the size after a sync.
    pub(crate) fn lacks_summary(&self) -> bool {
        let Some((coded, inode)) = self.coded().zip(self.storage.inode()) else { return false };
        let lacks =
            |stat| coded.volume.marker.size(&stat).is_none() && Marker::has_space(inode, &stat);
        inode.stat().is_ok_and(lacks)
    }

    /// If the file is at rest, records in the mark when it was `changed`, and its size unless a
    /// power cut could leave it with another size.
    pub(crate) fn summarize(&mut self, changed: u64) {
        let is_at_rest = !self.stale && self.is_at_rest();
        if let (Form::Packed(packed), Some(inode)) = (&mut self.form, self.storage.inode())
            && let Ok(stat) = inode.stat()
        {
            let file = AtRest { size: None, is_certain: false, changed, is_synced: false };
            packed.marker.summarize(inode, &stat, file);
        }
        let (Form::Coded(coded), Some(inode)) = (&mut self.form, self.storage.inode()) else {
            return;
        };
        let is_sound = is_at_rest && coded.volume.check_writable().is_ok();
        let (true, Ok(stat)) = (is_sound, inode.stat()) else { return };
        let is_certain = match coded.volume.certainty() {
            Certainty::Certain => true,
            Certainty::Overwritten if stat.len >= LARGE_FILE => {
                if inode.write_back(SECTOR).is_err() {
                    return coded.volume.distrust();
                }
                true
            }
            _ => false,
        };
        let file = AtRest { size: Some(coded.size()), is_certain, changed, is_synced: false };
        // From now on a commit must durably remove the size from the mark before it writes its header.
        if coded.volume.marker.summarize(inode, &stat, file) && is_certain {
            coded.volume.require_syncs();
        }
    }

    /// The mark as it stands.
    pub(crate) fn marker(&self) -> Marker {
        self.form.marker()
    }

    /// The size that a mount would report from the mark alone, if the mark has a valid size.
    #[cfg(test)]
    pub(crate) fn size_in_mark(storage: &dyn Storage) -> Option<u64> {
        Marker::read(storage).ok()?.size(&storage.inode()?.stat().ok()?)
    }
}
