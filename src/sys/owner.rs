//! Accessing a file whose mode or flags deny even its owner.
//!
//! A backing file carries the mode that the user chose. Without root, reading the size from a mode 000 file
//! or updating a 0444 one therefore takes a *lift*: a `chmod`, and another to restore the mode.
//!
//! Recording the missing bits in the header would avoid that. But then `chmod` would write data, could fail on
//! a full disk, and would disagree with ACLs.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::fs::{AtFlags, FileType, Gid, IFlags, Mode, OFlags, Stat, Uid};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};
use rustix::thread::CapabilitySet;

use super::lock_order::{Rank, ReadGuard, RwLock};
use super::undo::{self, Lift};
use super::{Dir, ffi, is_root, proc_path};

/// Held exclusively while some file's mode or flags are lifted.
static LIFTED: RwLock<()> = RwLock::new(Rank::Modes, ());

/// What this process may do to the attributes of an inode.
#[derive(Clone, Copy)]
pub struct Rights {
    /// It may set the mode and the times.
    pub as_owner: bool,
    /// It may set the setgid bit. Otherwise a write or a `chmod` drops that bit with no error.
    pub as_group: bool,
    pub sets_capabilities: bool,
    /// Its writes leave the setuid and setgid bits, unless it is in a user namespace.
    pub keeps_set_id: bool,
}

impl Rights {
    /// Root in a container may lack any of these, so they go by capabilities.
    pub(crate) fn over([uid, gid]: [u32; 2]) -> Self {
        let held = rustix::thread::capabilities(None).map(|sets| sets.effective);
        let has = |capability| held.is_ok_and(|held| held.contains(capability));
        let (gid, keeps_set_id) = (Gid::from_raw_unchecked(gid), has(CapabilitySet::FSETID));
        Self {
            as_owner: has(CapabilitySet::FOWNER) || geteuid().as_raw() == uid,
            as_group: keeps_set_id
                || getegid() == gid
                || getgroups().is_ok_and(|it| it.contains(&gid)),
            sets_capabilities: has(CapabilitySet::SETFCAP),
            keeps_set_id,
        }
    }
}

/// Whether any `chmod` by this process would take the setgid bit from an inode with `stat`.
pub(crate) fn would_drop_setgid(stat: &Stat) -> bool {
    stat.st_mode & libc::S_ISGID != 0 && !Rights::over([stat.st_uid, stat.st_gid]).as_group
}

/// The directory `name` in `dir`, whose mode denies even its owner, and cannot be lifted on a read-only disk.
pub(crate) fn enter_read_only(dir: &Dir, name: &str) -> Option<Dir> {
    let own = stat(dir)
        .ok()
        .filter(|it| it.st_uid == geteuid().as_raw() && it.st_mode & 0o100 == 0 && !is_root())?;
    // A read-only snapshot of btrfs may lie in a mount that is not.
    let is_read_only =
        rustix::fs::chmod(proc_path(dir), Mode::from_raw_mode(own.st_mode)) == Err(Errno::ROFS);
    let open = || ffi::open_in_user_namespace(dir.try_clone()?.into(), CString::new(name)?);
    is_read_only.then(open)?.ok().map(Dir::from_fd)
}

/// Hold this around a `stat`, a `chmod` or a call that flags forbid, so that the call never meets a
/// lifted mode or flag.
pub(crate) fn modes_steady() -> ReadGuard<'static, ()> {
    LIFTED.read()
}

/// Runs `action`. If the mode of our own file `fd` denies it, runs it again with `u+rw`, or
/// with `u+rx` on a directory. `action` must not take [`modes_steady`], as a `stat` does.
pub(crate) fn as_owner<T>(
    fd: impl AsFd,
    action: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    lifting(fd, Mode::RUSR | Mode::XUSR, action)
}

/// Like [`as_owner`], for a change that also needs write permission on a directory.
pub(crate) fn with_mode_lifted<T>(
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
    let stat @ Stat { st_mode: raw, st_ino, .. } = rustix::fs::fstat(&fd)?;
    let mode = Mode::from_raw_mode(raw);
    let lifted = match FileType::from_raw_mode(raw) {
        FileType::Directory => on_directory,
        _ => Mode::RUSR | Mode::WUSR,
    };
    if mode.contains(lifted) {
        return action();
    }
    if would_drop_setgid(&stat) {
        return Err(Errno::ACCESS);
    }
    undo::recording(fd.as_fd(), st_ino, Lift::Mode { own: mode, lifted: mode | lifted }, || {
        rustix::fs::chmod(&path, mode | lifted).map_err(|_| Errno::ACCESS)?;
        let result = action();
        rustix::fs::chmod(&path, mode)?;
        result
    })
}

