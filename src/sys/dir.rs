//! A directory whose entries are reached by a single path component, and never through a symbolic link.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RawDir, RenameFlags, SeekFrom, Stat};
use rustix::io::{Errno, Result};

use super::location::Location;

#[derive(Debug)]
pub(crate) struct Dir(OwnedFd);

#[derive(Clone, Debug)]
pub(crate) struct DirEntry {
    pub name: OsString,
    pub ino: u64,
    pub kind: FileType,
    /// The offset at which a listing resumes after this entry. It stays valid as other entries come and go.
    pub next: u64,
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<Dir> for OwnedFd {
    fn from(dir: Dir) -> Self {
        dir.0
    }
}

impl Dir {
    /// What [`Self::replace_file`] leaves behind if it is killed.
    pub const UNFINISHED_FILE: &str = ".pleatfs-unfinished";

    /// Opens a path that the user gave, following links in it.
    pub fn open(path: &Path) -> Result<Self> {
        rustix::fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
            .map(Self)
    }

    /// `fd` must be a directory's.
    pub fn from_fd(fd: OwnedFd) -> Self {
        Self(fd)
    }

    pub fn try_clone(&self) -> Result<Self> {
        rustix::io::fcntl_dupfd_cloexec(&self.0, 0).map(Self)
    }

    /// Opens `name` with `flags`. A FIFO there cannot block us, nor a terminal become our controlling one.
    pub fn open_with(&self, name: &OsStr, flags: OFlags, mode: Mode) -> Result<OwnedFd> {
        check_entry(name)?;
        let guards = OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        rustix::fs::openat(&self.0, name, flags | guards, mode)
    }

    /// Holds on to the inode behind `name`, of any kind, without opening it for I/O.
    pub fn pin(&self, name: &OsStr) -> Result<OwnedFd> {
        self.open_with(name, OFlags::PATH, Mode::empty())
    }

    pub fn child(&self, name: &OsStr) -> Result<Self> {
        self.open_with(name, OFlags::PATH | OFlags::DIRECTORY, Mode::empty()).map(Self)
    }

    /// Opens the regular file `name`, whatever its owner's permission bits are.
    pub fn open_file(&self, name: &OsStr, flags: OFlags) -> Result<File> {
        let pinned = self.pin(name)?;
        match FileType::from_raw_mode(rustix::fs::fstat(&pinned)?.st_mode) {
            FileType::RegularFile if super::has_proc() => super::reopen(pinned, flags),
            FileType::RegularFile => self.open_with(name, flags, Mode::empty()).map(File::from),
            FileType::Directory => Err(Errno::ISDIR),
            FileType::Symlink => Err(Errno::LOOP),
            _ => Err(Errno::INVAL),
        }
    }

    pub fn stat(&self, name: &OsStr) -> Result<Stat> {
        let _steady = super::modes_steady();
        rustix::fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW)
    }

    /// See [`Location::with_stat`].
    pub fn locate(&self, name: &OsStr) -> Result<(Location, Stat)> {
        check_entry(name)?;
        if name.is_empty() { Err(Errno::NOENT) } else { Location::with_stat(self, name) }
    }

