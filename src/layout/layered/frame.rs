//! The head that goes before a chunk. It identifies the chunk, so a repair can rebuild a lost index entry.

use byteorder::{ByteOrder, LE};
use bytes::Bytes;

use super::leaf::Entry;
use crate::codec::CodecId;
use crate::error::{Error, Result};
use crate::format::{Checksum, PAGE, Salt, stored_codec};
use crate::layout::Chunk;

pub(super) const HEAD_LEN: usize = 26;
const TAG: u8 = 0xC6;

#[derive(Clone, Copy, Debug)]
pub(in crate::layout) struct Head {
    pub page: u64,
    pub pages: u16,
    /// Of two chunks that cover a page, the newer has the higher generation.
    pub generation: u32,
    pub codec: u8,
    pub checksum: u32,
    stored_len: usize,
    pub plain_len: usize,
    data_checksum: u32,
}

impl Head {
    /// The head for `chunk`, and its checksum.
    pub fn encode(
        salt: Salt,
        page: u64,
        pages: u16,
        generation: u32,
        chunk: &Chunk,
    ) -> (Vec<u8>, u32) {
        let mut bytes = vec![0; HEAD_LEN];
        (bytes[0], bytes[1]) = (TAG, chunk.codec as u8);
        LE::write_u32(&mut bytes[2..], page as u32);
        LE::write_u16(&mut bytes[6..], pages);
        LE::write_u24(&mut bytes[8..], chunk.data.len() as u32);
        LE::write_u24(&mut bytes[11..], chunk.plain_len as u32);
        LE::write_u32(&mut bytes[14..], generation);
        LE::write_u32(&mut bytes[18..], Checksum::of(&chunk.data).0);
        let checksum = salt.sum(page, &bytes[..22]).0;
        LE::write_u32(&mut bytes[22..], checksum);
        (bytes, checksum)
    }

    /// The salt under which `bytes` would start with a head, if they have a head's shape.
    pub fn salt_of(bytes: &[u8]) -> Option<Salt> {
        let bytes =
            bytes.get(..HEAD_LEN).filter(|it| it[0] == TAG && CodecId::from_u8(it[1]).is_some())?;
        Some(Salt::solve(
            LE::read_u32(&bytes[2..]).into(),
            &bytes[..22],
            LE::read_u32(&bytes[22..]),
        ))
    }

    /// The head that `bytes` start with, if it verifies.
    pub fn parse(salt: Salt, bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..HEAD_LEN).filter(|bytes| bytes[0] == TAG)?;
        let head = Self {
            codec: bytes[1],
            page: LE::read_u32(&bytes[2..]).into(),
            pages: LE::read_u16(&bytes[6..]),
            stored_len: LE::read_u24(&bytes[8..]) as usize,
            plain_len: LE::read_u24(&bytes[11..]) as usize,
            generation: LE::read_u32(&bytes[14..]),
            data_checksum: LE::read_u32(&bytes[18..]),
            checksum: LE::read_u32(&bytes[22..]),
        };
        let is_sound = head.stored_len <= head.plain_len
            && head.plain_len <= usize::from(head.pages) * PAGE
            && salt.sum(head.page, &bytes[..22]).matches(head.checksum);
        is_sound.then_some(head)
    }

    pub fn frame_len(&self) -> usize {
        HEAD_LEN + self.stored_len
    }

    /// The verified chunk out of `frame`, which starts with this head.
    pub fn chunk(&self, frame: Bytes) -> Result<Chunk> {
        let data = frame.get(HEAD_LEN..self.frame_len());
        if !data.is_some_and(|data| Checksum::of(data).matches(self.data_checksum)) {
            return Err(Error::damaged("a chunk fails its checksum"));
        }
        let codec = stored_codec(self.codec)?;
        Ok(Chunk::coded(codec, self.plain_len, frame.slice(HEAD_LEN..self.frame_len())))
    }
}

/// Verifies that `frame` is the one that `entry` points to and starts at `page`, and returns its chunk.
pub(super) fn open(salt: Salt, page: u64, entry: &Entry, frame: Bytes) -> Result<Chunk> {
    let is_meant = |head: &Head| {
        (head.page, head.pages) == (page, entry.pages)
            && Checksum(head.checksum).matches(entry.checksum)
    };
    let head = Head::parse(salt, &frame).filter(is_meant);
    let head = head.ok_or_else(|| Error::damaged("a chunk's head fails its checksum"))?;
    Ok(Chunk { has_gap: entry.has_gap, ..head.chunk(frame)? })
}
