//! The bytes that a layout reads.

use std::io;
use std::sync::Arc;

use super::overlay::{Overlay, Source};
use crate::error::{Error, Result};
use crate::storage::{Members, Storage, members};

/// A backing file as its layout sees it: the storage, overlaid with any changes not yet made in place.
pub(crate) struct Body {
    pub(super) storage: Arc<dyn Storage>,
    pub(super) overlay: Overlay,
    pub(super) end: u64,
    /// How many bytes of memory a draft's overlay holds.
    pub(super) in_memory: u64,
}

impl Body {
    pub fn new(storage: Arc<dyn Storage>, end: u64) -> Self {
        Self { storage, overlay: Overlay::default(), end, in_memory: 0 }
    }

    pub fn members(&self) -> Result<&dyn Members> {
        members(&*self.storage)
    }

    /// The offset after the layout's last byte.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// How much of the body exists in the storage or in memory. A damaged header can inflate
    /// [`Self::end`] but not this, so use this to bound a search.
    pub fn present(&self) -> Result<u64> {
        Ok((self.storage.len()? + self.in_memory).min(self.end))
    }

    /// Reads `len` bytes. The caller bounds `len`; the offset may be anything read from disk.
    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        if offset.saturating_add(len as u64) > self.end {
            return Err(Error::damaged(format!("stored offset {offset} points past the end")));
        }
        self.read_unchecked(offset, len)
    }

    pub(super) fn read_unchecked(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let mut rest = &mut bytes[..];
        for piece in self.overlay.resolve(offset..offset + len as u64) {
            let (part, after) = rest.split_at_mut(piece.len as usize);
            match piece.source {
                Source::Memory(data) => part.copy_from_slice(&data),
                Source::Stored(at) => self.storage.read_at(at, part).map_err(cut_short)?,
                Source::Zero => {}
            }
            rest = after;
        }
        Ok(bytes)
    }

    /// The first range from `offset` on that is not known to be a hole. Bytes that are missing from a
    /// truncated backing file count as data.
    pub fn next_data(&self, offset: u64) -> Result<Option<std::ops::Range<u64>>> {
        let mut at = offset;
        for piece in self.overlay.resolve(offset..self.end.max(offset)) {
            let end = at + piece.len;
            match piece.source {
                Source::Memory(_) => return Ok(Some(at..end)),
                Source::Stored(source) => {
                    let (data, hole) = match self.storage.next_data(source)? {
                        Some(data) => (data, self.storage.next_hole(data)?.max(data + 1)),
                        None => (self.storage.len()?.max(source), u64::MAX),
                    };
                    if data - source < piece.len {
                        return Ok(Some(at + (data - source)..at + (hole - source).min(piece.len)));
                    }
                }
                Source::Zero => {}
            }
            at = end;
        }
        Ok(None)
    }
}

pub(super) fn cut_short(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        Error::damaged("the backing file is cut short")
    } else {
        error.into()
    }
}
