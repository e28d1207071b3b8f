//! Disk space that is set aside: the blocks of a file with no name, which are free again however the
//! daemon ends.

use std::fs::File;

use rustix::fs::{FallocateFlags, Mode, OFlags};
use rustix::io::{Errno, Result};
use rustix::process::{Resource, getrlimit};

use crate::format::PAGE;
use crate::sys;

pub(super) struct Reserve {
    file: File,
    len: u64,
}

impl Reserve {
    /// An empty reserve on the disk of `dir`.
    pub fn on(dir: &File) -> Result<Self> {
        let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
        let make = || rustix::fs::openat(dir, ".", flags, Mode::empty());
        Ok(Self { file: sys::with_mode_lifted(dir, make)?.into(), len: 0 })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Allocates as much of `len` bytes as the disk has space for. EOPNOTSUPP means that the filesystem
    /// cannot set space aside.
    pub fn grow_to(&mut self, len: u64) -> Result<()> {
        let len = len.min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX));
        if len <= self.len {
            return Ok(());
        }
        let grown =
            rustix::fs::fallocate(&self.file, FallocateFlags::empty(), self.len, len - self.len);
        let allocated = rustix::fs::fstat(&self.file)?.st_blocks as u64 * 512;
        self.len = allocated.min(len);
        // ZFS takes the call, and allocates nothing.
        if grown.is_ok() && allocated < len { Err(Errno::OPNOTSUPP) } else { grown }
    }

    pub fn shrink_to(&mut self, len: u64) {
        let len = len / PAGE as u64 * PAGE as u64;
        if len < self.len && self.file.set_len(len).is_ok() {
            self.len = len;
        }
    }
}

impl Drop for Reserve {
    /// XFS frees the blocks of a deleted file only some time after its last close.
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
