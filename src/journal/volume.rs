//! The commit protocol.

use std::sync::Arc;

use super::log::{Log, Record};
use super::overlay::Overlay;
use super::{Body, Draft, table};
use crate::error::{Error, Result};
use crate::format::{Header, Mark, Tail};
use crate::storage::{Storage, disk_holds, write_again};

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

/// The committed state of one backing file.
pub(crate) struct Volume {
    header: Header,
    /// Its overlay holds the copies of a journal that is committed but not applied.
    body: Body,
    log: Option<Log>,
    front: Front,
    /// Where the committed bytes end, log and journal included.
    frontier: u64,
    /// Whether a power cut must leave the file whole. Until it must, the protocol runs without its
    /// syncs, which still protects against a killed process.
    durable: bool,
    /// The disk may hold another header than `header`, or an unapplied journal. Nothing past the
    /// frontier may be touched until [`Self::tidy`] has dealt with that.
    unsettled: bool,
    /// The storage may be longer than the frontier.
    has_scratch: bool,
    /// The mark may still be that of an interrupted conversion.
    mark_unchecked: bool,
    sync_failed: bool,
    /// Why the file may be read but not changed.
    defect: Option<&'static str>,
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
        Self {
            body: Body::new(storage, header.body_end),
            header,
            log: None,
            front,
            frontier,
            durable: front != Front::Blank,
            unsettled: false,
            has_scratch: false,
            mark_unchecked: front == Front::Header,
            sync_failed: false,
            defect: None,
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
        volume.unsettled = volume.has_scratch || volume.header.tail != Tail::None;
        volume.defect = (len < stored_size).then_some("the backing file is cut short");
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

    pub fn is_blank(&self) -> bool {
        self.front == Front::Blank
    }

    pub fn is_durable(&self) -> bool {
        self.durable
    }

    /// From now on a power cut must leave the file whole, once what it holds has reached the disk.
    pub fn protect(&mut self) {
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
        !self.unsettled && !self.has_scratch && self.log.is_none()
    }

    /// Whether [`Self::tidy`] has something to finish or undo, and may.
    pub fn is_interrupted(&self) -> bool {
        self.unsettled && self.defect.is_none()
    }

    pub fn sync_failed(&self) -> bool {
        self.sync_failed
    }

    /// Refuses all further changes, as after a failed sync.
    pub fn distrust(&mut self) {
        self.sync_failed = true;
    }

    pub fn is_cut_short(&self) -> bool {
        self.defect.is_some()
    }

    /// Disregards what a file that is cut short holds from logical offset `size` on.
    pub fn end_at(&mut self, size: u64) {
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
        let is_unsure = self.unsettled || self.is_cut_short();
        Ok(Header::decode(&start).is_ok_and(|stored| {
            stored == self.header || (is_unsure && stored.salt.0 == self.header.salt.0)
        }))
    }

    /// Allows changes to a file that is cut short, for a repair.
    pub fn overlook_defect(&mut self) {
        self.defect = None;
        (self.unsettled, self.has_scratch) = (true, true);
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.sync_failed {
            return Err(Error::SyncFailed);
        }
        self.defect.map_or(Ok(()), |defect| Err(Error::damaged(defect)))
    }

    /// Checks the copy of the header.
    pub fn verify_copy(&self) -> Result<()> {
        let expected = self.header.with_tail(Tail::None).encode();
        if self.header.has_copy()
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
        let result = if all { self.storage().sync_all() } else { self.storage().sync() };
        // After a failed sync Linux drops the unwritten pages' dirty state, and a second sync would
        // report success without writing them.
        self.sync_failed = result.is_err();
        result?;
        self.protect();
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

    /// Finishes or undoes whatever a crash or an error interrupted, and drops scratch bytes.
    pub fn tidy(&mut self) -> Result<()> {
        self.check_writable()?;
        if self.unsettled && self.front == Front::Header {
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
        if self.mark_unchecked {
            // A later header could come to match the fingerprint, and pass for the plain file.
            if let Some(Mark::Converting { .. }) = Mark::of(self.storage())? {
                self.sync(false)?;
                Mark::Backing.set(self.storage())?;
                self.sync(true)?;
            }
            self.mark_unchecked = false;
        }
        self.finish()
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
        if !self.unsettled && !self.sync_failed && self.finish().is_ok() {
            // btrfs keeps a whole extent of the scratch for as long as the last block is part of it.
            _ = self
                .storage()
                .len()
                .and_then(|len| write_again(self.storage(), len.saturating_sub(1)..len));
        }
    }

    /// With the header on the disk: applies its journal, if it has one, and cuts the scratch off.
    fn finish(&mut self) -> Result<()> {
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
        self.unsettled = false;
        if self.has_scratch {
            self.storage().set_len(if let Front::Plain(len) = self.front {
                len
            } else {
                self.frontier
            })?;
            self.has_scratch = false;
            if let Some(log) = &mut self.log {
                log.note_trimmed();
            }
        }
        Ok(())
    }

    /// Adds a record to the log. The caller has checked [`Self::can_log`].
    pub fn append(&mut self, record: &Record) -> Result<()> {
        self.check_writable()?;
        if self.log.is_none() || self.unsettled {
            self.tidy()?;
        }
        if self.log.is_none() {
            let nonce = fastrand::u64(..);
            let header = self.header.with_tail(Tail::Log { nonce });
            self.write_header(&header).inspect_err(|_| self.unsettled = true)?;
            self.log = Some(Log::new(header.salt, nonce, self.frontier));
            self.header = header;
        }
        if let Some(log) = &mut self.log {
            self.has_scratch = true;
            log.append(&*self.body.storage, record)?;
            self.frontier = log.end();
        }
        Ok(())
    }

    /// Starts a transaction. To abandon it, drop the draft and call [`Self::tidy`].
    pub fn begin(&mut self) -> Result<Draft> {
        self.tidy()?;
        self.has_scratch = true;
        let mut draft =
            Draft::new(Body::new(self.body.storage.clone(), self.body.end), self.frontier);
        if self.is_blank() {
            // Whatever part of the first write a kill lets through must read as an empty file.
            draft.write(0, self.header.encode())?;
        }
        Ok(draft)
    }

    /// Makes `draft` the body and `header` its header, and drops the log. On an error the volume
    /// still shows the old state, though a crash may bring up either.
    pub fn commit(&mut self, mut draft: Draft, mut header: Header) -> Result<()> {
        (header.body_end, header.tail) = (draft.end(), Tail::None);
        if header.has_copy() {
            draft.write(header.body_end, header.encode())?;
        }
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
        if !in_one_write {
            self.barrier()?;
            self.unsettled = true;
            self.write_header(&header)?;
            // Scratch tells whoever opens the file next that its header may not be on the disk.
            let past_all = frontier.max(staged_end) + 1;
            self.barrier().inspect_err(|_| _ = self.storage().set_len(past_all))?;
        }

        self.has_scratch = staged_end > header.stored_size() || !copies.is_empty();
        (self.body.overlay, self.body.end) = (copies, header.body_end);
        (self.header, self.frontier, self.front, self.log) =
            (header, frontier, Front::Header, None);
        // The change is safe now. If it cannot be applied yet, reads go through the journal.
        if let Err(error) = self.finish() {
            log::warn!("a committed change stays in the journal for now: {error}");
        }
        Ok(())
    }
}
