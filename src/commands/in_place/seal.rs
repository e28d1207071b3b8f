//! Keeping programs out of the directory under a mount, so that it fails loudly while unmounted.

use std::os::fd::AsFd;

use rustix::fs::{IFlags, Mode};
use rustix::io::Result;

use crate::sys::{self, Dir};

/// Without the right to search, a child gives EACCES and not ENOENT, which a sync tool would take
/// for a deletion. The right to write makes nothing by itself, and lets the owner move the directory.
pub(super) const SEALED: Mode = Mode::WUSR;
/// Names can be made and moved, and there is still no listing that could pass for whole.
pub(super) const UNLISTED: Mode = Mode::WUSR.union(Mode::XUSR);

pub(super) fn set_mode(inode: impl AsFd, mode: Mode) -> Result<()> {
    rustix::fs::chmod(sys::proc_path(&inode), mode)
}

/// Root passes over any mode, and only the flag keeps it out. Not every root or disk has that.
fn set_immutable(dir: &Dir, is_immutable: bool) {
    if sys::is_root() {
        _ = sys::set_flags(dir, IFlags::IMMUTABLE, is_immutable);
    }
}

/// With `from_root_too`, its owner cannot open it again.
pub(super) fn seal(dir: &Dir, from_root_too: bool) -> Result<()> {
    if Mode::from_raw_mode(sys::stat(dir)?.st_mode) != SEALED {
        set_immutable(dir, false);
        set_mode(dir, SEALED)?;
    }
    if from_root_too {
        set_immutable(dir, true);
    }
    Ok(())
}

/// Lets this process work in it, which without root takes `mode`.
pub(super) fn unseal(dir: &Dir, mode: Mode) -> Result<()> {
    set_immutable(dir, false);
    set_mode(dir, if sys::is_root() { SEALED } else { mode })
}
