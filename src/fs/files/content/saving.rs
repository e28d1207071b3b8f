//! Saving what an open file has accepted: trying again while that may help, and giving up.

use std::time::Duration;

use rustix::io::Errno;

use super::{Content, Save};
use crate::error::Result;
use crate::fs::disks::free_blocks;
use crate::fs::files::health::{Cause, Event, Health};

/// On a disk that has gained no space, a stalled file is tried this often. A quota may have risen.
const RETRY_EVERY: Duration = Duration::from_secs(1);

impl Content {
    /// Saves all that was accepted. It also fails if something was lost earlier.
    pub fn save(&mut self, how: Save) -> Result<()> {
        self.save_what_can_be(how)?;
        Ok(self.health.check_nothing_lost()?)
    }

    /// Like [`Self::save`] for a program, which has had the kernel send all its writes.
    pub fn save_for_program(&mut self, how: Save) -> Result<()> {
        self.save(how)?;
        self.skipped_from = None;
        Ok(())
    }

    fn awaits_first_write(&self) -> bool {
        self.backing.has_writers
            && self.health == Health::Sound
            && self.size() == 0
            && !self.has_unsaved()
    }

    /// Writes the held data to the backing file in order of offset, so that no gap is ever stored.
    fn store_held(&mut self) -> Result<()> {
        while let Some((offset, data)) = self.held.first().map(|(at, data)| (at, data.to_vec())) {
            if let Ok(false) = self.store(offset, &data) {
                return Ok(self.health.check_accepting()?);
            }
            self.held.remove(offset..offset + data.len() as u64);
        }
        Ok(())
    }

    fn save_what_can_be(&mut self, how: Save) -> Result<()> {
        if let Err(frozen) = self.backing.check_unfrozen() {
            return match how {
                _ if self.has_unsaved() => Err(frozen),
                Save::Flush => Ok(()),
                Save::Sync => self.backing.shared.disks.sync(),
            };
        }
        self.store_held()?;
        let _paying = self.backing.account.paying();
        // If the log has no space for the mtime now, the next save stores it.
        if let Some(time) = self.held_time.take() {
            _ = self.set_modified(time);
        }
        let write = match how {
            Save::Flush if self.file().is_none() || !self.backing.is_writable() => return Ok(()),
            // The header of an empty file can wait for the bytes that a shell's `>` is about to send.
            Save::Flush if self.awaits_first_write() => return Ok(()),
            // Syncing a file that a crash interrupted finishes that work, which takes writing.
            _ => !self.load()?.is_at_rest(),
        };
        let saved = self
            .past_damage(write, |file| if how == Save::Sync { file.sync() } else { file.flush() });
        match &saved {
            Err(error) if self.has_unsaved() && !self.may_pass(error) => {
                self.lose("save", self.size(), error)
            }
            Err(error) => self.stall(error),
            Ok(()) if self.health != Health::Sound => _ = self.get_ready(),
            Ok(()) => {}
        }
        saved
    }

    /// Finds out whether new writes could be stored, once the old ones are.
    fn get_ready(&mut self) -> Result<()> {
        let ready = self.with_file(true, |file, _| file.check_writable());
        match &ready {
            Ok(()) => self.note(Event::Cleared),
            Err(error) => self.stall(error),
        }
        ready
    }

    /// Whether a retry is due, as the last was long ago or space has been freed since. If so, records it.
    fn begin_retry(&mut self) -> bool {
        let clock = self.backing.shared.clock();
        let free = self.backing.storage().map_or(0, |storage| free_blocks(storage.file()));
        let is_due = self
            .last_retry
            .is_none_or(|(then, had)| clock.since(then) >= RETRY_EVERY || free > had);
        // Keep the lowest free count, so that space which is used up and freed again counts as a gain.
        let (then, had) = self.last_retry.filter(|_| !is_due).unwrap_or((clock.now(), free));
        self.last_retry = Some((then, had.min(free)));
        is_due
    }

    /// Fails unless a new write may be accepted.
    pub fn admit(&mut self) -> Result<()> {
        match self.health {
            Health::Stalled(_) if self.has_unsaved() => self.retry()?,
            Health::Sound | Health::Stalled(_) => self.get_ready()?,
            Health::Failed(_) | Health::Stale => {}
        }
        Ok(self.health.check_accepting()?)
    }

    /// Saves what is unsaved, unless that has just failed and nothing has changed since.
    pub fn retry(&mut self) -> Result<()> {
        if self.health == Health::Sound || self.begin_retry() {
            let saved = self.save_what_can_be(Save::Flush);
            if saved.is_err_and(|error| !self.may_pass(&error)) && !self.backing.has_writers {
                self.give_up()?;
            }
        }
        Ok(self.health.check_accepting()?)
    }

    /// When the last writer has closed it, this clears a stall, or retires a file that has lost writes.
    pub(in crate::fs::files) fn note_no_writers(&mut self) {
        match self.health {
            _ if self.has_unsaved() => {}
            Health::Failed(_) => self.note(Event::Diverged),
            _ => self.note(Event::Cleared),
        }
        if self.health == Health::Sound {
            self.backing.summarize();
        }
    }

    /// Drops what cannot be saved. The kernel's writes arrive in any order, so some that lie past a lost one
    /// may be stored. Truncating them away leaves the file short rather than with a gap of zeros.
    pub fn give_up(&mut self) -> Result<()> {
        if !self.has_unsaved() {
            return Ok(());
        }
        log::error!("{:?} has lost its last writes", self.backing.path());
        let cause = self.health.check_accepting().err().filter(|cause| *cause != Cause::Frozen);
        self.note(Event::Lost(cause.unwrap_or(Cause::Os(Errno::IO))));
        let gap = self.skipped_from.and_then(|from| {
            let in_memory = self.file().and_then(|file| file.first_unsaved(from));
            in_memory.into_iter().chain(self.held.first_from(from)).min()
        });
        self.drop_held();
        let cut = self.backing.with_file(true, |file, _| {
            file.reload()?;
            gap.filter(|&gap| gap < file.size()).map_or(Ok(()), |gap| file.cut_regardless(gap))
        });
        if let Err(error) = &cut {
            log::error!("{:?} may have zeros in place of them: {error}", self.backing.path());
        }
        self.backing.detach();
        self.note(Event::Diverged);
        cut
    }
}
