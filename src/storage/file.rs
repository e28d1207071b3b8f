//! Storage in a file of the underlying filesystem.

use std::convert::identity;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;
use std::{fmt, io};

use rustix::fs::{Advice, FallocateFlags, OFlags, SeekFrom, Stat, Timestamps};
use rustix::io::Errno;

use super::overdraft::covering;
use super::request_cache::RequestCache;
use super::scattered::ScatteredReads;
use super::{Inode, InodeStat, PackLookup, Storage, barrier};
use crate::sys;

/// The extended attribute that holds the mark.
pub(crate) const MARK_XATTR: &str = "user.pleatfs";

static WRITTEN: AtomicU64 = AtomicU64::new(0);

/// The bytes that this process has written to files through [`Storage`].
pub(crate) fn bytes_written() -> u64 {
    WRITTEN.load(Relaxed)
}

fn counted_in_tests(file: &File) -> &File {
    #[cfg(test)]
    super::injected::count_sync(file);
    file
}

/// [`Storage`] in an open file. The mark is the extended attribute `user.pleatfs`.
pub struct FileStorage {
    file: File,
    pub(crate) cache: AssertUnwindSafe<RequestCache>,
    scattered: ScatteredReads,
    seqcount: AtomicU64,
    updates_atime: AtomicBool,
    lacks_noatime: AtomicBool,
    pack_lookup: AssertUnwindSafe<Option<Box<dyn PackLookup>>>,
}

impl fmt::Debug for FileStorage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("FileStorage").field("file", &self.file).finish_non_exhaustive()
    }
}

impl FileStorage {
    /// Wraps a regular file. Open it for writing too if the storage is to be changed.
    pub fn new(file: File) -> Self {
        let (cache, scattered, seqcount, updates_atime, lacks_noatime, pack_lookup) =
            Default::default();
        Self { file, cache, scattered, seqcount, updates_atime, lacks_noatime, pack_lookup }
    }

    /// Like [`Self::new`], for a file that may be packed.
    pub(crate) fn among(file: File, pack_lookup: impl PackLookup + 'static) -> Self {
        Self { pack_lookup: AssertUnwindSafe(Some(Box::new(pack_lookup))), ..Self::new(file) }
    }

    /// Makes reads update the access time from now on, though the file was opened with `O_NOATIME`.
    /// Returns false if they already did, or if the flag cannot be cleared.
    pub(crate) fn enable_atime(&self) -> bool {
        !self.updates_atime.swap(true, Relaxed)
            && rustix::fs::fcntl_setfl(&self.file, OFlags::empty()).is_ok()
    }

    /// Records that the file was opened without `O_NOATIME`.
    pub(crate) fn note_atime_enabled(&self) {
        self.updates_atime.store(true, Relaxed);
    }

    /// Has the first read set `O_NOATIME`. Creating a file with that flag fails where the filesystem picks the owner.
    pub(crate) fn defer_noatime(&self) {
        self.updates_atime.store(false, Relaxed);
        self.lacks_noatime.store(true, Relaxed);
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if self.lacks_noatime.swap(false, Relaxed) && !self.updates_atime.load(Relaxed) {
            _ = rustix::fs::fcntl_setfl(&self.file, OFlags::NOATIME);
        }
        self.file.read_exact_at(buf, offset)
    }

