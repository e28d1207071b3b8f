//! The file that holds a directory's locks on a network filesystem, where a lock on the directory
//! itself does not reach other machines. The file exists only while somebody uses it.

use std::fs::File;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use crate::sys::ffi;

pub(super) const LOCK_FILE: &str = ".pleatfs-lock-7b1e0c54";
/// Every user of the file has a shared lock on this byte, and whoever removes it an exclusive one.
const PRESENT: i64 = 0;

#[derive(Debug)]
pub(super) struct LockFile {
    pub dir: File,
    pub file: File,
}

fn open(dir: impl AsFd, flags: OFlags) -> Result<File, Errno> {
    let guards = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::openat(dir, LOCK_FILE, flags | guards, Mode::from_raw_mode(0o666)).map(File::from)
}

/// Whether `file` still has its name, according to the server.
fn is_linked(file: &File) -> bool {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    rustix::fs::statx(file, "", flags, StatxFlags::NLINK).is_ok_and(|found| found.stx_nlink > 0)
}

impl LockFile {
    /// Joins the users of the file in `dir`, and makes it if `create`. EAGAIN means that it was
    /// being removed, and ENOENT that there is none.
    pub fn join(dir: &File, create: bool) -> Result<Self, Errno> {
        let made = if create {
            open(dir, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
        } else {
            Err(Errno::NOENT)
        };
        let file = match made {
            // Whatever the umask, other users have to be able to join.
            Ok(file) => {
                _ = rustix::fs::fchmod(&file, Mode::from_raw_mode(0o666));
                file
            }
            Err(cannot_make) => {
                match open(dir, OFlags::RDWR).or_else(|_| open(dir, OFlags::RDONLY)) {
                    Err(Errno::NOENT | Errno::STALE) if cannot_make == Errno::EXIST => {
                        Err(Errno::AGAIN)
                    }
                    Err(Errno::NOENT | Errno::STALE) => Err(cannot_make),
                    other => other,
                }?
            }
        };
        match ffi::hold_byte(&file, PRESENT).map_err(|error| Errno::from_io_error(&error)) {
            Ok(()) if is_linked(&file) => {
                Ok(Self { dir: dir.try_clone().map_err(|_| Errno::MFILE)?, file })
            }
            Ok(()) | Err(Some(Errno::AGAIN | Errno::ACCESS | Errno::NOENT | Errno::STALE)) => {
                Err(Errno::AGAIN)
            }
            Err(errno) => Err(errno.unwrap_or(Errno::NOLCK)),
        }
    }
}

fn remove_if_alone(dir: impl AsFd, file: &File) {
    if ffi::hold_byte_alone(file, PRESENT).is_ok() && is_linked(file) {
        _ = rustix::fs::unlinkat(dir, LOCK_FILE, AtFlags::empty());
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        remove_if_alone(&self.dir, &self.file);
    }
}

/// Removes the file that a killed process has left in `dir`.
pub(super) fn remove_unused_lock_file(dir: impl AsFd) {
    _ = open(&dir, OFlags::RDWR).map(|file| remove_if_alone(&dir, &file));
}
