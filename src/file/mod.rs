//! One open file: its dirty and clean blocks, its commits, and its conversions.

mod attributes;
mod cache;
mod check;
mod coded;
mod convert;
mod damage;
mod dirty;
mod dirty_block;
mod form;
mod maintenance;
mod member;
mod plain;
mod preserving;
mod repair;
mod salvage;
mod saving;
mod scrub;
mod summary;
mod torn;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use attributes::{
    ROOT_PRIVILEGES_XATTR, check_attributes_can_stay, has_privileges, has_saved_attributes,
    keeping_privileges,
};
pub use cache::Cache;
pub use check::check;
pub(crate) use coded::Chunks;
pub(crate) use convert::{Conversion, Growth, convert};
pub use damage::Damage;
pub(crate) use maintenance::{CLEANING, Holder, carry_out};
pub(crate) use member::{COPIED_UP_TO, member_held, restore_stub};
pub use repair::repair;
pub(crate) use scrub::scrub;
pub(crate) use summary::summarize_unnamed;

use self::attributes::Saved;
use self::coded::Coded;
use self::form::Form;
use crate::error::{Error, Result};
use crate::format::{MAX_FILE_SIZE, MAX_MEMBER, Marker, Member, Settings, Tail, Verdict, identify};
use crate::layout::{Extent, ExtentKind, State};
use crate::storage::{Storage, members};

/// A file of a store, seen as its logical bytes. A plain file is read and written as it is.
///
/// Writes gather in memory until [`flush`](Self::flush), [`sync`](Self::sync) or
/// [`settle`](Self::settle). Dropping the file loses what is still there, as a killed process
/// would. Opening and reading never write to the storage, even after a crash.
///
/// ```
/// use std::sync::Arc;
/// use pleatfs::{BackingFile, Cache, MemoryStorage, Settings};
///
/// let (storage, cache) = (Arc::new(MemoryStorage::default()), Cache::default());
/// let mut file = BackingFile::create(storage.clone(), Settings::default(), &cache)?;
/// file.write_at(0, b"hello")?;
/// file.settle()?;
///
/// let mut bytes = [0; 16];
/// let len = BackingFile::open(storage, &cache)?.read_at(0, &mut bytes)?;
/// assert_eq!(&bytes[..len], b"hello");
/// # Ok::<(), pleatfs::Error>(())
/// ```
pub struct BackingFile {
    storage: Arc<dyn Storage>,
    cache: Cache,
    form: Form,
    /// Writing to the storage never changes the modification time; only `set_modified` does.
    modified: Option<SystemTime>,
    saved: Saved,
    /// The storage may have changed form and could not be read anew, so `form` is not to be used.
    stale: bool,
    /// Whether the mark says "unsynced" from the file's creation or truncation to zero until its next sync.
    marks_unsynced: bool,
    /// The member that it needed when [`Self::release_unused`] last looked.
    held: Option<Member>,
}

/// A callback that is told how many logical bytes a rewrite has done. Returning an error cancels it.
pub(crate) type Observer = Arc<dyn Fn(u64) -> Result<()> + Send + Sync>;

impl BackingFile {
    fn opened(storage: Arc<dyn Storage>, cache: &Cache, form: Form) -> Self {
        let is_ours = !matches!(form, Form::Plain(_)) || form.marker().is_converting();
        let (saved, modified) = Saved::read(&*storage, is_ours);
        let modified =
            form.marker().moving().filter(|_| matches!(form, Form::Packed(_))).or(modified);
        let cache = cache.clone();
        let (held, stale, marks_unsynced) = (form.holds(), false, false);
        let mut file = Self { storage, cache, form, modified, saved, stale, marks_unsynced, held };
        file.share_modified();
        file
    }

    /// Passes the modification time to a newly opened form. A time from the form's log takes precedence.
    fn share_modified(&mut self) {
        if let Form::Coded(coded) = &mut self.form {
            self.modified = coded.modified.or(self.modified);
            coded.modified = self.modified;
        }
    }

    /// Makes an empty backing file in `storage`, in place of whatever it held.
    pub fn create(storage: Arc<dyn Storage>, settings: Settings, cache: &Cache) -> Result<Self> {
        Self::create_as(storage, settings, cache, false)
    }

