//! The paths that /proc gives a descriptor.

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;

/// A path that leads to the very inode that `fd` holds, even by `O_PATH` and with no name left.
pub(crate) fn proc_path(fd: impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}

/// The path that the inode of `fd` has now. A mount or a closed directory may lie in its way.
pub(crate) fn path_of(fd: impl AsFd) -> std::io::Result<PathBuf> {
    std::fs::read_link(proc_path(&fd))
}
