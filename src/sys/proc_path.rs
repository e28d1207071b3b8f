//! The paths that /proc gives a descriptor.

use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// A path to the very inode that `fd` holds, even if `fd` is `O_PATH` or the inode is unlinked.
pub(crate) fn proc_path(fd: impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}

/// The current path of the inode of `fd`. A mount or an unsearchable directory may make it unusable.
pub(crate) fn path_of(fd: impl AsFd) -> std::io::Result<PathBuf> {
    std::fs::read_link(proc_path(&fd))
}

/// False in a bare chroot, as a rescue may have.
pub(crate) fn has_proc() -> bool {
    static HAS: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").is_dir());
    *HAS
}
