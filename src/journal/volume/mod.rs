//! The commit protocol.

mod recovery;
mod size_in_mark;

use std::sync::Arc;

pub(crate) use self::size_in_mark::Certainty;
use super::log::{Log, Record};
use super::{Body, Draft, table};
use crate::error::{Error, Result};
use crate::format::{Algorithm, Header, Intent, Mark, Tail};
use crate::storage::Storage;

/// A killed process leaves a write within one page of memory whole or not at all.
const ATOMIC_UNDER_KILL: u64 = 4096;

/// What the storage holds at offset zero.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Front {
    Header,
    /// Nothing: the storage is empty.
    Blank,
    /// A plain file of this length, which the first commit replaces.
    Plain(u64),
}

/// What the disk may lack of that which reads show.
#[derive(Default)]
struct Unsynced {
    /// The header, which was only read. What it calls free may be in use on the disk.
    header: bool,
    /// The header's copy, which layout 6 writes after the header if something was in its way. Until
    /// it is on the disk, scratch has to stay as the sign of that.
    copy: bool,
    /// The mark. The disk's may give the size, until a sync has covered the attributes.
    mark: bool,
    /// This many headers, which were committed with no sync since.
    commits: u32,
}

/// What is known of the mark.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MarkState {
    /// It may still be that of an interrupted change.
    Unchecked,
    /// It gives the size, and must stop doing so before the next commit.
    Sized,
    /// It says nothing that a commit would outdate.
    Bare,
}

/// The committed state of one backing file.
pub(crate) struct Volume {
    header: Header,
    /// Its overlay holds the copies of a journal that is committed but not applied.
    body: Body,
    log: Option<Log>,
    /// That of the last log.
    preallocation_hint: u64,
    front: Front,
    /// Where the committed bytes end, log and journal included.
    frontier: u64,
    /// Whether a power cut must leave the file whole. Until it must, the protocol runs without its
    /// syncs, which still protects against a killed process.
    durable: bool,
    /// The disk may hold another header than `header`, or an unapplied journal. Nothing past the
    /// frontier may be touched until [`Self::drop_scratch`] has dealt with that.
    needs_recovery: bool,
    /// The storage may be longer than the frontier.
    has_scratch: bool,
    mark: MarkState,
    unsynced: Unsynced,
    sync_failed: bool,
    /// The storage lacks some of what the header says it has, so the file may be read but not changed.
    is_cut_short: bool,
}

/// A volume, with what its tail held.
pub(crate) struct Recovered {
    pub volume: Volume,
    pub records: Vec<Record>,
    /// Set if committed changes in the tail are lost, so that the volume shows an older state.
    pub loss: Option<Error>,
}

impl Volume {
    fn new(storage: Arc<dyn Storage>, header: Header, front: Front, frontier: u64) -> Self {
        let was_read = front == Front::Header;
        Self {
            body: Body::new(storage, header.body_end),
            header,
            log: None,
            preallocation_hint: 0,
            front,
            frontier,
            durable: front != Front::Blank,
            needs_recovery: false,
            has_scratch: false,
            mark: if was_read { MarkState::Unchecked } else { MarkState::Bare },
            unsynced: Unsynced { header: was_read, mark: was_read, ..Unsynced::default() },
            sync_failed: false,
            is_cut_short: false,
        }
    }

    /// A new file in empty storage. Nothing is written until the first commit.
    pub fn blank(storage: Arc<dyn Storage>, header: Header) -> Self {
        Self::new(storage, header, Front::Blank, 0)
    }

    /// An empty volume whose first commit replaces the plain file of `len` bytes in `storage`.
    pub fn over_plain(storage: Arc<dyn Storage>, header: Header, len: u64) -> Self {
        let frontier = len.max(header.len());
        Self::new(storage, header, Front::Plain(len), frontier)
    }

