//! The log of small writes. It holds logical bytes, uncompressed, so that a `close` or an `fsync`
//! costs one append and no recompression.

use std::time::SystemTime;

use byteorder::{ByteOrder, LE};

use crate::error::Result;
use crate::format::{Checksum, MAX_FILE_SIZE, Salt};
use crate::storage::Storage;
use crate::sys::{join_time, split_time};

/// The limits on a log's length and number of writes, which bound a reader's memory and time.
const MAX_LEN: u64 = 16 << 20;
const MAX_WRITES: usize = 1 << 15;

const HEAD_LEN: usize = 36;
const WRITE_HEAD_LEN: usize = 12;
const ALIGN: usize = 8;
/// For records up to this size, log space is preallocated by writing zeros. Overwriting that space
/// leaves the underlying filesystem no metadata to commit at each sync.
const SMALL_RECORD: usize = 48 << 10;
const MIN_ZEROED: u64 = 64 << 10;

/// The writes of one `close` or `fsync`, and the state that they leave the file in.
pub(crate) struct Record {
    pub logical_size: u64,
    pub modified: SystemTime,
    writes: Vec<u8>,
}

impl Record {
    pub fn new(logical_size: u64, modified: SystemTime) -> Self {
        Self { logical_size, modified, writes: Vec::new() }
    }

    pub fn push(&mut self, logical: u64, data: &[u8]) {
        self.writes.extend_from_slice(&logical.to_le_bytes());
        self.writes.extend_from_slice(&(data.len() as u32).to_le_bytes());
        self.writes.extend_from_slice(data);
    }

    /// Each write's logical offset and bytes. Stops at the first malformed write.
    pub fn writes(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let mut rest = &self.writes[..];
        std::iter::from_fn(move || {
            let (head, after) = rest.split_at_checked(WRITE_HEAD_LEN)?;
            let (data, after) = after.split_at_checked(LE::read_u32(&head[8..]) as usize)?;
            rest = after;
            Some((LE::read_u64(head), data))
        })
    }

    fn is_well_formed(&self) -> bool {
        let inside = |&(logical, data): &(u64, &[u8])| {
            logical.saturating_add(data.len() as u64) <= self.logical_size
        };
        let parsed: usize =
            self.writes().filter(inside).map(|(_, data)| WRITE_HEAD_LEN + data.len()).sum();
        self.logical_size <= MAX_FILE_SIZE && parsed == self.writes.len()
    }
}

/// The place of a log in its backing file. Lengths count from `start`.
pub(super) struct Log {
    salt: Salt,
    nonce: u64,
    start: u64,
    len: u64,
    writes: usize,
    /// How many bytes of the log are known to be on the disk.
    synced: u64,
    /// The log's length including its preallocated zeros.
    allocated: u64,
    records: usize,
    /// The preallocation hint of the file's previous log.
    hint: u64,
    /// A log found after a crash takes no more records: valid records may follow a torn one, and a new
    /// record of the right length would make them part of the log again.
    sealed: bool,
}

/// What [`Log::load`] found.
pub(super) struct Replay {
    pub log: Log,
    pub records: Vec<Record>,
    /// Whether a record that had reached the disk no longer verifies.
    pub damaged: bool,
}

impl Log {
    pub fn new(salt: Salt, nonce: u64, start: u64) -> Self {
        Self {
            salt,
            nonce,
            start,
            len: 0,
            writes: 0,
            synced: 0,
            allocated: 0,
            records: 0,
            hint: 0,
            sealed: false,
        }
    }

    /// Sets how much to preallocate, from the previous log's [`Self::preallocation_hint`].
    pub fn expecting(self, preallocation_hint: u64) -> Self {
        Self { hint: if preallocation_hint >= MIN_ZEROED { preallocation_hint } else { 0 }, ..self }
    }

    /// How much the next log should preallocate: the bytes synced, or 0 if the average record was large.
    pub fn preallocation_hint(&self) -> u64 {
        if self.len <= (self.records * SMALL_RECORD) as u64 { self.synced } else { 0 }
    }

