//! The head that goes before a chunk in layouts 1 to 4. Head and chunk together are a frame.

use byteorder::{ByteOrder, LE};
use bytes::Bytes;

use super::{Chunk, Geometry};
use crate::codec::CodecId;
use crate::error::{Error, Result};
use crate::format::{Checksum, Salt, stored_codec};

pub(super) const HEAD_LEN: usize = 20;
/// A fixed byte, so that a search for heads need not checksum every position.
const TAG: u8 = 0xC5;

#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    pub block: u64,
    stored_len: usize,
    pub plain_len: usize,
    codec: u8,
    data_checksum: u32,
    /// Covers the fields above, and through `data_checksum` the chunk. The index repeats it, which
    /// exposes a stale frame.
    pub checksum: u32,
}

impl Head {
    /// The head for `chunk`, and its bytes.
    pub fn new(geometry: Geometry, block: u64, chunk: &Chunk) -> (Self, Vec<u8>) {
        let mut head = Self {
            block,
            stored_len: chunk.data.len(),
            plain_len: chunk.plain_len,
            codec: chunk.codec as u8,
            data_checksum: Checksum::of(&chunk.data).0,
            checksum: 0,
        };
        let mut bytes = vec![0; HEAD_LEN];
        (bytes[0], bytes[1]) = (TAG, head.codec);
        LE::write_u32(&mut bytes[2..], block as u32);
        LE::write_u24(&mut bytes[6..], head.stored_len as u32);
        LE::write_u24(&mut bytes[9..], head.plain_len as u32);
        LE::write_u32(&mut bytes[12..], head.data_checksum);
        head.checksum = geometry.salt.sum(block, &bytes[..16]).0;
        LE::write_u32(&mut bytes[16..], head.checksum);
        (head, bytes)
    }

    /// The salt under which `bytes` would start with a head, if they have a head's shape.
    pub fn salt_of(bytes: &[u8]) -> Option<Salt> {
        let bytes =
            bytes.get(..HEAD_LEN).filter(|it| it[0] == TAG && CodecId::from_u8(it[1]).is_some())?;
        Some(Salt::solve(
            LE::read_u32(&bytes[2..]).into(),
            &bytes[..16],
            LE::read_u32(&bytes[16..]),
        ))
    }

    /// The head that `bytes` start with, if it verifies.
    pub fn parse(geometry: Geometry, bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..HEAD_LEN).filter(|bytes| bytes[0] == TAG)?;
        let head = Self {
            block: LE::read_u32(&bytes[2..]).into(),
            stored_len: LE::read_u24(&bytes[6..]) as usize,
            plain_len: LE::read_u24(&bytes[9..]) as usize,
            codec: bytes[1],
            data_checksum: LE::read_u32(&bytes[12..]),
            checksum: LE::read_u32(&bytes[16..]),
        };
        let sound = head.stored_len <= head.plain_len
            && head.plain_len <= geometry.block_size
            && geometry.salt.sum(head.block, &bytes[..16]).matches(head.checksum);
        sound.then_some(head)
    }

    /// Like [`Self::parse`], but fails unless the head is for `block` and has the index entry's `checksum`.
    pub fn expect(geometry: Geometry, bytes: &[u8], block: u64, checksum: u32) -> Result<Self> {
        Self::parse(geometry, bytes)
            .filter(|head| head.block == block && Checksum(head.checksum).matches(checksum))
            .ok_or_else(|| Error::damaged("a chunk's head fails its checksum"))
    }

    pub fn frame_len(&self) -> usize {
        HEAD_LEN + self.stored_len
    }

    pub fn codec(&self) -> Result<CodecId> {
        stored_codec(self.codec)
    }

    /// The verified chunk out of `frame`, which starts with this head.
    pub fn chunk(&self, frame: Vec<u8>) -> Result<Chunk> {
        let data = frame.get(HEAD_LEN..self.frame_len());
        if !data.is_some_and(|data| Checksum::of(data).matches(self.data_checksum)) {
            return Err(Error::damaged("a chunk fails its checksum"));
        }
        let data = Bytes::from(frame).slice(HEAD_LEN..self.frame_len());
        Ok(Chunk::coded(self.codec()?, self.plain_len, data))
    }
}