    /// Undoes [`Self::enable_atime`], until a program reads again.
    pub(crate) fn disable_atime(&self) {
        if self.updates_atime.swap(false, Relaxed) {
            _ = rustix::fs::fcntl_setfl(&self.file, OFlags::NOATIME);
        }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// `fstat`, unless its result is cached.
    pub(crate) fn fstat(&self) -> Result<Stat, Errno> {
        self.cache.stat(&self.file)
    }

    /// Reads up to `limit` bytes from the start in one call, and caches them in [`RequestCache`].
    pub(crate) fn read_start(&self, limit: u64) {
        let mut start = vec![0; self.cache.len().unwrap_or(0).min(limit) as usize];
        // An error is left for the read that needs the bytes.
        if self.read_exact_at(&mut start, 0).is_ok() {
            self.cache.keep_start(start);
        }
    }

    /// Runs `change` and invalidates what is cached. On success, `len` maps the old length to the new one.
    fn changing<T, E>(
        &self,
        len: impl FnOnce(u64) -> u64,
        change: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let result = change();
        self.cache.note_change(|old| result.is_ok().then(|| len(old)));
        result
    }

    /// Counts the changes to the header, the length and the mark, and is odd during one. A reader
    /// who has opened the file can go on for as long as this stays the same, whatever else is written.
    pub(crate) fn seqcount(&self) -> u64 {
        self.seqcount.load(SeqCst)
    }

    fn counted<T>(&self, change: impl FnOnce() -> T) -> T {
        self.seqcount.fetch_add(1, SeqCst);
        let result = change();
        self.seqcount.fetch_add(1, SeqCst);
        result
    }

    fn insisting<T>(&self, mut change: impl FnMut() -> Result<T, Errno>) -> io::Result<T> {
        self.changing(identity, || covering(0, || sys::past_append_only(&self.file, &mut change)))
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.insisting(|| rustix::fs::fallocate(&self.file, punch, offset, len))
    }
}

impl Storage for FileStorage {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        if self.cache.read(offset, buf) {
            return Ok(());
        }
        self.scattered.note(&self.file, offset, buf.len());
        self.read_exact_at(buf, offset)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        #[cfg(test)]
        super::injected::before_write()?;
        WRITTEN.fetch_add(data.len() as u64, Relaxed);
        let len =
            |old: u64| if data.is_empty() { old } else { old.max(offset + data.len() as u64) };
        let write_all = || self.file.write_all_at(data, offset);
        let write = || self.changing(len, || covering(data.len() as u64, write_all));
        if offset == 0 { self.counted(write) } else { write() }
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.cache.len().map_or_else(|| rustix::fs::seek(&self.file, SeekFrom::End(0)), Ok)?)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        let cut = || rustix::io::retry_on_intr(|| rustix::fs::ftruncate(&self.file, len));
        self.counted(|| self.changing(|_| len, || self.insisting(cut)))
    }

    fn sync(&self) -> io::Result<()> {
        self.changing(identity, || {
            barrier::sync(&self.file, |file| counted_in_tests(file).sync_data())
        })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.changing(identity, || {
            barrier::sync(&self.file, |file| counted_in_tests(file).sync_all())
        })
    }

    fn reserve(&self, len: u64) -> io::Result<()> {
        let allocate = || rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, len);
        match self.changing(|old| old.max(len), allocate) {
            Err(Errno::OPNOTSUPP) => self.set_len(len),
            other => Ok(other?),
        }
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        if len == 0 {
            return Ok(());
        }
        match self.punch(offset, len) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::OPNOTSUPP) => {
                super::write_zeros(self, offset, len)
            }
            other => other,
        }
    }

    fn free(&self, offset: u64, len: u64) -> io::Result<()> {
        self.punch(offset, len)
    }

    fn punched(&self) -> io::Result<u64> {
        let stat = self.fstat()?;
        Ok((stat.st_size as u64).saturating_sub(stat.st_blocks as u64 * 512))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        match rustix::fs::seek(&self.file, SeekFrom::Hole(offset)) {
            Err(Errno::NXIO) => Ok(offset),
            other => Ok(other?),
        }
    }

    fn drop_cache(&self) -> bool {
        self.cache.end();
        rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed).is_ok()
    }

    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        self.xattr(MARK_XATTR)
    }

    fn set_mark(&self, mark: Option<&[u8]>) -> io::Result<()> {
        self.counted(|| self.set_xattr(MARK_XATTR, mark))
    }

    fn modified(&self) -> Option<SystemTime> {
        sys::mtime(&self.fstat().ok()?)
    }

    fn set_modified(&self, time: SystemTime) {
        // Only the owner may set a timestamp. For other users the time of the write itself remains.
        let times = Timestamps {
            last_access: sys::timespec(None),
            last_modification: sys::timespec(Some(time)),
        };
        if let Err(error) = self.insisting(|| rustix::fs::futimens(&self.file, &times)) {
            log::debug!("cannot set a modification time: {error}");
        }
    }

    fn inode(&self) -> Option<&dyn Inode> {
        Some(self)
    }

    fn pack_lookup(&self) -> Option<&dyn PackLookup> {
        self.pack_lookup.as_deref()
    }
}

impl Inode for FileStorage {
    fn stat(&self) -> io::Result<InodeStat> {
        Ok((&self.fstat()?).into())
    }

    fn now(&self) -> SystemTime {
        self.file.now()
    }

    fn has_coarse_times(&self) -> bool {
        self.file.has_coarse_times()
    }

    fn is_caller_root(&self) -> bool {
        self.file.is_caller_root()
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.changing(identity, || self.file.set_mode(mode))
    }

    fn xattr(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        // If the mode forbids reading, it is changed for a moment, which moves the ctime.
        match self.cache.mode().is_some_and(|mode| mode & libc::S_IRUSR == 0) {
            true => self.changing(identity, || self.file.xattr(name)),
            false => self.file.xattr(name),
        }
    }

    fn set_xattr(&self, name: &str, value: Option<&[u8]>) -> io::Result<()> {
        self.changing(identity, || covering(0, || self.file.set_xattr(name, value)))
    }

    fn xattr_count(&self) -> io::Result<usize> {
        self.file.xattr_count()
    }

    fn extents(&self, range: Range<u64>) -> io::Result<Vec<(Range<u64>, bool)>> {
        self.file.extents(range)
    }

    fn write_back(&self, len: u64) -> io::Result<()> {
        self.changing(identity, || self.file.write_back(len))
    }

    fn can_grow_to(&self, len: u64) -> bool {
        self.file.can_grow_to(len)
    }
}
