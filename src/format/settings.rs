//! How a file is to be stored.

use std::fmt;
use std::str::FromStr;

use crate::codec::Codec;
use crate::error::{Error, Result};

/// The largest logical size, in every layout. With 4 KiB blocks, block numbers still fit 32 bits;
/// and an uncompressed file this large still fits ext4 beside its header and journal.
pub const MAX_FILE_SIZE: u64 = 15 << 40;

/// The unit of de-duplication and of packed clusters, and the smallest block.
pub(crate) const PAGE: usize = 4096;

/// The stretch after which the whole-file layout restarts its stream, and the largest block.
const STRETCH: u32 = 4 << 20;

/// A layout, as `--algorithm N[:FORCED]` and a name's prefix choose it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Algorithm {
    /// 0: a header and the raw bytes.
    Uncompressed,
    /// 1: one stream and no index.
    WholeFile,
    /// 2: an index, then the chunks with no gaps.
    Contiguous,
    /// 3: chunks that continue in fragments at the end of the file.
    Chained,
    /// 4: chunks in whole physical blocks, each with this many bytes of forced space.
    Padded(u16),
    /// 5: 4 KiB clusters, packed up to eight to a physical cluster.
    Packed,
    /// 6: copy on write, with overwritten pages as small chunks over the old ones.
    Layered,
}

impl Algorithm {
    /// The N of `algorithmN:`.
    pub fn number(self) -> u8 {
        match self {
            Self::Uncompressed => 0,
            Self::WholeFile => 1,
            Self::Contiguous => 2,
            Self::Chained => 3,
            Self::Padded(_) => 4,
            Self::Packed => 5,
            Self::Layered => 6,
        }
    }

    /// The layout's name in one word.
    pub fn name(self) -> &'static str {
        ["uncompressed", "whole-file", "contiguous", "chained", "padded", "packed", "layered"]
            [usize::from(self.number())]
    }

    /// The forced space in bytes; zero except in the padded layout.
    pub fn forced_space(self) -> u16 {
        if let Self::Padded(forced) = self { forced } else { 0 }
    }

    pub(crate) fn from_parts(number: u8, forced: u16) -> Option<Self> {
        use Algorithm::{Chained, Contiguous, Layered, Packed, Padded, Uncompressed, WholeFile};
        [Uncompressed, WholeFile, Contiguous, Chained, Padded(forced), Packed, Layered]
            .get(usize::from(number))
            .copied()
    }
}

impl FromStr for Algorithm {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (number, forced) = text.split_once(':').map_or((text, None), |(n, f)| (n, Some(f)));
        let algorithm =
            number.parse().ok().and_then(|number| Self::from_parts(number, 0)).ok_or_else(
                || Error::Invalid(format!("unknown algorithm {number:?}: choose 0 to 6")),
            )?;
        match (algorithm, forced) {
            (_, None) => Ok(algorithm),
            (Self::Padded(_), Some(forced)) => forced.parse().map(Self::Padded).map_err(|_| {
                Error::Invalid(format!("forced space {forced:?} is not a number from 0 to 65535"))
            }),
            (_, Some(_)) => Err(Error::Invalid("only algorithm 4 takes forced space".into())),
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.forced_space() {
            0 => write!(f, "{}", self.number()),
            forced => write!(f, "{}:{forced}", self.number()),
        }
    }
}

/// A file's layout, codec and block size, and whether it is de-duplicated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    algorithm: Algorithm,
    codec: Codec,
    block_size: u32,
    dedup: bool,
}

impl Settings {
    /// The default block size.
    pub const DEFAULT_BLOCK_SIZE: u32 = 64 << 10;

    /// Settings with the default block size and no de-duplication. Algorithm 0 ignores `codec`.
    pub fn new(algorithm: Algorithm, codec: Codec) -> Self {
        let codec = if algorithm == Algorithm::Uncompressed { Codec::None } else { codec };
        let block_size = Self::fixed_block_size(algorithm).unwrap_or(Self::DEFAULT_BLOCK_SIZE);
        Self { algorithm, codec, block_size, dedup: false }
    }

    /// The block size that an algorithm always uses, if it has one.
    pub(crate) fn fixed_block_size(algorithm: Algorithm) -> Option<u32> {
        match algorithm {
            Algorithm::WholeFile => Some(STRETCH),
            Algorithm::Packed => Some(PAGE as u32),
            _ => None,
        }
    }

    /// Chooses the block size: a power of two from 4 KiB to 4 MiB. Algorithms 1 and 5 keep theirs.
    pub fn with_block_size(self, bytes: u64) -> Result<Self> {
        if !bytes.is_power_of_two() || !(PAGE as u64..=STRETCH.into()).contains(&bytes) {
            return Err(Error::Invalid(format!(
                "block size {bytes} is not a power of two from 4K to 4M"
            )));
        }
        let block_size = Self::fixed_block_size(self.algorithm).unwrap_or(bytes as u32);
        Ok(Self { block_size, ..self })
    }

    /// Turns de-duplication on or off.
    pub fn with_dedup(self, dedup: bool) -> Self {
        Self { dedup, ..self }
    }

    /// The layout.
    pub fn algorithm(self) -> Algorithm {
        self.algorithm
    }

    /// The codec for new chunks.
    pub fn codec(self) -> Codec {
        self.codec
    }

    /// The size of a logical block in bytes.
    pub fn block_size(self) -> u32 {
        self.block_size
    }

    /// Whether repeated 4 KiB blocks are stored once.
    pub fn dedup(self) -> bool {
        self.dedup
    }
}

impl Default for Settings {
    /// What a name with no prefix gets: layered chunks and zstd.
    fn default() -> Self {
        Self::new(Algorithm::Layered, Codec::ZSTD)
    }
}
