//! The committed state of a backing file, its log, and its syncs.

mod commit;
mod recovery;

use std::sync::Arc;

use super::log::{Log, Record};
use super::{Body, table};
use crate::error::{Error, Result};
use crate::format::{Header, Marker, Tail};
use crate::storage::Storage;

/// How a commit keeps the old state whole until the header switches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    /// Bytes that replace live ones are staged in the tail, and copied into place after the header switches.
    Redo,
    /// The layout writes only where the committed file has nothing.
    CopyOnWrite,
}

/// Which header a power cut could leave on the disk, if the file keeps its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Certainty {
    /// The current header, or none.
    Certain,
    /// Possibly an earlier header, because several commits skipped their syncs.
    Overwritten,
    /// The header was read but not synced, and may exist only in the page cache.
    Unknown,
}

/// What the storage holds at offset zero.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Front {
    Header,
    /// Nothing: the storage is empty.
    Blank,
    /// A plain file of this length, which the first commit replaces.
    Plain(u64),
}

/// What reads already show but may not be on the disk yet.
#[derive(Default)]
struct Unsynced {
    /// The header, which was read but not synced. Space that it treats as free may be in use under the
    /// header on the disk.
    header: bool,
    /// The header's copy, which a copy-on-write commit writes after the header if committed bytes were
    /// in its place. Until the copy is on the disk, the scratch must stay, to signal that it may be
    /// missing.
    copy: bool,
    /// How many headers have been committed since the last sync.
    commits: u32,
}

/// The committed state of one backing file.
pub(crate) struct Volume {
    header: Header,
    /// Its overlay holds the copies of a journal that is committed but not applied.
    body: Body,
    log: Option<Log>,
    /// How much the next log should preallocate, going by the last one.
    preallocation_hint: u64,
    front: Front,
    /// Where the committed bytes end, log and journal included.
    frontier: u64,
    /// Whether the file must stay consistent across a power cut. While false, commits skip their syncs,
    /// which is still safe against a killed process.
    durable: bool,
    /// The disk may hold another header than `header`, or an unapplied journal. Nothing past the
    /// frontier may be touched until [`Self::drop_scratch`] has dealt with that.
    needs_recovery: bool,
    /// The storage may be longer than the frontier.
    has_scratch: bool,
    pub marker: Marker,
    protocol: Protocol,
    unsynced: Unsynced,
    sync_failed: bool,
    /// The backing file is shorter than its header says, so it may be read but not changed.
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
    fn new(
        storage: Arc<dyn Storage>,
        header: Header,
        (protocol, marker): (Protocol, Marker),
        front: Front,
        frontier: u64,
    ) -> Self {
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
            marker,
            protocol,
            unsynced: Unsynced { header: was_read, ..Unsynced::default() },
            sync_failed: false,
            is_cut_short: false,
        }
    }

    /// A new file in empty storage. Nothing is written until the first commit.
    pub fn blank(
        storage: Arc<dyn Storage>,
        header: Header,
        protocol: Protocol,
        marker: Marker,
    ) -> Self {
        Self::new(storage, header, (protocol, marker), Front::Blank, 0)
    }

    /// An empty volume whose first commit replaces the plain file of `len` bytes in `storage`.
    pub fn over_plain(
        storage: Arc<dyn Storage>,
        header: Header,
        protocol: Protocol,
        len: u64,
    ) -> Self {
        let frontier = len.max(header.len());
        let mut marker = Marker::default();
        marker.set_durable(true);
        Self::new(storage, header, (protocol, marker), Front::Plain(len), frontier)
    }

    /// Opens a backing file of `len` bytes as a crash may have left it. Writes nothing.
    pub fn open(
        storage: Arc<dyn Storage>,
        header: Header,
        protocol: Protocol,
        marker: Marker,
        len: u64,
    ) -> Result<Recovered> {
        let stored_size = header.stored_size();
        let mut volume = Self::new(storage, header, (protocol, marker), Front::Header, stored_size);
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
        self.protocol == Protocol::CopyOnWrite
    }

    pub fn is_blank(&self) -> bool {
        self.front == Front::Blank
    }

    pub fn is_durable(&self) -> bool {
        self.durable
    }

    /// Makes later commits use their syncs, so that the file survives a power cut once its current
    /// content is on the disk.
    pub fn require_syncs(&mut self) {
        self.durable = !self.is_blank();
    }

    pub fn certainty(&self) -> Certainty {
        match self.unsynced.commits {
            _ if self.unsynced.header => Certainty::Unknown,
            0 | 1 => Certainty::Certain,
            _ => Certainty::Overwritten,
        }
    }

    /// Declares that this process has just committed the header that was read, so it needs no extra sync.
    pub fn vouch_for_header(&mut self) {
        self.unsynced.header = false;
    }

    pub fn has_log(&self) -> bool {
        self.log.is_some()
    }

    pub fn log_len(&self) -> u64 {
        self.log.as_ref().map_or(0, Log::len)
    }

    /// Whether a record of this many `writes` and `bytes` keeps the log within `limit` bytes.
    pub fn can_log(&self, writes: usize, bytes: usize, limit: u64) -> bool {
        self.front == Front::Header && Log::has_space(self.log.as_ref(), writes, bytes, limit)
    }

    /// Whether the file has no tail.
    pub fn is_at_rest(&self) -> bool {
        !self.needs_recovery && !self.has_scratch && self.log.is_none()
    }

    /// Whether [`Self::drop_scratch`] has an interrupted change to finish or undo. False for a
    /// truncated backing file, which must not be changed.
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

    /// Ignores the file's content from logical offset `size` on. The backing file then counts as truncated.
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
        // After an error the storage may hold the old header or the new, so a matching salt is enough.
        let is_unsure = self.needs_recovery || self.is_cut_short();
        Ok(Header::decode(&start).is_ok_and(|stored| {
            stored == self.header || (is_unsure && stored.salt.0 == self.header.salt.0)
        }))
    }

    /// Allows changes to a truncated backing file, for a repair.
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
        let all = all || !self.marker.is_durable();
        let result = if all { self.storage().sync_all() } else { self.storage().sync() };
        // After a failed sync Linux drops the unwritten pages' dirty state, and a second sync would
        // report success without writing them.
        self.sync_failed = result.is_err();
        result?;
        self.require_syncs();
        self.marker.set_durable(true);
        (self.unsynced.header, self.unsynced.commits) = (false, 0);
        if let Some(log) = &mut self.log {
            log.note_synced();
        }
        Ok(())
    }

    /// Keeps later writes from reaching the disk before earlier ones. Does nothing unless `durable` is set.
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
}