    fn create_as(
        storage: Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
        marks_unsynced: bool,
    ) -> Result<Self> {
        let (mut saved, mut held) = (Saved::default(), None);
        if !storage.is_empty()? {
            held = members(&*storage).and_then(|_| member_held(&*storage)).ok().flatten();
            saved = Saved::read(&*storage, false).0;
            storage.set_len(0)?;
        }
        let (form, cache) =
            (Form::blank(&storage, settings, cache, marks_unsynced)?, cache.clone());
        let mut file = Self {
            storage,
            cache,
            form,
            modified: None,
            saved,
            stale: false,
            marks_unsynced,
            held,
        };
        file.release_unused();
        file.restore_attributes()?;
        Ok(file)
    }

    /// Opens a backing file or a plain file. The storage keeps its modification time.
    pub fn open(storage: Arc<dyn Storage>, cache: &Cache) -> Result<Self> {
        Self::open_or(storage, cache, Settings::default)
    }

    /// Like [`Self::open`], with the settings for a backing file that has no header yet.
    pub(crate) fn open_or(
        storage: Arc<dyn Storage>,
        cache: &Cache,
        if_blank: impl FnOnce() -> Settings,
    ) -> Result<Self> {
        let form = Form::open(&storage, cache, if_blank)?;
        Ok(Self::opened(storage, cache, form))
    }

    /// The logical size of the `len` bytes in `storage`, if the header alone gives it.
    pub(crate) fn peek_size(storage: &dyn Storage, len: u64) -> Result<Option<u64>> {
        // A header's checksum can vouch for a newer format, so it is heard before a damaged mark.
        let (marker, damage) = Marker::guess(storage)?;
        let verdict = identify(storage, len, marker)?;
        Ok(match damage.map_or(Ok(verdict), Err)? {
            Verdict::Plain(len) => Some(len),
            Verdict::Blank => Some(0),
            Verdict::Member(_) => None,
            Verdict::Backing(header) => {
                let is_whole = len >= header.stored_size();
                (is_whole
                    && !matches!(header.tail, Tail::Log { .. })
                    && marker.intent(&header).is_none())
                .then_some(header.logical_size)
            }
        })
    }

    fn check_fresh(&self) -> Result<()> {
        if self.stale {
            return Err(io::Error::other("the file could not be read after a change").into());
        }
        Ok(())
    }

    /// Whether the file has to be opened anew before it can be used.
    pub(crate) fn is_stale(&self) -> bool {
        self.stale
    }

    /// Drops state that was derived from a read error, since the error may have been transient.
    pub(crate) fn forget_read_errors(&mut self) {
        if let Form::Coded(coded) = &mut self.form {
            coded.forget_read_errors();
        }
    }

    /// Whether the storage still holds the file that was opened, as far as its form and header tell.
    pub(crate) fn is_current(&self) -> Result<bool> {
        let len = self.storage.len()?;
        let verdict = || identify(&*self.storage, len, Marker::read(&*self.storage)?);
        match &self.form {
            Form::Coded(coded) => coded.volume.is_current(len),
            Form::Plain(_) => Ok(matches!(verdict(), Ok(Verdict::Plain(_)))),
            Form::Packed(it) => {
                Ok(matches!(verdict(), Ok(Verdict::Member(now)) if now == it.member))
            }
        }
    }

    /// Whether a storage length of `len` is consistent with this plain file.
    pub(crate) fn has_length(&self, len: u64) -> bool {
        len == self.size() || self.form.marker().is_converting()
    }

    fn coded(&self) -> Option<&Coded> {
        if let Form::Coded(coded) = &self.form { Some(coded) } else { None }
    }

    /// How the file is stored, or `None` for a plain file. For a packed file, these are the
    /// settings that it gets when its first write unpacks it.
    pub fn settings(&self) -> Option<Settings> {
        match &self.form {
            Form::Plain(_) => None,
            Form::Coded(coded) => Some(coded.settings()),
            Form::Packed(packed) => Some(packed.settings),
        }
    }

    /// The logical size.
    pub fn size(&self) -> u64 {
        match &self.form {
            Form::Plain(plain) => plain.len,
            Form::Coded(coded) => coded.size(),
            Form::Packed(packed) => packed.member.size,
        }
    }

    /// The length of the storage, less the space that has been punched out. For a packed file, this
    /// is its share of the pack.
    pub fn stored_size(&self) -> Result<u64> {
        if let Some(member) = self.member() {
            return Ok(member.share());
        }
        Ok(self.storage.len()?.saturating_sub(self.punched()?))
    }

    /// The length of the storage.
    pub(crate) fn stored_len(&self) -> Result<u64> {
        Ok(self.storage.len()?)
    }