    /// Whether `log`, or a new one, stays within `limit` bytes with a record of this many `writes`
    /// and `bytes`.
    pub fn has_space(log: Option<&Self>, writes: usize, bytes: usize, limit: u64) -> bool {
        let (len, held, sealed) =
            log.map_or((0, 0, false), |log| (log.len, log.writes, log.sealed));
        let more = (HEAD_LEN + ALIGN + writes * WRITE_HEAD_LEN + bytes) as u64;
        !sealed && held + writes <= MAX_WRITES && len + more <= limit.min(MAX_LEN)
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn end(&self) -> u64 {
        self.start + self.len
    }

    pub fn note_synced(&mut self) {
        self.synced = self.len;
    }

    pub fn note_truncated(&mut self) {
        self.allocated = self.len;
    }

    fn head_checksum(&self, at: u64, head: &[u8]) -> Checksum {
        self.salt.sum(self.nonce, &at.to_le_bytes()).and(&head[..HEAD_LEN - 4])
    }

    pub fn append(&mut self, storage: &dyn Storage, record: &Record) -> Result<()> {
        let (seconds, nanos) = split_time(record.modified);
        let mut bytes = vec![0; HEAD_LEN];
        LE::write_u32(&mut bytes, record.writes.len() as u32);
        LE::write_u32(&mut bytes[4..], self.synced as u32);
        LE::write_u64(&mut bytes[8..], record.logical_size);
        LE::write_i64(&mut bytes[16..], seconds);
        LE::write_u32(&mut bytes[24..], nanos);
        LE::write_u32(&mut bytes[28..], Checksum::of(&record.writes).0);
        let checksum = self.head_checksum(self.len, &bytes);
        LE::write_u32(&mut bytes[32..], checksum.0);
        bytes.extend_from_slice(&record.writes);
        bytes.resize(bytes.len().next_multiple_of(ALIGN), 0);
        storage.write_at(self.end(), &bytes)?;
        self.len += bytes.len() as u64;
        self.writes += record.writes().count();
        self.records += 1;

        // A log that has been synced once belongs to a program that is likely to sync again.
        let expected = self.preallocation_hint().max(self.hint.saturating_sub(self.len));
        if self.len > self.allocated && expected > 0 {
            let most = if self.hint > self.len { 2 << 20 } else { 512 << 10 };
            let step = expected.clamp(MIN_ZEROED, most);
            if storage.write_at(self.end(), &vec![0; step as usize]).is_ok() {
                self.allocated = self.len + step;
            }
        }
        Ok(())
    }

    /// Reads the records of this log up to the first that does not verify.
    pub fn load(mut self, storage: &dyn Storage, storage_len: u64) -> Result<Replay> {
        let mut bytes = vec![0; storage_len.saturating_sub(self.start).min(MAX_LEN) as usize];
        if !bytes.is_empty() {
            storage.read_at(self.start, &mut bytes)?;
        }
        let mut records = Vec::new();
        while let Some(record) = self.record_at(&bytes, self.len as usize) {
            self.writes += record.writes().count();
            if self.writes > MAX_WRITES {
                break;
            }
            self.len += (HEAD_LEN + record.writes.len()).next_multiple_of(ALIGN) as u64;
            records.push(record);
        }
        // A power cut may have kept the last record but lost its zero padding.
        self.len = self.len.min(bytes.len() as u64);
        // A crash tears only unsynced records, and each record stores the log's synced length. So a
        // later record can prove that the bad one had been synced.
        let damaged = (self.len as usize..bytes.len())
            .step_by(ALIGN)
            .filter_map(|at| self.head_at(&bytes, at))
            .any(|head| u64::from(LE::read_u32(&head[4..])) > self.len);
        self.sealed = true;
        Ok(Replay { log: self, records, damaged })
    }

    fn head_at<'a>(&self, bytes: &'a [u8], at: usize) -> Option<&'a [u8]> {
        let head = bytes.get(at..at + HEAD_LEN)?;
        let possible = LE::read_u32(&head[4..]) as usize <= at && head != [0; HEAD_LEN];
        (possible && self.head_checksum(at as u64, head).matches(LE::read_u32(&head[32..])))
            .then_some(head)
    }

    fn record_at(&self, bytes: &[u8], at: usize) -> Option<Record> {
        let head = self.head_at(bytes, at)?;
        let writes = bytes[at + HEAD_LEN..].get(..LE::read_u32(head) as usize)?;
        let record = Record {
            logical_size: LE::read_u64(&head[8..]),
            modified: join_time(LE::read_i64(&head[16..]), LE::read_u32(&head[24..]))?,
            writes: writes.to_vec(),
        };
        (Checksum::of(writes).matches(LE::read_u32(&head[28..])) && record.is_well_formed())
            .then_some(record)
    }
}
