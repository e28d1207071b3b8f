//! Reading all that is left of a file, without writing to its store. A damaged one is repaired in a copy.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::stream::{Source, Stored, copy_to_storage};
use super::{Name, Tree};
use crate::error::{Error, Result};
use crate::file::{self, BackingFile, Cache, Damage};
use crate::format::PAGE;
use crate::layout::capabilities;
use crate::pack::v1::lost_member;
use crate::storage::{FileStorage, PackLookup, Storage};
use crate::sys::Dir;

/// Gives zeros for the pages that cannot be read.
struct Forgiving<'a> {
    source: &'a dyn Source,
    lost: Mutex<Vec<Damage>>,
}

impl Source for Forgiving<'_> {
    fn size(&self) -> Result<u64> {
        self.source.size()
    }

    fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>> {
        self.source.data_from(offset).or_else(|_| Ok(Some(offset..self.size()?)))
    }

    fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        if self.source.fill(offset, buf).is_ok() {
            return Ok(());
        }
        let mut lost = self.lost.lock();
        for (start, page) in (offset..).step_by(PAGE).zip(buf.chunks_mut(PAGE)) {
            let Err(error) = self.source.fill(start, page) else { continue };
            let end = start + page.len() as u64;
            page.fill(0);
            match lost.last_mut().and_then(|last| last.logical.as_mut()) {
                Some(last) if last.end == start => last.end = end,
                _ => lost.push(Damage::new(Some(start..end), &error)),
            }
        }
        Ok(())
    }

    fn step(&self) -> usize {
        self.source.step()
    }
}

/// Runs `take` on `source`, and returns the ranges that it has been given zeros for.
pub(super) fn forgiving(
    source: &dyn Source,
    take: impl FnOnce(&dyn Source) -> Result<()>,
) -> Result<Vec<Damage>> {
    let source = Forgiving { source, lost: Mutex::default() };
    take(&source).map(|()| source.lost.into_inner())
}

/// A stand-in for a file of a store. It needs no xattrs of its own disk, and has no name there.
struct Scratch {
    bytes: FileStorage,
    mark: Mutex<Option<Vec<u8>>>,
    original: Arc<dyn Storage>,
}

impl Storage for Scratch {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.bytes.read_at(offset, buf)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.bytes.write_at(offset, data)
    }

    fn len(&self) -> io::Result<u64> {
        self.bytes.len()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.bytes.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        self.bytes.zero(offset, len)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.bytes.next_data(offset)
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        self.bytes.next_hole(offset)
    }

    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.mark.lock().clone())
    }

    fn set_mark(&self, mark: Option<&[u8]>) -> io::Result<()> {
        *self.mark.lock() = mark.map(Into::into);
        Ok(())
    }

    fn pack_lookup(&self) -> Option<&dyn PackLookup> {
        self.original.pack_lookup()
    }
}

/// Whether it has layout 0, or is still plain in part.
fn has_unchecked_bytes(file: &BackingFile) -> bool {
    file.settings().is_some_and(|settings| capabilities(settings).is_raw)
        || file.is_converting().unwrap_or(true)
}

pub(super) struct Salvage<'a> {
    pub tree: &'a dyn Tree,
    /// The directory for the copies of damaged files.
    pub scratch: &'a Path,
}

impl Salvage<'_> {
    /// A copy of the file that reads, and what it lacks.
    fn mended(
        &self,
        name: &Name,
        original: Arc<dyn Storage>,
    ) -> Result<(Arc<Scratch>, Vec<Damage>)> {
        let bytes = FileStorage::new(tempfile::tempfile_in(self.scratch)?);
        let unread = forgiving(&Stored(&*original), |it| copy_to_storage(it, &bytes, &|_| {}))?;
        let mark = Mutex::new(original.mark().unwrap_or_default());
        let copy = Arc::new(Scratch { bytes, mark, original });
        let recorded = self.tree.pool(name).and_then(|(pool, path)| pool.recorded(&path));
        let member = match (self.tree.displaced(name), self.tree.open_parent(name), name.split()) {
            (None, Ok(dir), Some((_, entry))) => {
                lost_member((&Dir::from_fd(dir.into()), entry), &*copy, recorded)?
            }
            (displaced, ..) => displaced,
        };
        member.map_or(Ok(()), |member| file::restore_stub(&*copy, member))?;
        let open = || BackingFile::open(copy.clone(), &Cache::new(0));
        let is_plain = open().is_ok_and(|file| file.settings().is_none());
        let lacks_checksums = || open().is_ok_and(|file| has_unchecked_bytes(&file));
        let lacked_checksums = lacks_checksums();
        let mut lost = file::repair(copy.clone())?;
        // Elsewhere checksums tell what the unread bytes have cost.
        if is_plain {
            lost = unread;
        } else if lacked_checksums || lacks_checksums() {
            lost.extend(unread.iter().filter_map(|it| it.logical.as_ref()).map(|stored| {
                let reason =
                    format!("zeros stand for its stored bytes {stored:?}, which cannot be read");
                Damage::new(None, &Error::damaged(reason))
            }));
        }
        Ok((copy, lost))
    }

    /// Runs `take` on the logical bytes of the file `name`, and returns what they lack.
    pub fn read(
        &self,
        name: &Name,
        storage: Arc<dyn Storage>,
        take: impl FnOnce(&dyn Source) -> Result<()>,
    ) -> Result<Vec<Damage>> {
        let is_sound = self.tree.displaced(name).is_none()
            && file::check(storage.clone(), &|_| {}).is_ok_and(|damage| damage.is_empty());
        let (storage, mut lost): (Arc<dyn Storage>, _) = match is_sound {
            true => (storage, Vec::new()),
            false => self.mended(name, storage).map(|(copy, lost)| (copy as _, lost))?,
        };
        lost.extend(forgiving(&BackingFile::open(storage, &Cache::default())?, take)?);
        Ok(lost)
    }
}