    fn punched(&self) -> Result<u64> {
        let frees_space = self.coded().is_some_and(|coded| coded.capabilities().frees_space);
        Ok(if frees_space { self.storage.punched()? } else { 0 })
    }

    /// About how many stored bytes [`compact`](Self::compact) would free.
    pub fn waste(&self) -> Result<u64> {
        let Some(coded) = self.coded() else { return Ok(0) };
        match coded.layout()?.waste(coded.volume.body()) {
            0 => Ok(0),
            waste => Ok(waste.saturating_sub(self.punched()?)),
        }
    }

    /// The numbers of chunks and of later fragments, if they are known without reading the index.
    pub(crate) fn chunk_counts(&self) -> Result<Option<(u64, u64)>> {
        let counts = |State { chunks, patches, .. }| (chunks.saturating_sub(patches), patches);
        Ok(self.state()?.map(counts))
    }

    /// Calls `visit` for each part of the backing file that is in use, in no particular order.
    /// Writes that are only in memory or in the log do not show. A plain file has no parts.
    pub fn survey(&self, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.check_fresh()?;
        let Some(coded) = self.coded().filter(|coded| !coded.volume.is_blank()) else {
            return Ok(());
        };
        let header = coded.volume.header();
        visit(Extent::new(0, header.len(), ExtentKind::Header));
        if header.has_copy() {
            visit(Extent::new(header.body_end, header.len(), ExtentKind::Header));
        }
        coded.survey(visit)
    }

    /// Reads at a logical offset, and returns the count, which is short only at the end.
    pub fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<usize> {
        self.check_fresh()?;
        let len = self.size().saturating_sub(offset).min(buf.len() as u64) as usize;
        match &self.form {
            _ if len == 0 => {}
            Form::Plain(_) => self.storage.read_at(offset, &mut buf[..len])?,
            Form::Coded(coded) => coded.read(offset, &mut buf[..len])?,
            Form::Packed(it) => member::read(&*self.storage, it.member, offset, &mut buf[..len])?,
        }
        Ok(len)
    }

    /// Gets the blocks of `logical` ready for a read that is expected.
    pub(crate) fn prefetch(&self, logical: Range<u64>) {
        match (&self.form, members(&*self.storage)) {
            (Form::Coded(coded), _) => coded.prefetch(logical),
            (Form::Packed(it), Ok(members)) => members.prefetch(it.member.to_bits(), logical),
            _ => {}
        }
    }

