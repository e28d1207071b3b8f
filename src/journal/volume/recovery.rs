//! Bringing a backing file to rest: after a commit, and after whatever has interrupted one.

use super::{Front, Volume};
use crate::error::Result;
use crate::format::Tail;
use crate::journal::overlay::Overlay;
use crate::journal::table;
use crate::storage::{disk_holds, write_again};

impl Volume {
    /// Finishes or undoes whatever a crash or an error interrupted, and drops scratch bytes.
    pub fn drop_scratch(&mut self) -> Result<()> {
        self.recover()?;
        if self.unsynced.copy {
            // Most of the scratch goes first, in case the disk is full.
            self.storage().set_len(self.frontier + 1)?;
            if let Some(log) = &mut self.log {
                log.note_stale_merged();
            }
            self.write_copy()?;
            self.barrier()?;
            self.unsynced.copy = false;
        }
        self.cut_scratch()
    }

    pub(super) fn write_copy(&self) -> Result<()> {
        if self.header.has_copy() {
            self.storage()
                .write_at(self.header.body_end, &self.header.with_tail(Tail::None).encode())?;
        }
        Ok(())
    }

    /// Gets ready for a change. Copying on write may leave scratch, which it has no need to find zeroed.
    pub(super) fn prepare(&mut self) -> Result<()> {
        if self.copies_on_write() && self.front == Front::Header {
            self.recover()
        } else {
            self.drop_scratch()
        }
    }

    /// Sees to it that the disk has the header, and applies its journal.
    pub fn recover(&mut self) -> Result<()> {
        self.check_writable()?;
        if self.needs_recovery && self.front == Front::Header {
            // What we read may be in the page cache only, and after a failed sync not even dirty.
            let written = self.write_header(&self.header).and_then(|()| {
                let log = self.log.as_ref().map(|log| self.header.stored_size()..log.end());
                log.map_or(Ok(()), |log| Ok(write_again(self.storage(), log)?))
            });
            match written {
                Err(error) if error.is_disk_full() && !self.is_on_disk()? => return Err(error),
                Err(error) if !error.is_disk_full() => return Err(error),
                _ => {}
            }
            self.barrier()?;
        }
        // A later header could come to match the fingerprint.
        if self.marker.is_outdated(&self.header) {
            self.sync(false)?;
            self.marker.set_backing(&*self.body.storage)?;
            self.sync(true)?;
        }
        self.apply_journal()
    }

    /// On a full copy-on-write filesystem nothing can be written again until the scratch is cut off.
    /// This finds out by reading whether the disk has the header and the log.
    fn is_on_disk(&mut self) -> Result<bool> {
        self.sync(false)?;
        let (header, log) = (self.header.encode(), self.header.stored_size()..self.frontier);
        let mut logged = vec![0; if self.has_log() { log.end - log.start } else { 0 } as usize];
        self.storage().read_at(log.start, &mut logged)?;
        Ok(disk_holds(self.storage(), 0, &header)?
            && disk_holds(self.storage(), log.start, &logged)?)
    }

    /// Cuts off the scratch of a draft that was dropped, unless a header may name it.
    pub fn abandon(&mut self) {
        if !self.needs_recovery && !self.sync_failed && self.complete_commit().is_ok() {
            // btrfs keeps a whole extent of the scratch for as long as the last block is part of it.
            _ = self
                .storage()
                .len()
                .and_then(|len| write_again(self.storage(), len.saturating_sub(1)..len));
        }
    }

    /// With the header on the disk: applies its journal, if it has one, and cuts the scratch off.
    pub(super) fn complete_commit(&mut self) -> Result<()> {
        self.apply_journal()?;
        if self.unsynced.copy { Ok(()) } else { self.cut_scratch() }
    }

    fn apply_journal(&mut self) -> Result<()> {
        if let Tail::Journal { table } = self.header.tail {
            table::apply(self.storage(), &self.header, table, &self.body.overlay)?;
            self.barrier()?;
            let at_rest = self.header.with_tail(Tail::None);
            self.write_header(&at_rest)?;
            self.barrier()?;
            self.frontier = at_rest.stored_size();
            self.header = at_rest;
            self.body.overlay = Overlay::default();
        }
        self.needs_recovery = false;
        Ok(())
    }

    fn cut_scratch(&mut self) -> Result<()> {
        if self.has_scratch {
            self.storage().set_len(if let Front::Plain(len) = self.front {
                len
            } else {
                self.frontier
            })?;
            self.has_scratch = false;
            if let Some(log) = &mut self.log {
                log.note_stale_merged();
            }
        }
        Ok(())
    }
}
