//! Removing a backing file's journal and scratch: after a commit, and after a crash or an error during one.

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
            // Truncate all but one byte of the scratch first, in case the disk is full.
            self.storage().set_len(self.frontier + 1)?;
            if let Some(log) = &mut self.log {
                log.note_truncated();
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

    /// Gets ready for a change. A copy-on-write layout can keep the scratch, since it does not rely on
    /// the space past the frontier being zeros.
    pub(super) fn prepare(&mut self) -> Result<()> {
        if self.copies_on_write() && self.front == Front::Header {
            self.recover()
        } else {
            self.drop_scratch()
        }
    }

    /// Makes sure that the header is on the disk, and applies its journal.
    pub fn recover(&mut self) -> Result<()> {
        self.check_writable()?;
        if self.needs_recovery && self.front == Front::Header {
            // Rewrite the header and the log: they may be only in the page cache, and after a failed
            // sync not even marked dirty.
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
        // Reset an outdated mark now, or a later header could match the fingerprint in its intent record.
        if self.marker.is_outdated(&self.header) {
            self.sync(false)?;
            self.marker.set_backing(&*self.body.storage)?;
            self.sync(true)?;
        }
        self.apply_journal()
    }

    /// Checks by reading whether the header and the log are on the disk. On a full copy-on-write
    /// filesystem they cannot be rewritten until the scratch is truncated.
    fn is_on_disk(&mut self) -> Result<bool> {
        self.sync(false)?;
        let (header, log) = (self.header.encode(), self.header.stored_size()..self.frontier);
        let mut logged = vec![0; if self.has_log() { log.end - log.start } else { 0 } as usize];
        self.storage().read_at(log.start, &mut logged)?;
        Ok(disk_holds(self.storage(), 0, &header)?
            && disk_holds(self.storage(), log.start, &logged)?)
    }

    /// Truncates the scratch of a dropped draft, unless a header on the disk may refer to it.
    pub fn abandon(&mut self) {
        if !self.needs_recovery && !self.sync_failed && self.complete_commit().is_ok() {
            // Rewrite the last block: btrfs keeps the scratch's whole extent while that block is part of it.
            _ = self
                .storage()
                .len()
                .and_then(|len| write_again(self.storage(), len.saturating_sub(1)..len));
        }
    }

    /// Applies the header's journal, if it has one, and truncates the scratch. The header must be on
    /// the disk.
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
                log.note_truncated();
            }
        }
        Ok(())
    }
}
