//! A logical block in its coded form.

use std::cell::RefCell;

use bytes::Bytes;

use crate::codec::{self, Codec, CodecId};
use crate::error::{Error, Result};
use crate::format::PAGE;

/// A coded block. It stands for `plain_len` bytes; the rest of the block is zeros, so a file can
/// be extended without touching its last chunk.
#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    pub codec: CodecId,
    pub plain_len: usize,
    pub data: Bytes,
    /// The chunk was assembled from several chunks for a read, and is raw whatever the file's codec.
    pub is_composed: bool,
    /// The chunk is known to contain a whole page of zeros.
    pub has_gap: bool,
}

thread_local! {
    /// A reused output buffer. Codecs reserve space for their worst case, which chunks waiting in
    /// memory should not keep.
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Chunk {
    /// Codes a block. One that is all zeros needs no chunk.
    pub fn encode(codec: Codec, block: &[u8]) -> Option<Self> {
        let plain = without_trailing_zeros(block);
        (!plain.is_empty()).then(|| {
            if codec == Codec::None {
                return Self::raw(plain.to_vec());
            }
            SCRATCH.with_borrow_mut(|scratch| {
                scratch.clear();
                let codec = codec::compress(codec, plain, scratch);
                let chunk = Self::coded(codec, plain.len(), Bytes::copy_from_slice(scratch));
                Self { has_gap: has_gap(plain), ..chunk }
            })
        })
    }

    pub fn raw(plain: impl Into<Bytes>) -> Self {
        let mut data: Bytes = plain.into();
        data.truncate(without_trailing_zeros(&data).len());
        Self { has_gap: has_gap(&data), ..Self::coded(CodecId::Raw, data.len(), data) }
    }

    pub(super) fn coded(codec: CodecId, plain_len: usize, data: Bytes) -> Self {
        Self { codec, plain_len, data, is_composed: false, has_gap: false }
    }

    pub(super) fn composed(plain: Vec<u8>) -> Self {
        Self { is_composed: true, ..Self::raw(plain) }
    }

    /// Fills `out` with the block.
    pub fn decode_into(&self, out: &mut [u8]) -> Result<()> {
        let (plain, zeros) = out
            .split_at_mut_checked(self.plain_len)
            .ok_or_else(|| Error::damaged("a chunk is longer than its block"))?;
        zeros.fill(0);
        codec::decompress(self.codec, &self.data, plain).map_err(|error| {
            Error::damaged(format!("a {} chunk does not decode: {error}", self.codec.name()))
        })
    }

    /// The block, without the zeros that end it.
    pub fn decode(&self) -> Result<Bytes> {
        if self.codec == CodecId::Raw {
            return Ok(self.data.clone());
        }
        let mut plain = vec![0; self.plain_len];
        self.decode_into(&mut plain)?;
        Ok(plain.into())
    }
}

fn has_gap(plain: &[u8]) -> bool {
    plain.chunks(PAGE).any(|page| without_trailing_zeros(page).is_empty())
}

pub(super) fn without_trailing_zeros(bytes: &[u8]) -> &[u8] {
    const STEP: usize = 64;
    let zero_steps = bytes.rchunks_exact(STEP).take_while(|step| **step == [0; STEP]).count();
    let bytes = &bytes[..bytes.len() - zero_steps * STEP];
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}
