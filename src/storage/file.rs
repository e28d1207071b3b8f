//! Storage in a file of the underlying filesystem.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::SystemTime;
use std::{fmt, io};

use rustix::fs::{Advice, FallocateFlags, OFlags, SeekFrom, Timestamps};
use rustix::io::Errno;

use super::scattered::ScatteredReads;
use super::{Inode, Siblings, Storage, barrier};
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
    scattered: ScatteredReads,
    seqcount: AtomicU64,
    shows_reads: AtomicBool,
    siblings: AssertUnwindSafe<Option<Box<dyn Siblings>>>,
}

impl fmt::Debug for FileStorage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("FileStorage").field("file", &self.file).finish_non_exhaustive()
    }
}

impl FileStorage {
    /// Wraps a regular file. Open it for writing too if the storage is to be changed.
    pub fn new(file: File) -> Self {
        let (scattered, seqcount, shows_reads, siblings) = Default::default();
        Self { file, scattered, seqcount, shows_reads, siblings }
    }

    /// Like [`Self::new`], for a file that may be packed.
    pub(crate) fn among(file: File, siblings: impl Siblings + 'static) -> Self {
        Self { siblings: AssertUnwindSafe(Some(Box::new(siblings))), ..Self::new(file) }
    }

    /// From now on reading moves the access time, though the file was opened with `O_NOATIME`.
    pub(crate) fn let_reads_show(&self) {
        if !self.shows_reads.swap(true, Relaxed) {
            _ = rustix::fs::fcntl_setfl(&self.file, OFlags::empty());
        }
    }

    /// Undoes [`Self::let_reads_show`], until a program reads again.
    pub(crate) fn hide_reads(&self) {
        if self.shows_reads.swap(false, Relaxed) {
            _ = rustix::fs::fcntl_setfl(&self.file, OFlags::NOATIME);
        }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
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

    fn insisting<T>(&self, change: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
        sys::past_append_only(&self.file, change)
    }

    fn punch(&self, offset: u64, len: u64) -> Result<(), Errno> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.insisting(|| rustix::fs::fallocate(&self.file, punch, offset, len))
    }
}

impl Storage for FileStorage {
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.scattered.note(&self.file, offset, buf.len());
        self.file.read_exact_at(buf, offset)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        #[cfg(test)]
        super::injected::before_write()?;
        WRITTEN.fetch_add(data.len() as u64, Relaxed);
        let write = || self.file.write_all_at(data, offset);
        if offset == 0 { self.counted(write) } else { write() }
    }

    fn len(&self) -> io::Result<u64> {
        Ok(rustix::fs::seek(&self.file, SeekFrom::End(0))?)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        Ok(self.counted(|| {
            self.insisting(|| rustix::io::retry_on_intr(|| rustix::fs::ftruncate(&self.file, len)))
        })?)
    }

    fn sync(&self) -> io::Result<()> {
        barrier::sync(&self.file, |file| counted_in_tests(file).sync_data())
    }

    fn sync_all(&self) -> io::Result<()> {
        barrier::sync(&self.file, |file| counted_in_tests(file).sync_all())
    }

    fn reserve(&self, len: u64) -> io::Result<()> {
        match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP) => self.set_len(len),
            other => Ok(other?),
        }
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        if len == 0 {
            return Ok(());
        }
        match self.punch(offset, len) {
            Err(Errno::OPNOTSUPP) => super::write_zeros(self, offset, len),
            other => Ok(other?),
        }
    }

    fn free(&self, offset: u64, len: u64) -> io::Result<()> {
        Ok(self.punch(offset, len)?)
    }

    fn punched(&self) -> io::Result<u64> {
        let stat = rustix::fs::fstat(&self.file)?;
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
        rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed).is_ok()
    }

    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        self.file.xattr(MARK_XATTR)
    }

    fn set_mark(&self, mark: Option<&[u8]>) -> io::Result<()> {
        self.counted(|| self.file.set_xattr(MARK_XATTR, mark))
    }

    fn modified(&self) -> Option<SystemTime> {
        self.file.metadata().and_then(|meta| meta.modified()).ok()
    }

    fn set_modified(&self, time: SystemTime) {
        // Only the owner may set a time. For others the time of the write itself has to do.
        let times = Timestamps {
            last_access: sys::timespec(None),
            last_modification: sys::timespec(Some(time)),
        };
        if let Err(error) = self.insisting(|| rustix::fs::futimens(&self.file, &times)) {
            log::debug!("cannot set a modification time: {error}");
        }
    }

    fn inode(&self) -> Option<&dyn Inode> {
        Some(&self.file)
    }

    fn siblings(&self) -> Option<&dyn Siblings> {
        self.siblings.as_deref()
    }
}
