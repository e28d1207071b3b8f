//! Keeping the size in the mark true, wherever the power is cut.

use super::{MarkState, Volume};
use crate::error::Result;
use crate::format::Mark;

/// What a power cut could leave of the header of a file that keeps its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Certainty {
    /// This one, or none.
    Certain,
    /// An earlier one too, of the commits that skipped their syncs.
    Overwritten,
    /// It was only read, and may be in the page cache alone.
    Unknown,
}

impl Volume {
    pub fn certainty(&self) -> Certainty {
        match self.unsynced.commits {
            _ if self.unsynced.header => Certainty::Unknown,
            0 | 1 => Certainty::Certain,
            _ => Certainty::Overwritten,
        }
    }

    /// The header that was read is one that this process has just committed.
    pub fn vouch_for_header(&mut self) {
        self.unsynced.header = false;
    }

    /// The mark has been given the size. From now on commits need their syncs.
    pub fn note_size_in_mark(&mut self) {
        if self.mark == MarkState::Bare {
            self.mark = MarkState::Sized;
        }
        self.require_syncs();
    }

    /// The commit's first sync puts this on the disk, before the header that outdates the size.
    pub(super) fn unsize_mark(&mut self) -> Result<()> {
        if self.mark != MarkState::Sized {
            return Ok(());
        }
        if let Some(Mark::Sized { since, .. }) = Mark::of(self.storage())? {
            self.unsynced.mark = true;
            Mark::backing(None, since).set(self.storage())?;
        }
        self.mark = MarkState::Bare;
        Ok(())
    }
}
