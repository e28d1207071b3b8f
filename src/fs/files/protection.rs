//! `chattr +i` and `+a` on an open file. The kernel enforces neither for FUSE, and the daemon
//! bypasses the backing file's `+a` for its own writes, so it has to enforce both flags itself.

use rustix::fs::IFlags;
use rustix::io::Errno;

use super::Content;
use crate::error::Result;
use crate::sys;

impl Content {
    fn flags(&mut self) -> Result<IFlags> {
        let storage = self.backing.attach(false)?;
        let _steady = sys::modes_steady();
        Ok(rustix::fs::ioctl_getflags(storage.file()).unwrap_or(IFlags::empty()))
    }

    /// Fails if the file's flags forbid truncating it, punching holes or setting its timestamps.
    pub fn check_unprotected(&mut self) -> Result<()> {
        let is_protected = self.flags()?.intersects(IFlags::IMMUTABLE | IFlags::APPEND);
        if is_protected { Err(Errno::PERM.into()) } else { Ok(()) }
    }

    /// Fails unless the flags allow a new writer, who `appends` or not. `all_append` is true if every
    /// writer has `O_APPEND`.
    pub(super) fn check_writer(&mut self, appends: bool, all_append: bool) -> Result<()> {
        self.backing.attach(true)?;
        let flags = self.flags()?;
        if flags.contains(IFlags::IMMUTABLE) || (flags.contains(IFlags::APPEND) && !appends) {
            return Err(Errno::PERM.into());
        }
        self.only_appends = flags.contains(IFlags::APPEND) && all_append;
        Ok(())
    }

    /// Fails if a write overwrites an append-only file, as the kernel lets a writer map it or drop
    /// `O_APPEND`. Pages come whole and in any order, so any write that changes no nonzero byte
    /// counts as an append.
    pub(super) fn check_appends(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        if !self.only_appends || offset >= self.size() {
            return Ok(());
        }
        let mut old = vec![0; data.len()];
        // What cannot be read is no reason to drop a write.
        let len = self.load().map(drop).and_then(|()| self.read(offset, &mut old)).unwrap_or(0);
        let overwrites = old[..len].iter().zip(data).any(|(old, new)| *old != 0 && old != new);
        if overwrites { self.check_unprotected() } else { Ok(()) }
    }
}
