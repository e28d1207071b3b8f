//! The header: the one place whose change commits anything. It lies in the first sector, which the
//! disk writes whole or not at all.

use byteorder::{ByteOrder, LE};

use super::{Algorithm, Checksum, MAX_FILE_SIZE, Salt, Settings};
use crate::codec::{Codec, CodecId};
use crate::error::{Error, Result};

pub(super) const MAGIC: [u8; 8] = *b"\x89PLEAT\r\n";
const FORMAT_VERSION: u8 = 1;
pub(crate) const SECTOR: u64 = 512;

const FIXED_LEN: usize = 52;
const FEATURE_DEDUP: u16 = 1;
/// Index entries keep stored offsets in six bytes.
const MAX_STORED: u64 = 1 << 47;

/// What follows the file's at-rest bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tail {
    /// Nothing that matters.
    None,
    /// A log of small writes, whose checksums are seeded with this number.
    Log { nonce: u64 },
    /// A committed journal that may not be applied yet, with its table at this offset.
    Journal { table: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub settings: Settings,
    pub salt: Salt,
    pub logical_size: u64,
    /// Where the layout's bytes end.
    pub body_end: u64,
    pub tail: Tail,
    /// The layout's own fields. All zeros describe an empty file.
    pub root: Vec<u8>,
}

impl Header {
    pub fn empty(settings: Settings, root_len: usize) -> Self {
        Self {
            settings,
            salt: Salt::random(),
            logical_size: 0,
            body_end: (FIXED_LEN + root_len) as u64,
            tail: Tail::None,
            root: vec![0; root_len],
        }
    }

    /// The header's length, which is where the body starts.
    pub fn len(&self) -> u64 {
        (FIXED_LEN + self.root.len()) as u64
    }

    /// Whether a copy of the header follows the body. It would be no use in the same sector.
    pub fn has_copy(&self) -> bool {
        self.body_end > SECTOR
    }

    /// The length of the backing file at rest.
    pub fn stored_size(&self) -> u64 {
        self.body_end + if self.has_copy() { self.len() } else { 0 }
    }

    pub fn with_tail(&self, tail: Tail) -> Self {
        Self { tail, ..self.clone() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let settings = self.settings;
        let (state, tail) = match self.tail {
            Tail::None => (0, 0),
            Tail::Log { nonce } => (1, nonce),
            Tail::Journal { table } => (2, table),
        };
        let mut bytes = vec![0; FIXED_LEN];
        bytes[..8].copy_from_slice(&MAGIC);
        bytes[12] = FORMAT_VERSION;
        bytes[13] = self.root.len() as u8;
        LE::write_u16(&mut bytes[14..], if settings.dedup() { FEATURE_DEDUP } else { 0 });
        bytes[16] = settings.algorithm().number();
        bytes[17] = settings.codec().id() as u8;
        bytes[18] = settings.codec().level();
        bytes[19] = settings.block_size().ilog2() as u8;
        LE::write_u16(&mut bytes[20..], settings.algorithm().forced_space());
        bytes[22] = state;
        LE::write_u32(&mut bytes[24..], self.salt.0);
        LE::write_u64(&mut bytes[28..], self.logical_size);
        LE::write_u64(&mut bytes[36..], self.body_end);
        LE::write_u64(&mut bytes[44..], tail);
        bytes.extend_from_slice(&self.root);
        let checksum = Checksum::of(&bytes[12..]);
        LE::write_u32(&mut bytes[8..], checksum.0);
        bytes
    }

    /// The header that `bytes` start with, if there is one. Cheap enough to try at every offset.
    pub fn find(bytes: &[u8]) -> Option<Self> {
        bytes.starts_with(&MAGIC).then(|| Self::decode(bytes).ok())?
    }

    /// Parses the header that `bytes` start with.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let bytes = bytes
            .get(13)
            .and_then(|&root_len| bytes.get(..FIXED_LEN + usize::from(root_len)))
            .ok_or_else(|| Error::damaged("the header is cut short"))?;
        if bytes[..8] != MAGIC {
            return Err(Error::damaged("the header's magic number is missing"));
        }
        if !Checksum::of(&bytes[12..]).matches(LE::read_u32(&bytes[8..])) {
            return Err(Error::damaged("the header fails its checksum"));
        }
        if bytes[12] != FORMAT_VERSION {
            return Err(Error::Newer(format!("format version {}", bytes[12])));
        }
        let tail = LE::read_u64(&bytes[44..]);
        let header = Self {
            settings: decode_settings(bytes)?,
            salt: Salt(LE::read_u32(&bytes[24..])),
            logical_size: LE::read_u64(&bytes[28..]),
            body_end: LE::read_u64(&bytes[36..]),
            tail: match bytes[22] {
                0 => Tail::None,
                1 => Tail::Log { nonce: tail },
                2 => Tail::Journal { table: tail },
                state => return Err(Error::Newer(format!("tail state {state}"))),
            },
            root: bytes[FIXED_LEN..].to_vec(),
        };
        let plausible = header.logical_size <= MAX_FILE_SIZE
            && (header.len()..MAX_STORED).contains(&header.body_end)
            && !matches!(header.tail, Tail::Journal { table } if table >= MAX_STORED);
        if !plausible {
            return Err(Error::damaged("the header gives an impossible size"));
        }
        Ok(header)
    }
}

fn decode_settings(bytes: &[u8]) -> Result<Settings> {
    let features = LE::read_u16(&bytes[14..]);
    let unknown = features & !FEATURE_DEDUP;
    if unknown != 0 {
        return Err(Error::Newer(format!("feature bit {}", unknown.trailing_zeros())));
    }
    let algorithm = Algorithm::from_parts(bytes[16], LE::read_u16(&bytes[20..]))
        .ok_or_else(|| Error::Newer(format!("layout {}", bytes[16])))?;
    let codec = stored_codec(bytes[17])?;
    let block_size = 1 << bytes[19].min(63);
    Settings::new(algorithm, Codec::from_parts(codec, bytes[18]))
        .with_dedup(features & FEATURE_DEDUP != 0)
        .with_block_size(block_size)
        .ok()
        .filter(|settings| u64::from(settings.block_size()) == block_size)
        .ok_or_else(|| Error::Newer(format!("block size {block_size} in layout {algorithm}")))
}

/// The codec that a header, an index or a chunk's head names by `number`.
pub(crate) fn stored_codec(number: u8) -> Result<CodecId> {
    CodecId::from_u8(number).ok_or_else(|| Error::Newer(format!("codec {number}")))
}
