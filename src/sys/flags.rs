//! The flags of `chattr` that protect an inode even from root.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, IFlags, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Result;

use super::owner::open_again;

/// The immutable and append-only flags of `inode`. Reading them needs no permission on the inode.
pub(crate) fn protecting_flags(inode: impl AsFd) -> IFlags {
    let found = rustix::fs::statx(inode, "", AtFlags::EMPTY_PATH, StatxFlags::empty());
    let attributes = found.map_or(StatxAttributes::empty(), |found| found.stx_attributes);
    let mut flags = IFlags::empty();
    flags.set(IFlags::IMMUTABLE, attributes.contains(StatxAttributes::IMMUTABLE));
    flags.set(IFlags::APPEND, attributes.contains(StatxAttributes::APPEND));
    flags
}

/// Turns `flags` of a file or a directory on or off.
pub(crate) fn set_flags(inode: impl AsFd, flags: IFlags, are_on: bool) -> Result<()> {
    let file = open_again(inode, OFlags::RDONLY | OFlags::NONBLOCK)?;
    let old = rustix::fs::ioctl_getflags(&file)?;
    let new = if are_on { old | flags } else { old - flags };
    if new == old { Ok(()) } else { rustix::fs::ioctl_setflags(&file, new) }
}

pub(crate) fn is_encrypted(inode: impl AsFd) -> bool {
    let found = rustix::fs::statx(inode, "", AtFlags::EMPTY_PATH, StatxFlags::empty());
    found.is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::ENCRYPTED))
}
