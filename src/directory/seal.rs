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

/// Root ignores any mode, and only the immutable flag keeps it out. Best effort: root may lack the
/// capability, or the filesystem the flag.
fn set_immutable(dir: &Dir, is_immutable: bool) {
    if sys::is_root() {
        _ = sys::set_flags(dir, IFlags::IMMUTABLE, is_immutable);
    }
}

/// `from_root_too` also sets the immutable flag, after which only root can unseal the directory.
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

/// Lets this process work in the directory. Without root, that means setting `mode`.
pub(super) fn unseal(dir: &Dir, mode: Mode) -> Result<()> {
    set_immutable(dir, false);
    set_mode(dir, if sys::is_root() { SEALED } else { mode })
}
