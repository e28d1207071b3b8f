//! Keeping a file's attributes as they are through a rewrite.

use std::fs::File;

use rustix::fs::{Mode, Timestamps, XattrFlags};

use crate::error::{Error, Result};
use crate::file::BackingFile;
use crate::storage::{noted_time, with_time_noted};
use crate::sys::{self, CAPABILITY_XATTR};

/// Runs `work` that leaves the bytes of `file` as they are. Its modification time outlasts a kill.
pub(crate) fn maintaining<T>(
    file: &mut BackingFile,
    inode: &File,
    work: impl FnOnce(&mut BackingFile) -> Result<T>,
) -> Result<T> {
    preserving_attributes(inode, || {
        if noted_time(inode).is_some() {
            file.restore_modified();
        }
        with_time_noted(inode, file.modified(), || work(file))
    })
}

/// Runs `rewrite`, and puts back what the kernel takes from a file that is read and written: its
/// access time, its file capabilities and, without root, its setuid and setgid bits.
pub(crate) fn preserving_attributes<T>(
    inode: &File,
    rewrite: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let privileged = Mode::SUID | Mode::SGID;
    let before = sys::stat(inode)?;
    let mut capability = [0; 64];
    let capability_len = rustix::fs::fgetxattr(inode, CAPABILITY_XATTR, &mut capability[..]).ok();
    if capability_len.is_some() && !sys::is_root() {
        return Err(Error::Unsafe(
            "rewriting it would drop its file capabilities, which only root can set".into(),
        ));
    }
    let result = rewrite();

    let after = sys::stat(inode)?;
    let mode = Mode::from_raw_mode(before.st_mode);
    if mode.intersects(privileged)
        && after.st_mode != before.st_mode
        && (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)
    {
        let _steady = sys::modes_steady();
        rustix::fs::fchmod(inode, mode)?;
    }
    if let Some(len) = capability_len {
        rustix::fs::fsetxattr(inode, CAPABILITY_XATTR, &capability[..len], XattrFlags::empty())?;
    }
    if (after.st_atime, after.st_atime_nsec) != (before.st_atime, before.st_atime_nsec) {
        let last_access = sys::timespec(sys::atime(&before));
        _ = rustix::fs::futimens(
            inode,
            &Timestamps { last_access, last_modification: sys::timespec(None) },
        );
    }
    result
}
