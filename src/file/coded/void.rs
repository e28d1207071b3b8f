//! Punching and cutting on a disk that has no room for the commit.
//!
//! The mark needs no block of its own, so it records the change. The chunks are then punched out,
//! and the commit uses their room.

use std::ops::Range;

use super::Coded;
use super::commit::Plan;
use crate::error::{Error, Result};
use crate::file::cache::Epoch;
use crate::format::Void;

impl Coded {
    pub fn has_void(&self) -> bool {
        self.void.is_some()
    }

    pub(super) fn void_blocks(&self) -> Range<u64> {
        self.void.map_or(0..0, |Void { blocks: [start, end], .. }| start..end)
    }

    /// Takes up what the mark records, once the log has been replayed.
    pub fn recover_void(&mut self) -> Result<()> {
        if let Some(void) = Void::of(&*self.storage, self.volume.header())? {
            self.enter_void(void);
        }
        Ok(())
    }

    fn enter_void(&mut self, void: Void) {
        (self.void, self.epoch) = (Some(void), Epoch::new());
        (self.size, self.saved_size) = (void.size, void.size);
        self.dirty.remove(self.void_blocks());
    }

    /// Commits a punch or cut that only the mark records.
    pub(super) fn close_void(&mut self) -> Result<()> {
        if self.has_void() { self.commit(Plan::everything(self.size)) } else { Ok(()) }
    }

    /// `plan`, with the change that only the mark records.
    pub(super) fn with_void(&self, plan: Plan) -> Plan {
        let Some(Void { size, .. }) = self.void else { return plan };
        let last = size / self.block_size() as u64;
        let cut = (self.len_within(last, size) > 0
            && self.len_within(last, size) < self.stored_len(last))
        .then_some(last);
        Plan { holes: self.void_blocks(), cut, ..plan }
    }

    /// Commits a plan that makes holes, on a full disk too.
    pub(super) fn commit_freeing(&mut self, plan: Plan) -> Result<()> {
        let (holes, size) = (plan.holes.clone(), plan.size);
        let full = match self.commit(plan) {
            Err(error) if error.is_disk_full() => error,
            other => return other,
        };
        let header = Void::fingerprint(self.volume.header());
        // Bytes that are in memory only are no part of the size that a crash leaves.
        let void =
            Void { blocks: [holes.start, holes.end], size: size.min(self.saved_size), header };
        let draft = self.open_layout().and_then(|mut layout| {
            let mut draft = self.volume.begin()?;
            layout.discard(&mut draft, holes).map(|()| draft)
        });
        let released = draft.ok().and_then(|draft| self.volume.release_early(draft, void));
        if released.is_some() {
            self.enter_void(void);
            self.size = size;
        }
        _ = self.volume.tidy();
        self.restore_modified();
        released.unwrap_or(Err(full))?;
        // It is safe as it is, and whatever comes next tries again.
        match self.close_void() {
            Err(Error::Io(_)) if !self.volume.sync_failed() => Ok(()),
            other => other,
        }
    }
}
