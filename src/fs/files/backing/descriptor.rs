//! Opening and closing the backing file.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{OFlags, Stat};
use rustix::io::Errno;

use super::{Attached, Backing};
use crate::error::Result;
use crate::fs::inodes::{OfNode, Stamp};
use crate::storage::FileStorage;
use crate::store::{claim_for_writing, release_claim};
use crate::sys;

impl Backing {
    /// Gets a descriptor, and one for writing if `write`.
    pub fn attach(&mut self, write: bool) -> Result<&Arc<FileStorage>> {
        if write && self.shared.mode().read_only {
            return Err(Errno::ROFS.into());
        }
        if self.attached.as_ref().is_none_or(|attached| write && !attached.writable) {
            // Only a program's read is to move the access time.
            self.open(if write { OFlags::RDWR } else { OFlags::RDONLY } | OFlags::NOATIME)?;
        }
        Ok(self.storage().ok_or(Errno::BADF)?)
    }

    /// Like [`Self::attach`], and reads a file of up to `limit` stored bytes in one call. That counts
    /// as a program's read for the access time.
    pub fn read_for_program(&mut self, limit: u64) -> Result<()> {
        let notes_access = self.shared.notes_access();
        if notes_access && self.attached.is_none() {
            self.open(OFlags::RDONLY)?;
        }
        let storage = self.attach(false)?;
        if notes_access {
            storage.enable_atime();
        }
        storage.read_start(limit);
        Ok(())
    }

    fn locked_file(&self) -> Option<(File, Stat)> {
        let file = self.shared.options.locked_file.as_ref()?.try_clone().ok()?;
        let stat = sys::stat(&file).ok()?;
        let is_it = self.shared.inodes.number(stat.st_dev, stat.st_ino) == self.identity.number;
        is_it.then_some((file, stat))
    }

    fn open(&mut self, flags: OFlags) -> Result<()> {
        let (file, stat) = match (self.locked_file(), self.storage().cloned()) {
            (Some((file, stat)), _) => self.compare(&stat).map(|()| (file, stat))?,
            (_, Some(old)) => self.reopen(old.file(), flags)?,
            (_, None) => match self.shared.inodes.open(self.id, flags) {
                // The inode's mode or `chattr` flags forbid the open.
                Err(error) if error.is(Errno::ACCESS) || error.is(Errno::PERM) => {
                    let pin = self.shared.inodes.pin(self.id)?;
                    self.compare(&pin.stat)?;
                    self.reopen(pin.fd, flags)?
                }
                other => {
                    other.and_then(|(file, stat)| self.compare(&stat).map(|()| (file, stat)))?
                }
            },
        };
        self.attach_to(file, &stat, flags)
    }

    /// Opens `inode` again despite its mode or flags. That changes its ctime, which is not counted as
    /// a change to the file.
    fn reopen(&mut self, inode: impl AsFd, flags: OFlags) -> Result<(File, Stat)> {
        let open = |flags| sys::past_mode_and_flags(&inode, || sys::open_again(&inode, flags));
        let file = sys::try_noatime(flags, open)?;
        let stat = *self.stat.insert(sys::stat(&file)?);
        self.mark_is_behind |= self.cached_stat.is_some_and(|it| !it.has_same_ctime(&stat));
        self.edit_cached_stat(|it| it.stamp.inode = Stamp::of(&stat).inode);
        Ok((file, stat))
    }

    /// Takes a descriptor of the file, which has `stat` and was opened with `flags`.
    pub(super) fn attach_to(&mut self, file: File, stat: &Stat, flags: OFlags) -> Result<()> {
        let writable = flags.contains(OFlags::RDWR);
        if writable {
            claim_for_writing(&file).inspect_err(|_| {
                log::warn!("{:?} is being written by another process", self.path())
            })?;
        }
        let storage =
            Arc::new(FileStorage::among(file, OfNode(self.shared.inodes.clone(), self.id)));
        storage.cache.begin(stat);
        self.account.set_device(stat.st_dev);
        if !flags.contains(OFlags::NOATIME) {
            storage.note_atime_enabled();
        }
        self.end_request();
        self.attached = Some(Attached { storage, writable, file: None });
        Ok(())
    }

    /// Gives up the descriptor, and with it whatever is not saved.
    pub fn detach(&mut self) {
        self.end_request();
        // Closing would release the write claim too, but other threads may hold the descriptor a
        // little longer.
        if let Some(attached) = self.attached.take().filter(|it| it.writable) {
            release_claim(attached.storage.file());
        }
    }
}
