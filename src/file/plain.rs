//! An ordinary file in the store, read and written as it is.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use crate::error::{Error, Result};
use crate::format::{Marker, SECTOR, needs_plain_mark, resembles_backing_file, resembles_header};
use crate::storage::{Storage, disk_holds};

pub(super) struct Plain {
    storage: Arc<dyn Storage>,
    pub len: u64,
    /// While this marks a conversion, scratch may follow the file's bytes.
    pub marker: Marker,
    /// The file has changed since `flush` last made sure that it will open as plain.
    changed: bool,
    pub sync_failed: bool,
}

impl Plain {
    pub fn new(storage: Arc<dyn Storage>, len: u64, marker: Marker) -> Self {
        Self { storage, len, marker, changed: false, sync_failed: false }
    }

    pub fn is_at_rest(&self) -> bool {
        !self.marker.is_converting() && !self.changed
    }

    pub fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let Some(start) = self.storage.next_data(offset)? else { return Ok(None) };
        Ok(Some(start..self.storage.next_hole(start)?.min(self.len)))
    }

    /// Whether writing `data` at `offset` would make the file start like a backing file.
    pub fn would_resemble_header(&self, offset: u64, data: &[u8]) -> Result<bool> {
        let mut start = [0; 8];
        let Some(space) = (start.len() as u64).checked_sub(offset).filter(|&space| space > 0)
        else {
            return Ok(false);
        };
        let (old_len, data) = (self.len.min(8) as usize, &data[..data.len().min(space as usize)]);
        self.storage.read_at(0, &mut start[..old_len])?;
        start[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(resembles_header(&start[..old_len.max(offset as usize + data.len())]))
    }

    /// Whether truncating the file to `len` bytes would leave just the start of a magic number.
    pub fn would_resemble_cut_header(&self, len: u64) -> Result<bool> {
        Ok(len < self.len.min(8) && resembles_backing_file(&*self.storage, len)?)
    }

    /// Runs a change to the bytes.
    pub fn change(
        &mut self,
        change: impl FnOnce(&dyn Storage) -> std::io::Result<()>,
    ) -> Result<()> {
        self.finish_conversion(None)?;
        // Until this mark is synced, the disk may still hold a conversion's mark, whose length and
        // fingerprint a change would invalidate.
        if self.marker.is_plain() && !self.marker.is_durable() {
            self.sync()?;
        }
        self.changed = true;
        let result = change(&*self.storage);
        self.len = self.storage.len()?;
        Ok(result?)
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.sync_failed {
            return Err(Error::SyncFailed);
        }
        self.storage.sync_all().inspect_err(|_| self.sync_failed = true)?;
        self.marker.set_durable(true);
        Ok(())
    }

    /// Makes sure that the file opens as plain next time.
    pub fn flush(&mut self) -> Result<()> {
        if self.changed && resembles_backing_file(&*self.storage, self.len)? {
            self.marker.set_plain(&*self.storage)?;
        }
        self.changed = false;
        Ok(())
    }

    /// Truncates away a conversion's scratch, restores the modification `time`, and then removes the mark.
    pub fn finish_conversion(&mut self, time: Option<SystemTime>) -> Result<()> {
        if self.marker.is_converting() {
            // The first sector that makes this file plain may be in the page cache only.
            let mut start = vec![0; self.len.min(SECTOR) as usize];
            self.storage.read_at(0, &mut start)?;
            let written = self.storage.write_at(0, &start).map_err(Error::from);
            self.sync()?;
            // A full copy-on-write filesystem has no space for that write until the scratch is gone.
            if let Err(error) = written
                && !(error.is_disk_full() && disk_holds(&*self.storage, 0, &start)?)
            {
                return Err(error);
            }
            self.storage.set_len(self.len)?;
            if let Some(time) = time {
                self.storage.set_modified(time);
            }
            self.sync()?;
            // A missing mark must imply that the conversion's mark is gone from the disk too, so
            // replace it and sync before removing it.
            self.marker.set_plain(&*self.storage)?;
            self.sync()?;
            if !needs_plain_mark(&*self.storage, self.len)? {
                self.marker.remove(&*self.storage)?;
            }
        }
        Ok(())
    }
}
