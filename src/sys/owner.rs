//! Reaching a file that its owner has closed to themselves.
//!
//! A backing file carries the mode that the user chose. Without root, reading the size from a mode
//! 000 file or updating a 0444 one therefore takes a `chmod` there and back.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use parking_lot::{RwLock, RwLockReadGuard};
use rustix::fs::{FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

/// Held exclusively while some file has a mode that is not its own.
static LIFTED: RwLock<()> = RwLock::new(());

/// Hold this around a `stat` or `chmod`, so that it neither sees nor loses to a lifted mode.
pub(crate) fn modes_steady() -> RwLockReadGuard<'static, ()> {
    LIFTED.read()
}

/// A path that leads to the very inode that `fd` holds, even by `O_PATH` and with no name left.
pub(crate) fn proc_path(fd: impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}

/// Runs `action`. If the mode of our own file `fd` denies it, runs it again with `u+rw`, or
/// with `u+rx` on a directory.
pub(crate) fn as_owner<T>(
    fd: impl AsFd,
    action: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    lifting(fd, Mode::RUSR | Mode::XUSR, action)
}

/// Like [`as_owner`], for a change that takes the right to write to a directory too.
pub(crate) fn as_owner_of_attributes<T>(
    fd: impl AsFd,
    action: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    lifting(fd, Mode::RWXU, action)
}

fn lifting<T>(
    fd: impl AsFd,
    on_directory: Mode,
    mut action: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    match action() {
        Err(Errno::ACCESS) => {}
        other => return other,
    }
    let _exclusive = LIFTED.write();
    let path = proc_path(&fd);
    let raw = rustix::fs::fstat(&fd)?.st_mode;
    let mode = Mode::from_raw_mode(raw);
    let lifted = match FileType::from_raw_mode(raw) {
        FileType::Directory => on_directory,
        _ => Mode::RUSR | Mode::WUSR,
    };
    if mode.contains(lifted) {
        return action();
    }
    rustix::fs::chmod(&path, mode | lifted).map_err(|_| Errno::ACCESS)?;
    let result = action();
    rustix::fs::chmod(&path, mode)?;
    result
}

/// Opens the regular file that `fd` holds, whatever its owner's permission bits are.
pub(crate) fn reopen(fd: impl AsFd, flags: OFlags) -> Result<File, Errno> {
    let path = proc_path(&fd);
    as_owner(&fd, || rustix::fs::open(&path, flags | OFlags::CLOEXEC, Mode::empty()))
        .map(File::from)
}

/// Holds on to the inode of `fd` without having it open for I/O.
pub(crate) fn pin(fd: impl AsFd) -> Result<OwnedFd, Errno> {
    rustix::fs::open(proc_path(fd), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
}

/// `fstat`, which never shows a lifted mode.
pub(crate) fn stat(fd: impl AsFd) -> Result<Stat, Errno> {
    let _steady = modes_steady();
    rustix::fs::fstat(fd)
}
