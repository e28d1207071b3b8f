//! The two commit protocols, and the intent record that replaces a commit on a full disk.

use super::{Front, Volume};
use crate::error::Result;
use crate::format::{Header, Intent, Tail};
use crate::journal::log::Log;
use crate::journal::overlay::Overlay;
use crate::journal::{Body, Draft, table};

/// A write within one page of memory is atomic even if the process is killed.
const ATOMIC_UNDER_KILL: u64 = 4096;

/// A draft that has been written to the storage, but whose header is not committed yet.
struct Staged {
    header: Header,
    /// The journal's copies, which will overwrite live bytes.
    copies: Overlay,
    /// `frontier` is the end of the bytes that `header` refers to, and `end` that of all that the draft
    /// wrote.
    frontier: u64,
    end: u64,
}

impl Volume {
    /// Starts a transaction. To abandon it, drop the draft and call [`Self::drop_scratch`].
    pub fn begin(&mut self) -> Result<Draft> {
        self.prepare()?;
        // Remove the size from the mark. The commit's first sync makes that durable before the new
        // header is written.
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
            // Start with an empty file's header, so that a kill during the first write leaves a valid,
            // empty file.
            draft.write(0, self.header.encode())?;
        }
        Ok(draft)
    }

    /// Starts a transaction in place past the plain file that the first commit replaces.
    pub fn begin_past_plain(&mut self) -> Draft {
        self.has_scratch = true;
        Draft::over_plain(Body::new(self.body.storage.clone(), self.body.end), self.frontier)
    }

    /// Makes `draft` the body and `header` its header, and drops the log. On an error the volume still
    /// shows the old state, though after a crash the file may have the old state or the new.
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
            // An error is harmless: the copy is written again before the scratch is dropped.
            _ = self.write_copy();
        }
        Ok(())
    }

    /// Commits a draft that includes the header's copy, as all drafts of the redo protocol do.
    fn switch_with_copy(&mut self, mut draft: Draft, header: Header) -> Result<Staged> {
        if draft.frontier() == 0 && draft.end() <= ATOMIC_UNDER_KILL {
            draft.write(0, header.encode())?;
            return self.stage(draft, header);
        }
        let staged = self.stage(draft, header)?;
        self.switch_header(staged)
    }

    /// Commits a copy-on-write draft without the header's copy, which would overwrite committed bytes.
    fn switch_before_copy(&mut self, draft: Draft, header: Header) -> Result<Staged> {
        let staged = self.stage(draft, header)?;
        // Leave at least one byte of scratch, which tells the next open that the header's copy may be
        // missing.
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

    /// Makes `staged`, whose header has been written, the volume's committed state.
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

    /// Records `intent` in the mark, and then punches out the data that `draft` releases. Returns
    /// `None` if the intent cannot be recorded. Otherwise the change has taken effect, even if freeing
    /// the space fails.
    pub fn record_intent(&mut self, draft: Option<Draft>, intent: Intent) -> Option<Result<()>> {
        let released = draft.map(|mut draft| draft.take_released()).unwrap_or_default();
        // The log must reach the disk before the intent record, which builds on it.
        self.sync(false).ok()?;
        self.marker.record_intent(&*self.body.storage, intent).ok()?;
        Some(self.sync(true).and_then(|()| {
            released.punch(self.storage(), true);
            // Some filesystems reuse freed space only after their next commit.
            self.sync(true)
        }))
    }
}
