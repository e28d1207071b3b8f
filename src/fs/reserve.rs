//! Space set aside so that more can be freed: a full XFS can neither change an xattr nor punch a hole.

use std::fs::File;

use rustix::fs::{FallocateFlags, Mode, OFlags};

use crate::sys::FilesystemKind;

const LEN: u64 = 1 << 20;

/// A file with no name.
pub(super) struct Reserve(File);

impl Reserve {
    /// `None` if the disk of `dir` needs none, or cannot give one.
    pub fn on(dir: &File) -> Option<Self> {
        FilesystemKind::of(dir).ok().filter(|kind| kind.needs_space_to_free_space())?;
        let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
        Some(Self(rustix::fs::openat(dir, ".", flags, Mode::empty()).ok()?.into()))
    }

    /// Allocates as much of the reserve as the disk has space for.
    pub fn fill(&self) {
        _ = rustix::fs::fallocate(&self.0, FallocateFlags::empty(), 0, LEN);
    }

    pub fn release(&self) {
        _ = self.0.set_len(0);
    }
}

impl Drop for Reserve {
    /// XFS frees the blocks of a deleted file only some time after its last close.
    fn drop(&mut self) {
        self.release();
    }
}
