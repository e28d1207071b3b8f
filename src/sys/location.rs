//! Which device and mount an inode is on. Finding out sends no request to a server or a FUSE daemon.

use std::ffi::OsStr;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, Stat, Statx, StatxAttributes, StatxFlags, makedev};
use rustix::io::Result;

use super::{ffi, owner, undo};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub device: u64,
    pub is_mount_root: bool,
}

fn ask(fd: impl AsFd, name: &OsStr, wanted: StatxFlags) -> Result<(Location, Statx)> {
    let flags = AtFlags::EMPTY_PATH
        | AtFlags::SYMLINK_NOFOLLOW
        | AtFlags::NO_AUTOMOUNT
        | AtFlags::STATX_DONT_SYNC;
    let found = rustix::fs::statx(fd, name, flags, wanted)?;
    let is_mount_root = found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
    Ok((
        Location { device: makedev(found.stx_dev_major, found.stx_dev_minor), is_mount_root },
        found,
    ))
}

/// Fails on a kernel before Linux 5.8. Its `statx` cannot tell a mount from the file under it, and its
/// `syncfs` reports no errors.
pub(crate) fn check_kernel(fd: impl AsFd) -> std::io::Result<()> {
    check_known(ask(fd, "".as_ref(), StatxFlags::empty())?.1.stx_attributes_mask)
}

fn check_known(attributes: StatxAttributes) -> std::io::Result<()> {
    match attributes.contains(StatxAttributes::MOUNT_ROOT) {
        true => Ok(()),
        false => Err(std::io::Error::other(
            "this kernel's statx does not tell mount points from files; pleatfs needs Linux 5.8 or later",
        )),
    }
}

impl Location {
    pub fn of(fd: impl AsFd) -> Result<Self> {
        Ok(ask(fd, "".as_ref(), StatxFlags::empty())?.0)
    }

    /// The location and the kernel's cached attributes of the entry `name` of `fd`, or of `fd` itself if
    /// `name` is empty. The attributes are up to date only on a local filesystem.
    pub fn with_stat(fd: impl AsFd, name: &OsStr) -> Result<(Self, Stat)> {
        let _steady = owner::modes_steady();
        let ((location, found), mut stat) =
            (ask(fd, name, StatxFlags::BASIC_STATS)?, ffi::empty_stat());
        (stat.st_dev, stat.st_ino) = (location.device, found.stx_ino);
        stat.st_rdev = makedev(found.stx_rdev_major, found.stx_rdev_minor);
        (stat.st_mode, stat.st_nlink) = (found.stx_mode.into(), found.stx_nlink as _);
        (stat.st_uid, stat.st_gid) = (found.stx_uid, found.stx_gid);
        (stat.st_size, stat.st_blocks) = (found.stx_size as _, found.stx_blocks as _);
        stat.st_blksize = found.stx_blksize as _;
        (stat.st_atime, stat.st_atime_nsec) =
            (found.stx_atime.tv_sec, found.stx_atime.tv_nsec as _);
        (stat.st_mtime, stat.st_mtime_nsec) =
            (found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec as _);
        (stat.st_ctime, stat.st_ctime_nsec) =
            (found.stx_ctime.tv_sec, found.stx_ctime.tv_nsec as _);
        Ok((location, undo::hide_records(stat)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_that_cannot_tell_mount_points_is_refused_by_name() {
        let error = check_known(!StatxAttributes::MOUNT_ROOT).unwrap_err();
        assert!(error.to_string().contains("Linux 5.8"), "{error}");
        check_kernel(std::fs::File::open("/").unwrap()).unwrap();
    }
}