    /// The first range of data, as opposed to holes, from `offset` on. The next range may be adjacent.
    pub fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        self.check_fresh()?;
        let data = match &self.form {
            _ if offset >= self.size() => None,
            Form::Plain(plain) => plain.next_data(offset)?,
            Form::Coded(coded) => coded.next_data(offset)?,
            Form::Packed(it) if it.member.size > MAX_MEMBER => {
                members(&*self.storage)?.next_data(it.member.to_bits(), offset)?
            }
            Form::Packed(packed) => Some(offset..packed.member.size),
        };
        Ok(data.filter(|data| !data.is_empty()))
    }

    /// What `SEEK_DATA` gives.
    pub(crate) fn seek_data(&self, offset: u64) -> Result<Option<u64>> {
        self.check_fresh()?;
        match self.coded() {
            Some(coded) => coded.seek_data(offset),
            None => Ok(self.next_data(offset)?.map(|data| data.start)),
        }
    }

    /// What `SEEK_HOLE` gives, from an offset inside the file.
    pub(crate) fn seek_hole(&self, offset: u64) -> Result<u64> {
        self.check_fresh()?;
        match self.coded() {
            Some(coded) => coded.seek_hole(offset),
            None => Ok(self
                .next_data(offset)?
                .filter(|data| data.start == offset)
                .map_or(offset, |data| data.end)),
        }
    }

    /// Writes all of `data` at a logical offset.
    pub fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        check_size(offset, data.len() as u64)?;
        self.prepare_change()?;
        if let Form::Plain(plain) = &self.form
            && plain.would_resemble_header(offset, data)?
        {
            self.wrap_look_alike()?;
        }
        self.change(|storage| storage.write_at(offset, data), |coded| coded.write(offset, data))
    }

    /// Truncates the file, or extends it with a hole. Truncating to zero works on a full disk.
    /// After that, as for a new file, nothing is promised about a power cut until the next sync.
    pub fn set_size(&mut self, size: u64) -> Result<()> {
        check_size(size, 0)?;
        if let (0, Some(settings)) = (size, self.settings()) {
            self.restore_attributes()?;
            self.saved.content = None;
            self.storage.set_len(0)?;
            self.stale = true;
            self.form = Form::blank(&self.storage, settings, &self.cache, self.marks_unsynced)?;
            self.stale = false;
            self.share_modified();
            self.release_unused();
            return self.flush();
        }
        self.prepare_change()?;
        if let Form::Plain(plain) = &self.form
            && plain.would_resemble_cut_header(size)?
        {
            self.wrap_look_alike()?;
        }
        self.change(|storage| storage.set_len(size), |coded| coded.set_size(size, false))
    }

    /// Truncates the file even on a full disk, in any layout, by an intent record if need be.
    pub(crate) fn cut_regardless(&mut self, size: u64) -> Result<()> {
        match &mut self.form {
            Form::Coded(coded) if size > 0 && !self.stale => coded.set_size(size, true),
            _ => self.set_size(size),
        }
    }

    /// Zeroes `len` bytes from `offset` and frees what it can. The size stays.
    pub fn punch_hole(&mut self, offset: u64, len: u64) -> Result<()> {
        let end = offset.saturating_add(len).min(self.size());
        if offset >= end {
            return Ok(());
        }
        self.prepare_change()?;
        self.change(|storage| storage.zero(offset, end - offset), |coded| coded.punch(offset..end))
    }

    /// The start of `logical` as chunks, if a file of `target` settings could take them unchanged.
    pub(crate) fn export(&self, logical: Range<u64>, target: Settings) -> Result<Option<Chunks>> {
        self.check_fresh()?;
        self.coded()
            .filter(|coded| coded.codes_like(target))
            .map_or(Ok(None), |coded| coded.export(logical))
    }

    /// Stores `chunks` at a logical offset without decoding them. False if they do not fit there.
    pub(crate) fn import(&mut self, offset: u64, chunks: &Chunks) -> Result<bool> {
        check_size(offset, chunks.len)?;
        self.check_fresh()?;
        self.prepare_change()?;
        if let Form::Coded(coded) = &mut self.form {
            coded.import(offset, chunks)
        } else {
            Ok(false)
        }
    }

    /// Finishes any crash recovery and unpacks the file, before a program changes its bytes.
    fn prepare_change(&mut self) -> Result<()> {
        self.restore_attributes()?;
        self.repair_if_torn()?;
        self.unpack()?;
        self.saved.content = None;
        Ok(())
    }

    fn change(
        &mut self,
        on_plain: impl FnOnce(&dyn Storage) -> io::Result<()>,
        on_coded: impl FnOnce(&mut Coded) -> Result<()>,
    ) -> Result<()> {
        self.check_fresh()?;
        match &mut self.form {
            Form::Plain(plain) => {
                let result = plain.change(on_plain);
                self.restore_modified();
                result
            }
            Form::Coded(coded) => {
                on_coded(coded)?;
                if !self.cache.writes_through() {
                    return Ok(());
                }
                coded.flush().inspect_err(|_| _ = self.reload())
            }
            Form::Packed(_) => Err(Error::Internal("a change to a packed file".into())),
        }
    }

    pub(crate) fn modified(&self) -> Option<SystemTime> {
        self.modified
    }

    /// Sets the modification time that the storage keeps from now on.
    pub fn set_modified(&mut self, time: SystemTime) -> Result<()> {
        self.check_fresh()?;
        self.restore_attributes()?;
        self.modified = Some(time);
        match &mut self.form {
            Form::Coded(coded) => match coded.set_modified(time)? {
                true => self.settle(),
                false => Ok(()),
            },
            Form::Packed(it) if it.marker.moving().is_some() => {
                self.storage.set_modified(time);
                Ok(it.marker.begin_move(&*self.storage, it.member, time)?)
            }
            _ => {
                self.restore_modified();
                Ok(())
            }
        }
    }

    pub(crate) fn restore_modified(&self) {
        if let Some(time) = self.modified {
            self.storage.set_modified(time);
        }
    }

    /// The mode, owner or extended attributes have changed, so the next sync has to cover them.
    pub(crate) fn note_attributes_changed(&mut self) {
        self.form.marker_mut().set_durable(false);
    }
}

fn check_size(offset: u64, len: u64) -> Result<()> {
    if offset.saturating_add(len) > MAX_FILE_SIZE { Err(Error::TooLarge) } else { Ok(()) }
}
