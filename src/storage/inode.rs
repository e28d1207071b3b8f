//! What the filesystem keeps about a file beside its bytes.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::{Mode, SeekFrom, Stat};
use rustix::io::Errno;

use crate::sys::{self, Rights, ffi, xattr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InodeStat {
    pub len: u64,
    pub mode: u32,
    /// The user and the group.
    pub owner: [u32; 2],
    pub modified: SystemTime,
    pub changed: SystemTime,
}

impl From<&Stat> for InodeStat {
    fn from(stat: &Stat) -> Self {
        Self {
            len: stat.st_size as u64,
            mode: stat.st_mode,
            owner: [stat.st_uid, stat.st_gid],
            modified: sys::mtime(stat).unwrap_or(UNIX_EPOCH),
            changed: sys::join_time(stat.st_ctime, stat.st_ctime_nsec as u32).unwrap_or(UNIX_EPOCH),
        }
    }
}

/// A file's inode. This is public so that the tests can simulate it, and is no part of the released
/// interface.
pub trait Inode {
    fn stat(&self) -> io::Result<InodeStat>;

    /// The current time, by the clock that sets the inode's timestamps.
    fn now(&self) -> SystemTime;

    /// Whether it can hold only whole seconds in its timestamps.
    fn has_coarse_times(&self) -> bool;

    /// Whether the caller is root, who alone can set capabilities and `trusted.` attributes.
    fn is_caller_root(&self) -> bool;

    /// What the caller may do to it while it has this user and group.
    fn rights(&self, owner: [u32; 2]) -> Rights {
        Rights::over(owner)
    }

    fn set_mode(&self, mode: u32) -> io::Result<()>;

    fn xattr(&self, name: &str) -> io::Result<Option<Vec<u8>>>;

    /// Sets an extended attribute, or with `None` removes it.
    fn set_xattr(&self, name: &str, value: Option<&[u8]>) -> io::Result<()>;

    fn xattr_count(&self) -> io::Result<usize>;

    /// The first few extents that reach into `range`, and whether each has been written.
    fn extents(&self, range: Range<u64>) -> io::Result<Vec<(Range<u64>, bool)>>;

    /// Sends the first `len` bytes to the disk, and waits for that.
    fn write_back(&self, len: u64) -> io::Result<()>;

    /// Whether its filesystem allows a file of `len` bytes.
    fn can_grow_to(&self, len: u64) -> bool;
}

/// The attributes are accessible through an `O_PATH` descriptor too.
impl<F: AsFd> Inode for F {
    fn stat(&self) -> io::Result<InodeStat> {
        Ok((&sys::stat(self)?).into())
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn has_coarse_times(&self) -> bool {
        sys::has_coarse_times(self)
    }

    fn is_caller_root(&self) -> bool {
        sys::is_root()
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        let _steady = sys::modes_steady();
        Ok(rustix::fs::fchmod(self, Mode::from_raw_mode(mode))?)
    }

    fn xattr(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match sys::as_owner(self, || xattr::get(self, name)) {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    fn set_xattr(&self, name: &str, value: Option<&[u8]>) -> io::Result<()> {
        let change = || match value {
            Some(value) => xattr::set(self, name, value),
            None => xattr::remove(self, name),
        };
        match sys::past_mode_and_flags(self, change) {
            Err(Errno::NODATA) => Ok(()),
            Err(Errno::OPNOTSUPP) => Err(io::ErrorKind::Unsupported.into()),
            other => Ok(other?),
        }
    }

    fn xattr_count(&self) -> io::Result<usize> {
        Ok(xattr::list(self)?.iter().filter(|&&byte| byte == 0).count())
    }

    fn extents(&self, range: Range<u64>) -> io::Result<Vec<(Range<u64>, bool)>> {
        Ok(ffi::extents(self, range)?.into_iter().map(|it| (it.logical, it.is_written)).collect())
    }

    fn write_back(&self, len: u64) -> io::Result<()> {
        ffi::write_range_back(self, len)
    }

    fn can_grow_to(&self, len: u64) -> bool {
        rustix::fs::seek(self, SeekFrom::Start(len)) != Err(Errno::INVAL)
    }
}
