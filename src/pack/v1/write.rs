//! Making samples of the format, for tests.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bytes::{Buf, BufMut};
use rustix::rand::{GetRandomFlags, getrandom};

use super::header::{CHUNK_BITS, Entry, Header, MAX_DATA};
use crate::codec::{Codec, compress};
use crate::error::{Error, Result};
use crate::format::{Checksum, MAX_MEMBER, Member, PACK_ID_BITS};

/// If a directory's packs hold at most this much data, they stay decoded in the cache while its
/// files are read in any order.
const STAYS_DECODED: u64 = 8 << 20;
/// In a larger directory, each read decodes the bytes of about this many members.
const MEMBERS_IN_CHUNK: u64 = 16;

#[derive(Default)]
pub(crate) struct PackWriter {
    data: Vec<u8>,
    table: Vec<u8>,
    sizes: Vec<u64>,
}

impl PackWriter {
    pub fn add(&mut self, name: &OsStr, bytes: &[u8]) -> Result<()> {
        let longest = (self.data.len() + bytes.len()).max(self.table.len() + name.len() + 5);
        if bytes.len() as u64 > MAX_MEMBER || longest as u64 > MAX_DATA {
            return Err(Error::Invalid("it does not fit the pack".into()));
        }
        self.data.extend_from_slice(bytes);
        self.sizes.push(bytes.len() as u64);
        self.table.put_u32_le(bytes.len() as u32);
        self.table.extend_from_slice(name.as_bytes());
        self.table.push(0);
        Ok(())
    }

    fn chunk_bits(&self, in_directory: u64) -> u8 {
        let mean = (self.data.len() / self.sizes.len().max(1)) as u64;
        let wanted = if in_directory <= STAYS_DECODED { u64::MAX } else { MEMBERS_IN_CHUNK * mean };
        (wanted.max(1).ilog2() as u8).clamp(*CHUNK_BITS.start(), *CHUNK_BITS.end())
    }

    /// The pack's bytes, and its members in the order in which they were added. All packs of its directory
    /// together hold `in_directory` logical bytes. `go_on` runs before each chunk, and cancels with an error.
    pub fn finish(
        self,
        codec: Codec,
        generation: u32,
        in_directory: u64,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<(Vec<u8>, Vec<Member>)> {
        let mut random = [0; 16];
        getrandom(&mut random, GetRandomFlags::empty())?;
        let mut random = &random[..];
        let mut header = Header {
            chunk_bits: self.chunk_bits(in_directory),
            id: random.get_u64() >> (u64::BITS - PACK_ID_BITS),
            key: random.get_u64(),
            generation,
            data_len: self.data.len() as u32,
            table_len: self.table.len() as u32,
            index_checksum: 0,
        };
        let (mut stored, mut entries) = (Vec::new(), Vec::new());
        for chunk in self.data.chunks(header.chunk_len() as usize).chain([&self.table[..]]) {
            go_on()?;
            let start = stored.len();
            let codec = compress(codec, chunk, &mut stored) as u8;
            let checksum = header.checksum(entries.len(), &stored[start..]).0;
            entries.push(Entry { len: (stored.len() - start) as u32, codec, checksum });
        }
        let index = encode_index(&entries);
        header.index_checksum = Checksum::of(&index).0;
        let mut offset = 0;
        let members = self.sizes.iter().map(|&size| {
            offset += size;
            header.member(offset - size, size, stored.len() as u64)
        });
        let (members, head) = (members.collect(), header.encode());
        Ok(([&head[..], &index, &stored, &index, &head].concat(), members))
    }
}

fn encode_index(entries: &[Entry]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for entry in entries {
        bytes.put_uint_le(entry.len.into(), 3);
        bytes.put_u8(entry.codec);
        bytes.put_u32_le(entry.checksum);
    }
    bytes
}
