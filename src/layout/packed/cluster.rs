//! One physical cluster: a head and 8 KiB.
//!
//! With 4 KiB, text that LZW does not halve would save next to nothing. The pages are compressed together,
//! which is slower than one by one and about a sixth smaller.

use byteorder::{ByteOrder, LE};

use crate::codec::{self, Codec, CodecId};
use crate::error::{Error, Result};
use crate::format::{PAGE, Salt, stored_codec};

pub(super) const SLOTS: usize = 8;
/// The state byte, the slots present, the codec, the coded length and the head's checksum.
pub(super) const HEAD_LEN: usize = 9;
/// Two pages: with only one, data that does not shrink by half would save nothing at all.
const CAPACITY: usize = 2 * PAGE;
pub(super) const CLUSTER_LEN: usize = HEAD_LEN + CAPACITY;

/// Virtual clusters compressed together, in slot order.
pub(super) struct Stream {
    codec: CodecId,
    data: Vec<u8>,
}

impl Stream {
    /// Compresses whole pages, if they fit one cluster that way.
    pub fn fit(codec: Codec, pages: &[u8]) -> Option<Self> {
        let mut data = Vec::new();
        let codec = codec::compress(codec, pages, &mut data);
        (data.len() <= CAPACITY).then_some(Self { codec, data })
    }

    pub fn len(&self) -> usize {
        self.data.len()
    }

    /// The bytes of cluster `number`, with its pages in the slots `used`.
    pub fn to_cluster(&self, salt: Salt, number: u64, used: u8) -> Vec<u8> {
        let head =
            Head { used, present: used, codec: self.codec as u8, coded_len: self.data.len() };
        let mut bytes = head.encode(salt, number);
        bytes.extend_from_slice(&self.data);
        bytes.resize(CLUSTER_LEN, 0);
        bytes
    }
}

/// The bytes of an uncompressed cluster: a state byte of zero, `content`, and zero padding.
pub(super) fn uncompressed(content: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; CLUSTER_LEN];
    bytes[1..][..content.len()].copy_from_slice(content);
    bytes
}

/// The start of a compressed cluster.
#[derive(Clone, Copy)]
pub(super) struct Head {
    /// The state: a flag for each slot in use.
    pub used: u8,
    /// The slots whose pages are in the stream. A freed slot's page stays until the cluster is recompressed.
    pub present: u8,
    codec: u8,
    coded_len: usize,
}

impl Head {
    pub fn encode(self, salt: Salt, number: u64) -> Vec<u8> {
        let mut bytes = vec![self.used, self.present, self.codec];
        bytes.extend_from_slice(&(self.coded_len as u16).to_le_bytes());
        bytes.extend_from_slice(&salt.sum(number, &bytes).0.to_le_bytes());
        bytes
    }

    pub fn parse(salt: Salt, number: u64, bytes: &[u8]) -> Result<Self> {
        let head = Self {
            used: bytes[0],
            present: bytes[1],
            codec: bytes[2],
            coded_len: LE::read_u16(&bytes[3..]).into(),
        };
        let sound = head.used != 0
            && head.used & !head.present == 0
            && head.coded_len <= CAPACITY
            && salt.sum(number, &bytes[..5]).matches(LE::read_u32(&bytes[5..]));
        if sound { Ok(head) } else { Err(Error::damaged("a cluster's head fails its checksum")) }
    }

    pub fn codec(self) -> Result<CodecId> {
        stored_codec(self.codec)
    }

    pub fn page_count(self) -> usize {
        self.present.count_ones() as usize
    }

    /// Which of the stream's pages is that of `slot`.
    pub fn page_index(self, slot: usize) -> Result<usize> {
        if self.used & 1 << slot == 0 {
            return Err(Error::damaged("a pointer leads to an empty slot"));
        }
        Ok((self.present & ((1 << slot) - 1)).count_ones() as usize)
    }

    /// The pages of `cluster`, which starts with this head.
    pub fn pages(self, cluster: &[u8]) -> Result<Vec<u8>> {
        let mut pages = vec![0; self.page_count() * PAGE];
        codec::decompress(self.codec()?, &cluster[HEAD_LEN..][..self.coded_len], &mut pages)
            .map_err(|error| Error::damaged(format!("a cluster does not decode: {error}")))?;
        Ok(pages)
    }
}

/// Splits `pages` into runs that each fill one cluster. A run with no stream is one raw page.
pub(super) fn pack(codec: Codec, mut pages: &[u8]) -> Vec<(usize, Option<Stream>)> {
    let mut runs = Vec::new();
    // Neighbours compress alike, so the last run's length is the best first guess.
    let mut guess = 4;
    while !pages.is_empty() {
        let most = (pages.len() / PAGE).min(SLOTS);
        let fit = |count: usize| Stream::fit(codec, &pages[..count * PAGE]);
        let mut count = guess.min(most);
        let mut best = fit(count);
        if best.is_some() {
            let may_grow = |count: usize, stream: &Stream| {
                count < most && stream.len() * (2 * count + 1) <= CAPACITY * 2 * count
            };
            while let Some(longer) =
                best.as_ref().filter(|best| may_grow(count, best)).and_then(|_| fit(count + 1))
            {
                (count, best) = (count + 1, Some(longer));
            }
        }
        while best.is_none() && count > 1 {
            count -= 1;
            best = fit(count);
        }
        pages = &pages[count * PAGE..];
        runs.push((count, best.filter(|stream| count > 1 || stream.codec != CodecId::Raw)));
        guess = count;
    }
    runs
}
