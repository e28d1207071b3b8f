//! Which device and mount an inode is on. Finding out sends no request to a server or a FUSE daemon.

use std::ffi::OsStr;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, Stat, Statx, StatxAttributes, StatxFlags, makedev};
use rustix::io::Result;

use super::{ffi, owner, undo};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub device: u64,
    /// Also true where the kernel is too old to say.
    pub is_mount_root: bool,
}

fn ask(fd: impl AsFd, name: &OsStr, wanted: StatxFlags) -> Result<(Location, Statx)> {
    let flags = AtFlags::EMPTY_PATH
        | AtFlags::SYMLINK_NOFOLLOW
        | AtFlags::NO_AUTOMOUNT
        | AtFlags::STATX_DONT_SYNC;
    let (found, root) = (rustix::fs::statx(fd, name, flags, wanted)?, StatxAttributes::MOUNT_ROOT);
    let is_mount_root =
        found.stx_attributes.contains(root) || !found.stx_attributes_mask.contains(root);
    Ok((
        Location { device: makedev(found.stx_dev_major, found.stx_dev_minor), is_mount_root },
        found,
    ))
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
