//! Changes to the attributes of the backing file's inode.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::SystemTime;

use rustix::fs::Stat;
use rustix::io::Errno;

use super::Backing;
use crate::error::{Error, Result};
use crate::sys;

impl Backing {
    /// A program has changed the file at `time`.
    pub fn set_changed(&mut self, time: SystemTime) {
        let changed = sys::nanoseconds(time);
        self.mark_is_behind |= self.cached_stat.is_some_and(|it| it.changed != changed);
        self.edit_cached_stat(|it| it.changed = changed);
    }

    /// Runs a change to the inode's attributes, which needs no permission to open the file. For a
    /// program's change, `changed` is the ctime to show afterwards.
    pub fn with_inode<T>(
        &mut self,
        changed: Option<SystemTime>,
        change: impl FnOnce(BorrowedFd, &Stat) -> Result<T>,
    ) -> Result<T> {
        self.check_unfrozen()?;
        let storage = self.storage().cloned();
        let pin = storage.is_none().then(|| self.shared.inodes.pin(self.id)).transpose()?;
        if let Some(pin) = &pin {
            self.compare(&pin.stat)?;
        }
        // The kernel sets the times of every file that it has removed.
        if pin.as_ref().is_none_or(|pin| pin.stat.st_nlink > 0) {
            self.redate_if_torn()?;
        }
        if let Ok(file) = self.loaded() {
            file.restore_attributes()?;
            file.note_attributes_changed();
        }
        let (fd, stat) = match (&storage, &pin) {
            (Some(storage), _) => (storage.file().as_fd(), storage.fstat()?),
            (_, Some(pin)) => (pin.fd.as_fd(), pin.stat),
            _ => return Err(Errno::BADF.into()),
        };
        let result = change(fd, &stat);
        if let Some(time) = changed.filter(|_| result.is_ok()) {
            self.set_changed(time);
        }
        let stat = sys::stat(fd)?;
        // Recording this `stat` would hide from the next check that somebody else has written to the file.
        if self.is_new() && stat.st_size != 0 {
            return Err(Error::Stale);
        }
        self.refresh_mark(fd, stat, false)?;
        self.assume_untouched();
        result
    }

    /// Changes the owner of a file that [is new](Self::is_new) and has no setuid or setgid bit. That
    /// has no side effects, so no new `stat` is needed.
    pub fn chown_new(
        &mut self,
        (uid, gid): (Option<u32>, Option<u32>),
        changed: SystemTime,
    ) -> Result<()> {
        self.check_unfrozen()?;
        let (storage, mut stat) = self.storage().cloned().zip(self.stat).ok_or(Errno::BADF)?;
        let owner = (uid.unwrap_or(stat.st_uid), gid.unwrap_or(stat.st_gid));
        if owner != (stat.st_uid, stat.st_gid) {
            sys::chown(storage.file(), uid, gid)?;
            (stat.st_uid, stat.st_gid) = owner;
            self.stat = Some(stat);
        }
        self.set_changed(changed);
        Ok(())
    }
}
