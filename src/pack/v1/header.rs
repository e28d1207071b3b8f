//! The header and the index of a pack. Both stand at its start, and again at its end.

use bytes::{Buf, BufMut};

use crate::error::{Error, Result};
use crate::format::{Checksum, Member, PACK_ID_BITS, SECTOR};

/// Close enough to a backing file's magic number that the guards for plain files that resemble a
/// backing file also cover those that resemble a pack.
pub(super) const MAGIC: [u8; 8] = *b"\x89PLEATPK";
const VERSION: u8 = 1;
pub(super) const HEADER_LEN: usize = 48;
const ENTRY_LEN: usize = 8;
/// The most logical bytes in a pack, and in its table of names.
pub(crate) const MAX_DATA: u64 = 4 << 20;
pub(super) const CHUNK_BITS: std::ops::RangeInclusive<u8> = 15..=20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub chunk_bits: u8,
    pub id: u64,
    /// The secret of the members' tags.
    pub key: u64,
    /// Higher than that of any earlier pack of the directory.
    pub generation: u32,
    pub data_len: u32,
    pub table_len: u32,
    pub index_checksum: u32,
}

/// One stored chunk. The last is the table of names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub len: u32,
    pub codec: u8,
    pub checksum: u32,
}

impl Header {
    pub fn encode(self) -> Vec<u8> {
        let mut rest = vec![VERSION, self.chunk_bits, 0, 0];
        rest.put_u64_le(self.id);
        rest.put_u64_le(self.key);
        for field in [self.generation, self.data_len, self.table_len, self.index_checksum] {
            rest.put_u32_le(field);
        }
        [&MAGIC[..], &Checksum::of(&rest).0.to_le_bytes(), &rest].concat()
    }

    pub fn decode(bytes: &[u8; HEADER_LEN]) -> Result<Self> {
        let damaged = || Error::damaged("the header of its pack fails its checks");
        let mut rest = bytes.strip_prefix(&MAGIC).ok_or_else(damaged)?;
        let checksum = rest.get_u32_le();
        if !Checksum::of(rest).matches(checksum) {
            return Err(damaged());
        }
        let (version, chunk_bits, flags) = (rest.get_u8(), rest.get_u8(), rest.get_u16_le());
        if (version, flags) != (VERSION, 0) {
            return Err(Error::Newer(format!("pack version {version} with flags {flags}")));
        }
        let (id, key) = (rest.get_u64_le(), rest.get_u64_le());
        let [generation, data_len, table_len, index_checksum] = [(); 4].map(|()| rest.get_u32_le());
        let is_sound = CHUNK_BITS.contains(&chunk_bits)
            && id >> PACK_ID_BITS == 0
            && u64::from(data_len.max(table_len)) <= MAX_DATA;
        let header = Self { chunk_bits, id, key, generation, data_len, table_len, index_checksum };
        is_sound.then_some(header).ok_or_else(damaged)
    }

    pub fn chunk_len(self) -> u64 {
        1 << self.chunk_bits
    }

    /// How many chunks the data has.
    pub fn chunks(self) -> usize {
        u64::from(self.data_len).div_ceil(self.chunk_len()) as usize
    }

    pub fn index_len(self) -> usize {
        (self.chunks() + 1) * ENTRY_LEN
    }

    pub fn checksum(self, chunk: usize, stored: &[u8]) -> Checksum {
        Checksum::of([self.id, chunk as u64].map(u64::to_le_bytes).as_flattened()).and(stored)
    }

    /// The member at `offset` of a pack whose chunks take `stored` bytes.
    pub fn member(self, offset: u64, size: u64, stored: u64) -> Member {
        let secret = [self.key, self.id, offset, size].map(u64::to_le_bytes);
        let tag = (&blake3::hash(secret.as_flattened()).as_bytes()[..]).get_u32_le();
        let share = size * stored / u64::from(self.data_len).max(1);
        let sectors = ((share + SECTOR / 2) / SECTOR).clamp(1, 1 << 10) as u16;
        Member { pack: self.id, offset, size, sectors, tag, is_pooled: false }
    }
}

pub(super) fn decode_index(header: Header, bytes: &[u8]) -> Result<Vec<Entry>> {
    let decode = |mut entry: &[u8]| Entry {
        len: entry.get_uint_le(3) as u32,
        codec: entry.get_u8(),
        checksum: entry.get_u32_le(),
    };
    let entries: Vec<Entry> = bytes.chunks_exact(ENTRY_LEN).map(decode).collect();
    let is_sound = Checksum::of(bytes).matches(header.index_checksum)
        && entries.iter().all(|entry| u64::from(entry.len) <= MAX_DATA);
    is_sound
        .then_some(entries)
        .ok_or_else(|| Error::damaged("the index of its pack fails its checks"))
}