    /// Opens a backing file of `len` bytes as a crash may have left it. Writes nothing.
    pub fn open(storage: Arc<dyn Storage>, header: Header, len: u64) -> Result<Recovered> {
        let stored_size = header.stored_size();
        let mut volume = Self::new(storage, header, Front::Header, stored_size);
        volume.has_scratch = len > stored_size;
        volume.needs_recovery = volume.has_scratch || volume.header.tail != Tail::None;
        volume.unsynced.copy = volume.needs_recovery && volume.copies_on_write();
        volume.is_cut_short = len < stored_size;
        let (mut records, mut loss) = (Vec::new(), None);
        match volume.header.tail {
            Tail::None => {}
            Tail::Log { nonce } => {
                let replay =
                    Log::new(volume.header.salt, nonce, stored_size).load(volume.storage(), len)?;
                loss = replay
                    .damaged
                    .then(|| Error::damaged("a synced record of the write log fails its checksum"));
                volume.frontier = replay.log.end();
                volume.log = Some(replay.log);
                records = replay.records;
            }
            Tail::Journal { table } => match table::load(volume.storage(), &volume.header, table) {
                Ok((copies, end)) => (volume.body.overlay, volume.frontier) = (copies, end),
                Err(error @ Error::Damaged(_)) => loss = Some(error),
                Err(error) => return Err(error),
            },
        }
        Ok(Recovered { volume, records, loss })
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    fn storage(&self) -> &dyn Storage {
        &*self.body.storage
    }

    fn copies_on_write(&self) -> bool {
        self.header.settings.algorithm() == Algorithm::Layered
    }

    pub fn is_blank(&self) -> bool {
        self.front == Front::Blank
    }

    pub fn is_durable(&self) -> bool {
        self.durable
    }

    /// From now on a power cut must leave the file whole, once what it holds has reached the disk.
    pub fn require_syncs(&mut self) {
        self.durable = !self.is_blank();
    }

    pub fn has_log(&self) -> bool {
        self.log.is_some()
    }

    /// Whether a record of this many `writes` and `bytes` keeps the log within `limit` bytes.
    pub fn can_log(&self, writes: usize, bytes: usize, limit: u64) -> bool {
        self.front == Front::Header && Log::has_room(self.log.as_ref(), writes, bytes, limit)
    }

    /// Whether the file has no tail.
    pub fn is_at_rest(&self) -> bool {
        !self.needs_recovery && !self.has_scratch && self.log.is_none()
    }

    /// Whether [`Self::drop_scratch`] has something to finish or undo, and may.
    pub fn is_interrupted(&self) -> bool {
        self.needs_recovery && !self.is_cut_short
    }

    pub fn sync_failed(&self) -> bool {
        self.sync_failed
    }

    /// Refuses all further changes, as after a failed sync.
    pub fn distrust(&mut self) {
        self.sync_failed = true;
    }

    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// Disregards what the file holds from logical offset `size` on. It then counts as cut short.
    pub fn end_at(&mut self, size: u64) {
        self.is_cut_short = true;
        self.header.logical_size = self.header.logical_size.min(size);
    }

    /// Whether the storage, which is `len` bytes long, still starts with this volume's header.
    pub fn is_current(&self, len: u64) -> Result<bool> {
        if self.front != Front::Header {
            return Ok(len == 0 || self.has_scratch);
        }
        let mut start = vec![0; len.min(self.header.len()) as usize];
        self.storage().read_at(0, &mut start)?;
        // An error may have left either of two headers, and the salt then has to do.
        let is_unsure = self.needs_recovery || self.is_cut_short();
        Ok(Header::decode(&start).is_ok_and(|stored| {
            stored == self.header || (is_unsure && stored.salt.0 == self.header.salt.0)
        }))
    }

    /// Allows changes to a file that is cut short, for a repair.
    pub fn overlook_cut(&mut self) {
        self.is_cut_short = false;
        (self.needs_recovery, self.has_scratch) = (true, true);
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.sync_failed {
            return Err(Error::SyncFailed);
        }
        if self.is_cut_short {
            Err(Error::damaged("the backing file is cut short"))
        } else {
            Ok(())
        }
    }

    /// Checks the copy of the header.
    pub fn verify_copy(&self) -> Result<()> {
        let expected = self.header.with_tail(Tail::None).encode();
        if self.header.has_copy()
            && !self.unsynced.copy
            && self.body.read_unchecked(self.header.body_end, expected.len())? != expected
        {
            return Err(Error::damaged("the copy of the header differs from the header"));
        }
        Ok(())
    }

    /// Makes everything committed or logged durable; with `all`, the file's attributes too.
    pub fn sync(&mut self, all: bool) -> Result<()> {
        if self.sync_failed {
            return Err(Error::SyncFailed);
        }
        let all = all || self.unsynced.mark;
        let result = if all { self.storage().sync_all() } else { self.storage().sync() };
        // After a failed sync Linux drops the unwritten pages' dirty state, and a second sync would
        // report success without writing them.
        self.sync_failed = result.is_err();
        result?;
        self.require_syncs();
        (self.unsynced.header, self.unsynced.mark, self.unsynced.commits) = (false, false, 0);
        if let Some(log) = &mut self.log {
            log.note_synced();
        }
        Ok(())
    }

    /// Keeps what follows from reaching the disk before what went before.
    fn barrier(&mut self) -> Result<()> {
        if self.durable { self.sync(false) } else { Ok(()) }
    }

    fn write_header(&self, header: &Header) -> Result<()> {
        Ok(self.storage().write_at(0, &header.encode())?)
    }

    /// Adds a record to the log. The caller has checked [`Self::can_log`].
    pub fn append(&mut self, record: &Record) -> Result<()> {
        self.check_writable()?;
        if self.log.is_none() || self.needs_recovery {
            self.prepare()?;
        }
        if self.log.is_none() {
            let nonce = fastrand::u64(..);
            let header = self.header.with_tail(Tail::Log { nonce });
            self.write_header(&header).inspect_err(|_| self.needs_recovery = true)?;
            self.log = Some(
                Log::new(header.salt, nonce, self.frontier).expecting(self.preallocation_hint),
            );
            self.header = header;
        }
        if let Some(log) = &mut self.log {
            self.has_scratch = true;
            log.append(&*self.body.storage, record)?;
            self.frontier = log.end();
        }
        Ok(())
    }

    /// Starts a transaction. To abandon it, drop the draft and call [`Self::drop_scratch`].
    pub fn begin(&mut self) -> Result<Draft> {
        self.prepare()?;
        self.unsize_mark()?;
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

    /// Frees the room of the chunks that `draft` would give up, and drops it. From then on `intent`
    /// stands for the change, even if this fails. `None` if it would free nothing, unless the change
    /// is to be made `regardless`.
    pub fn release_early(
        &mut self,
        draft: Option<Draft>,
        intent: Intent,
        regardless: bool,
    ) -> Option<Result<()>> {
        let released = draft.map(|mut draft| draft.take_released()).unwrap_or_default();
        // The log that the mark goes with has to be on the disk before it.
        if !(regardless || released.has_data())
            || self.sync(false).is_err()
            || Mark::Intent(intent).set(self.storage()).is_err()
        {
            return None;
        }
        Some(self.sync(true).and_then(|()| {
            released.punch(self.storage(), true);
            // Some filesystems hand the room out only after their next commit.
            self.sync(true)
        }))
    }

    /// A commit has outdated the mark, which has to go before the next.
    pub fn drop_mark(&mut self) {
        self.mark = MarkState::Unchecked;
        _ = self.recover();
    }

    /// Makes `draft` the body and `header` its header, and drops the log. On an error the volume
    /// still shows the old state, though a crash may bring up either.
    pub fn commit(&mut self, mut draft: Draft, mut header: Header) -> Result<()> {
        (header.body_end, header.tail) = (draft.end(), Tail::None);
        let in_place = draft.is_in_place();
        let defers_copy =
            in_place && header.has_copy() && header.body_end < draft.committed_tail().end;
        if header.has_copy() && !defers_copy {
            draft.write(header.body_end, header.encode())?;
        }
        let released = draft.take_released();
        let in_one_write = draft.frontier() == 0 && draft.end() <= ATOMIC_UNDER_KILL;
        if in_one_write {
            draft.write(0, header.encode())?;
        }
        let (copies, staged_end) = draft.stage()?;
        let mut frontier = header.stored_size();
        if !copies.is_empty() {
            let table = table::encode(&copies, &header, staged_end)?;
            self.storage().write_at(staged_end, &table)?;
            header.tail = Tail::Journal { table: staged_end };
            frontier = staged_end + table.len() as u64;
        }
        if defers_copy && self.storage().len()? <= frontier {
            self.storage().set_len(frontier + 1)?;
        }
        if !in_one_write {
            self.barrier()?;
            self.needs_recovery = true;
            self.write_header(&header)?;
            // Scratch tells whoever opens the file next that its header may not be on the disk.
            let past_all = frontier.max(staged_end) + 1;
            self.barrier().inspect_err(|_| _ = self.storage().set_len(past_all))?;
        }

        let may_have_more = self.copies_on_write()
            && self.storage().len().is_ok_and(|len| len > header.stored_size());
        self.has_scratch =
            staged_end > header.stored_size() || !copies.is_empty() || may_have_more || defers_copy;
        self.unsynced.copy = defers_copy;
        self.unsynced.commits = self.unsynced.commits.saturating_add((!self.durable).into());
        self.preallocation_hint = self.log.as_ref().map_or(0, Log::preallocation_hint);
        (self.body.overlay, self.body.end) = (copies, header.body_end);
        (self.header, self.frontier, self.front, self.log) =
            (header, frontier, Front::Header, None);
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
}