/// Opens the regular file that `fd` holds, whatever its owner's permission bits are.
pub(crate) fn reopen(fd: impl AsFd, flags: OFlags) -> Result<File, Errno> {
    as_owner(&fd, || open_again(&fd, flags))
}

/// Runs `action` on `fd`, which is reopened for reading only if it is `O_PATH`. Opening a file again would
/// break a lease that this process holds on it, and wait for the break.
pub(crate) fn with_open<T>(
    fd: BorrowedFd,
    action: impl FnOnce(BorrowedFd) -> Result<T, Errno>,
) -> Result<T, Errno> {
    match rustix::fs::fcntl_getfl(fd)?.contains(OFlags::PATH) {
        true => action(reopen(fd, OFlags::RDONLY | OFlags::NONBLOCK)?.as_fd()),
        false => action(fd),
    }
}

/// Calls `open` with `flags`, less `O_NOATIME` if the file is another user's.
pub(crate) fn try_noatime<T>(
    flags: OFlags,
    open: impl Fn(OFlags) -> Result<T, Errno>,
) -> Result<T, Errno> {
    match open(flags) {
        Err(Errno::PERM) if flags.contains(OFlags::NOATIME) => open(flags - OFlags::NOATIME),
        other => other,
    }
}

/// Opens the file that `fd` holds, if its mode allows.
pub(crate) fn open_again(fd: impl AsFd, flags: OFlags) -> Result<File, Errno> {
    rustix::fs::open(proc_path(&fd), flags | OFlags::CLOEXEC, Mode::empty()).map(File::from)
}

/// Runs `action`. If the append-only flag denies it and we are root, runs it again with the flag briefly off:
/// even an append changes a backing file's header.
pub(crate) fn past_append_only<T>(
    fd: impl AsFd,
    mut action: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    match action() {
        Err(Errno::PERM) if super::is_root() => {}
        other => return other,
    }
    // The wait is bounded: `as_owner` may hold the lock on this thread, if root lacks CAP_DAC_OVERRIDE.
    let _exclusive = LIFTED.try_write_for(Duration::from_secs(10)).ok_or(Errno::PERM)?;
    // Opening the file again would wait for a lease that this process may hold.
    let is_pin = rustix::fs::fcntl_getfl(&fd)?.contains(OFlags::PATH);
    let opened = is_pin.then(|| open_again(&fd, OFlags::RDONLY)).transpose()?;
    let file = opened.as_ref().map_or(fd.as_fd(), AsFd::as_fd);
    let flags = rustix::fs::ioctl_getflags(file).ok();
    let flags = flags.filter(|it| it.contains(IFlags::APPEND) && !it.contains(IFlags::IMMUTABLE));
    let flags = flags.ok_or(Errno::PERM)?;
    undo::recording(file, rustix::fs::fstat(file)?.st_ino, Lift::AppendOnly, || {
        rustix::fs::ioctl_setflags(file, flags - IFlags::APPEND)?;
        let result = action();
        rustix::fs::ioctl_setflags(file, flags)?;
        result
    })
}

/// Runs `action` with both [`as_owner`] and [`past_append_only`].
pub(crate) fn past_mode_and_flags<T>(
    fd: impl AsFd,
    mut action: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    as_owner(&fd, || past_append_only(&fd, &mut action))
}

/// Holds on to the inode of `fd` without having it open for I/O.
pub(crate) fn pin(fd: impl AsFd) -> Result<OwnedFd, Errno> {
    rustix::fs::open(proc_path(&fd), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
}

/// `fstat`, which never shows a lifted mode.
pub(crate) fn stat(fd: impl AsFd) -> Result<Stat, Errno> {
    let _steady = modes_steady();
    rustix::fs::fstat(fd).map(undo::hide_records)
}

/// `fchown`, by any descriptor.
pub(crate) fn chown(fd: impl AsFd, uid: Option<u32>, gid: Option<u32>) -> Result<(), Errno> {
    let _steady = modes_steady();
    rustix::fs::chownat(fd, "", uid.map(Uid::from_raw), gid.map(Gid::from_raw), AtFlags::EMPTY_PATH)
}
