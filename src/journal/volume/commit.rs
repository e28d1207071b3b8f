//! The two commit protocols, and the intent record that stands in for a commit on a full disk.

use super::{Front, Volume};
use crate::error::Result;
use crate::format::{Header, Intent, Tail};
use crate::journal::log::Log;
use crate::journal::overlay::Overlay;
use crate::journal::{Body, Draft, table};

/// A killed process leaves a write within one page of memory whole or not at all.
const ATOMIC_UNDER_KILL: u64 = 4096;

/// A draft that is in the storage, with no header that names it yet.
struct Staged {
    header: Header,
    /// The journal's, which replace live bytes.
    copies: Overlay,
    /// Where the bytes end that `header` names, and where all those end that were written.
    frontier: u64,
    end: u64,
}

impl Volume {
    /// Starts a transaction. To abandon it, drop the draft and call [`Self::drop_scratch`].
    pub fn begin(&mut self) -> Result<Draft> {
        self.prepare()?;
        // The commit's first sync puts this on the disk, before the header that outdates the size.
        self.marker.forget_size(&*self.body.storage)?;
        let in_place = self.copies_on_write() && self.front == Front::Header;
        if in_place && self.unsynced.header {
            self.barrier()?;
        }
        self.has_scratch = true;
        let body = Body::new(self.body.storage.clone(), self.body.end);
        let mut draft = if in_place {
            Draft::in_place(body, self.frontier)
        } else {
            Draft::new(body, self.frontier)
        };
        if self.is_blank() {
            // Whatever part of the first write a kill lets through must read as an empty file.
            draft.write(0, self.header.encode())?;
        }
        Ok(draft)
    }

    /// Starts a transaction in place past the plain file that the first commit replaces.
    pub fn begin_past_plain(&mut self) -> Draft {
        self.has_scratch = true;
        Draft::over_plain(Body::new(self.body.storage.clone(), self.body.end), self.frontier)
    }

    /// Makes `draft` the body and `header` its header, and drops the log. On an error the volume
    /// still shows the old state, though a crash may bring up either.
    pub fn commit(&mut self, mut draft: Draft, mut header: Header) -> Result<()> {
        (header.body_end, header.tail) = (draft.end(), Tail::None);
        let defers_copy = draft.is_in_place()
            && header.has_copy()
            && header.body_end < draft.committed_tail().end;
        if header.has_copy() && !defers_copy {
            draft.write(header.body_end, header.encode())?;
        }
        let released = draft.take_released();
        let staged = match defers_copy {
            true => self.switch_before_copy(draft, header),
            false => self.switch_with_copy(draft, header),
        }?;
        self.adopt(staged, defers_copy);
        // The change is safe now. If it cannot be applied yet, reads go through the journal.
        match self.complete_commit() {
            Ok(()) => released.punch(self.storage(), false),
            Err(error) => log::warn!("a committed change stays in the journal for now: {error}"),
        }
        if defers_copy {
            // It is written again before the scratch is dropped.
            _ = self.write_copy();
        }
        Ok(())
    }

    /// For a draft that holds the header's copy, as every one of the redo protocol does.
    fn switch_with_copy(&mut self, mut draft: Draft, header: Header) -> Result<Staged> {
        if draft.frontier() == 0 && draft.end() <= ATOMIC_UNDER_KILL {
            draft.write(0, header.encode())?;
            return self.stage(draft, header);
        }
        let staged = self.stage(draft, header)?;
        self.switch_header(staged)
    }

    /// For a copy-on-write draft whose header's copy belongs where the committed file still has bytes.
    fn switch_before_copy(&mut self, draft: Draft, header: Header) -> Result<Staged> {
        let staged = self.stage(draft, header)?;
        // Scratch is the sign that the copy may be missing.
        if self.storage().len()? <= staged.frontier {
            self.storage().set_len(staged.frontier + 1)?;
        }
        self.switch_header(staged)
    }

    /// Writes the draft, and the journal's table if it replaces live bytes.
    fn stage(&self, draft: Draft, mut header: Header) -> Result<Staged> {
        let (copies, end) = draft.stage()?;
        let mut frontier = header.stored_size();
        if !copies.is_empty() {
            let table = table::encode(&copies, &header, end)?;
            self.storage().write_at(end, &table)?;
            (header.tail, frontier) = (Tail::Journal { table: end }, end + table.len() as u64);
        }
        Ok(Staged { header, copies, frontier, end })
    }

    fn switch_header(&mut self, staged: Staged) -> Result<Staged> {
        self.barrier()?;
        self.needs_recovery = true;
        self.write_header(&staged.header)?;
        // Scratch tells whoever opens the file next that its header may not be on the disk.
        let past_all = staged.frontier.max(staged.end) + 1;
        self.barrier().inspect_err(|_| _ = self.storage().set_len(past_all))?;
        Ok(staged)
    }

    /// Takes `staged`, whose header is in place, for the committed state.
    fn adopt(&mut self, Staged { header, copies, frontier, end }: Staged, defers_copy: bool) {
        let may_have_more = self.copies_on_write()
            && self.storage().len().is_ok_and(|len| len > header.stored_size());
        self.has_scratch =
            end > header.stored_size() || !copies.is_empty() || may_have_more || defers_copy;
        self.unsynced.copy = defers_copy;
        self.unsynced.commits = self.unsynced.commits.saturating_add((!self.durable).into());
        self.preallocation_hint = self.log.as_ref().map_or(0, Log::preallocation_hint);
        (self.body.overlay, self.body.end) = (copies, header.body_end);
        (self.header, self.frontier, self.front, self.log) =
            (header, frontier, Front::Header, None);
    }

    /// Records `intent` in the mark, and then frees the chunks that `draft` would give up. `None` if
    /// it cannot be recorded. Otherwise it stands for the change, even if freeing fails.
    pub fn record_intent(&mut self, draft: Option<Draft>, intent: Intent) -> Option<Result<()>> {
        let released = draft.map(|mut draft| draft.take_released()).unwrap_or_default();
        // The log that the mark goes with has to be on the disk before it.
        self.sync(false).ok()?;
        self.marker.record_intent(&*self.body.storage, intent).ok()?;
        Some(self.sync(true).and_then(|()| {
            released.punch(self.storage(), true);
            // Some filesystems hand the space out only after their next commit.
            self.sync(true)
        }))
    }
}
