//! Keeping programs out of the directory under a mount, so that it fails loudly while unmounted.

use std::os::fd::AsFd;

use rustix::fs::{IFlags, Mode};
use rustix::io::Result;

use crate::sys::{self, Dir};

/// Without search permission, a lookup gives EACCES and not ENOENT, which a sync tool would take for a
/// deletion. Write permission alone creates nothing, and lets the owner move the directory.
pub(super) const SEALED: Mode = Mode::WUSR;
/// Entries can be made and moved, but not listed, so no program takes a partial listing for complete.
pub(super) const UNLISTED: Mode = Mode::WUSR.union(Mode::XUSR);

pub(super) fn set_mode(inode: impl AsFd, mode: Mode) -> Result<()> {
    rustix::fs::chmod(sys::proc_path(&inode), mode)
}

/// Release 0.3 has made the directory immutable too. A restore with `rsync --delete` then erased the store,
/// and could put nothing in its place.
fn set_mutable_mode(dir: &Dir, mode: Mode) -> Result<()> {
    if sys::protecting_flags(dir).contains(IFlags::IMMUTABLE) {
        _ = sys::set_flags(dir, IFlags::IMMUTABLE, false);
    }
    if Mode::from_raw_mode(sys::stat(dir)?.st_mode) == mode { Ok(()) } else { set_mode(dir, mode) }
}

pub(super) fn seal(dir: &Dir) -> Result<()> {
    set_mutable_mode(dir, SEALED)
}

/// Lets this process work in the directory. Without root, that means setting `mode`.
pub(super) fn unseal(dir: &Dir, mode: Mode) -> Result<()> {
    set_mutable_mode(dir, if sys::is_root() { SEALED } else { mode })
}