    /// A descriptor of this directory that can be read, locked and synced.
    pub fn readable(&self) -> Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        // Opening "." needs search permission, which listing does not.
        match rustix::fs::openat(&self.0, ".", flags, Mode::empty()) {
            Err(Errno::ACCESS) => rustix::fs::open(super::proc_path(self), flags, Mode::empty()),
            other => other,
        }
    }

    pub fn sync(&self) -> Result<()> {
        rustix::fs::fsync(self.readable()?)
    }

    /// Syncs its whole filesystem.
    pub fn sync_disk(&self) -> Result<()> {
        match self.readable() {
            Ok(dir) => super::sync_filesystem(dir)?,
            Err(_) => rustix::fs::sync(),
        }
        Ok(())
    }

    /// Moves an entry to a name that is free.
    pub fn rename_to_new(&self, name: &OsStr, to: &Self, new_name: &OsStr) -> Result<()> {
        match rustix::fs::renameat_with(self, name, to, new_name, RenameFlags::NOREPLACE) {
            // A filesystem without NOREPLACE.
            Err(Errno::INVAL) if to.pin(new_name).is_err() => {
                rustix::fs::renameat(self, name, to, new_name)
            }
            other => other,
        }
    }

    /// The bytes of the regular file `name`, or EFBIG if it has more than `max_len`.
    pub fn read_file(&self, name: &str, max_len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let file = self.open_file(name.as_ref(), OFlags::RDONLY)?;
        let len = file.take(max_len + 1).read_to_end(&mut bytes).map_err(errno_of)?;
        if len as u64 > max_len { Err(Errno::FBIG) } else { Ok(bytes) }
    }

    /// Makes the file `name`, and syncs it.
    pub fn write_file(&self, name: &str, bytes: &[u8], mode: Mode) -> Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let mut file = File::from(self.open_with(name.as_ref(), flags, mode)?);
        file.write_all(bytes).and_then(|()| file.sync_all()).map_err(errno_of)
    }

    /// Atomically and durably replaces the file `name` with one that holds `bytes`.
    pub fn replace_file(&self, name: &str, bytes: &[u8], mode: Mode) -> Result<()> {
        let clear = || _ = rustix::fs::unlinkat(self, Self::UNFINISHED_FILE, AtFlags::empty());
        clear();
        self.write_file(Self::UNFINISHED_FILE, bytes, mode)
            .and_then(|()| rustix::fs::renameat(self, Self::UNFINISHED_FILE, self, name))
            .inspect_err(|_| clear())?;
        rustix::fs::fsync(super::as_owner(self, || self.readable())?)
    }

    /// Opens the directory for a listing that updates its access time, as an ordinary program's does.
    pub fn stream_with_atime(&self) -> Result<DirStream> {
        Ok(DirStream(Self(self.readable()?)))
    }

    /// The names of all its entries but "." and "..".
    pub fn names(&self) -> Result<Vec<OsString>> {
        self.stream()?.names()
    }

    /// Like [`Self::names`], whatever its owner's permission bits are.
    pub fn names_as_owner(&self) -> Result<Vec<OsString>> {
        super::as_owner(self, || self.stream())?.names()
    }

    /// Opens the directory for listing, and leaves its access time alone if we may.
    pub fn stream(&self) -> Result<DirStream> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOATIME;
        let opened = rustix::fs::openat(&self.0, ".", flags, Mode::empty());
        opened.map(|fd| DirStream(Self(fd))).or_else(|_| self.stream_with_atime())
    }
}

fn check_entry(name: &OsStr) -> Result<()> {
    if name.as_bytes().contains(&b'/') || name == ".." { Err(Errno::INVAL) } else { Ok(()) }
}

fn errno_of(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

/// An open listing. On some filesystems it stops where the directory ended when it was opened or last seeked,
/// so that a loop which replaces each entry terminates.
pub(crate) struct DirStream(Dir);

impl DirStream {
    /// The entries except "." and "..", read a batch at a time. The caller stops at the first error.
    pub fn entries(mut self) -> impl Iterator<Item = Result<DirEntry>> {
        let mut batch = Vec::new().into_iter();
        let next = move || {
            if batch.len() == 0 {
                match self.next_batch() {
                    Ok(entries) => batch = entries.into_iter(),
                    Err(errno) => return Some(Err(errno)),
                }
            }
            batch.next().map(Ok)
        };
        std::iter::from_fn(next).filter(|entry| !entry.as_ref().is_ok_and(DirEntry::is_dot))
    }

    fn names(self) -> Result<Vec<OsString>> {
        self.entries().map(|entry| Ok(entry?.name)).collect()
    }

    pub fn has_hashed_offsets(&self) -> Result<bool> {
        let is_hashed = super::FilesystemKind::of(&self.0)?.has_hashed_directories()
            && rustix::fs::seek(&self.0, SeekFrom::End(0))? > u32::MAX.into();
        rustix::fs::seek(&self.0, SeekFrom::Start(0)).map(|_| is_hashed)
    }

    pub fn seek(&mut self, offset: u64) -> Result<()> {
        rustix::fs::seek(&self.0, SeekFrom::Start(offset)).map(drop)
    }

    /// The next entries, "." and ".." among them. There are none only at the end.
    pub fn next_batch(&mut self) -> Result<Vec<DirEntry>> {
        let (mut buffer, mut batch) = (Vec::with_capacity(8192), Vec::new());
        let mut entries = RawDir::new(&self.0, buffer.spare_capacity_mut());
        while let Some(entry) = entries.next().transpose()? {
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let kind = match entry.file_type() {
                FileType::Unknown => self
                    .0
                    .stat(name)
                    .map_or(FileType::RegularFile, |stat| FileType::from_raw_mode(stat.st_mode)),
                known => known,
            };
            let (ino, next) = (entry.ino(), entry.next_entry_cookie());
            batch.push(DirEntry { name: name.into(), ino, kind, next });
            if entries.is_buffer_empty() {
                break;
            }
        }
        Ok(batch)
    }
}

impl DirEntry {
    pub fn is_dot(&self) -> bool {
        self.name == "." || self.name == ".."
    }
}
