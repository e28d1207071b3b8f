//! Telling a backing file, even a damaged one, from a plain file.

use std::io;
use std::time::UNIX_EPOCH;

use super::header::MAGIC;
use super::{Checksum, Header, MAX_FILE_SIZE, SECTOR, Tail};
use crate::error::Result;
use crate::storage::Storage;

/// How much of a plain file's start a [`Mark::Converting`] vouches for.
const FINGERPRINTED: usize = 64;

/// The second sign of what a file is, kept outside its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Backing,
    /// A backing file that has had no sync since it was made or emptied, at this second of the epoch.
    Unsynced {
        since: u64,
    },
    /// A backing file with a change that its header does not show.
    Void(Void),
    /// Plain, though it looks like a backing file.
    Plain,
    /// On its way to or from plain. While its start has this fingerprint, it is a plain file of
    /// `len` bytes followed by scratch; otherwise it is a backing file.
    Converting {
        len: u64,
        fingerprint: u32,
    },
}

/// A punch or a cut whose room was taken back before its commit, because that needed the room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Void {
    /// The first block that has become a hole, and the one after the last.
    pub blocks: [u64; 2],
    /// The logical size that it leaves.
    pub size: u64,
    /// The fingerprint of the header to which it applies. Any commit ends it.
    pub header: u32,
}

impl Void {
    pub fn fingerprint(header: &Header) -> u32 {
        // A checksum of bytes that hold their own would be the same for all.
        Checksum::of(&header.with_tail(Tail::None).encode()[12..]).0
    }

    /// The one that `storage`, which has `header`, is marked with.
    pub fn of(storage: &dyn Storage, header: &Header) -> io::Result<Option<Self>> {
        Ok(match Mark::of(storage)? {
            Some(Mark::Void(void)) if void.header == Self::fingerprint(header) => Some(void),
            _ => None,
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<u64> =
            text.split(' ').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let &[start, end, size, header] = &numbers[..] else { return None };
        let is_sound = start <= end && end <= 1 << 32 && size <= MAX_FILE_SIZE;
        is_sound.then_some(Self { blocks: [start, end], size, header: header.try_into().ok()? })
    }
}

impl Mark {
    /// The mark for a plain file of `len` bytes that begins with `start`.
    pub fn converting(len: u64, start: &[u8]) -> Self {
        Self::Converting { len, fingerprint: fingerprint(len, start).0 }
    }

    pub fn unsynced_from_now() -> Self {
        Self::Unsynced { since: UNIX_EPOCH.elapsed().map_or(0, |age| age.as_secs()) }
    }

    pub fn set(self, storage: &dyn Storage) -> io::Result<()> {
        let text = match self {
            Self::Backing => "1".into(),
            Self::Unsynced { since } => format!("1 {since}"),
            Self::Void(Void { blocks: [start, end], size, header }) => {
                format!("1 void {start} {end} {size} {header}")
            }
            Self::Plain => "plain".into(),
            Self::Converting { len, fingerprint } => format!("plain {len} {fingerprint}"),
        };
        storage.set_mark(Some(text.as_bytes()))
    }

    pub fn of(storage: &dyn Storage) -> io::Result<Option<Self>> {
        Ok(storage.mark()?.as_deref().map(Self::parse))
    }

    fn parse(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let converting = || {
            let (len, fingerprint) = text.strip_prefix("plain ")?.split_once(' ')?;
            Some(Self::Converting {
                len: len.parse().ok()?,
                fingerprint: fingerprint.parse().ok()?,
            })
        };
        let unsynced = || Some(Self::Unsynced { since: text.strip_prefix("1 ")?.parse().ok()? });
        if text == "plain" {
            return Self::Plain;
        }
        let void = || Void::parse(text.strip_prefix("1 void ")?).map(Self::Void);
        converting().or_else(unsynced).or_else(void).unwrap_or(Self::Backing)
    }
}

fn fingerprint(len: u64, start: &[u8]) -> Checksum {
    Checksum::of(&start[..start.len().min(len.min(FINGERPRINTED as u64) as usize)])
}

#[derive(Debug)]
pub(crate) enum Identity {
    /// An ordinary file of `len` bytes. `interrupted` if a conversion left its mark and scratch.
    Plain {
        len: u64,
        interrupted: bool,
    },
    /// A backing file of no bytes, which is an empty file.
    Blank,
    Backing(Header),
}

/// Whether a file that begins with `start` would be taken for a backing file, whole or damaged.
pub(crate) fn resembles_header(start: &[u8]) -> bool {
    let alike = MAGIC.iter().zip(start).filter(|(a, b)| a == b).count();
    alike >= 6 || (alike >= 4 && alike == start.len())
}

/// Whether the `len` bytes of `storage` would be taken for a backing file if they had no mark.
pub(crate) fn resembles_backing_file(storage: &dyn Storage, len: u64) -> io::Result<bool> {
    let mut magic = [0; MAGIC.len()];
    let start = &mut magic[..len.min(MAGIC.len() as u64) as usize];
    storage.read_at(0, start)?;
    Ok(resembles_header(start)
        || (start == [0; MAGIC.len()] && header_copy(storage, len)?.is_some()))
}

/// Decides what `storage`, which is `len` bytes long, holds. A damaged header is an error.
pub(crate) fn identify(storage: &dyn Storage, len: u64) -> Result<Identity> {
    let mut sector = [0; SECTOR as usize];
    let start = &mut sector[..len.min(SECTOR) as usize];
    storage.read_at(0, start)?;
    match Mark::of(storage)? {
        Some(Mark::Plain) => Ok(Identity::Plain { len, interrupted: false }),
        Some(Mark::Converting { len: plain_len, fingerprint: expected })
            if plain_len <= len && fingerprint(plain_len, start).0 == expected =>
        {
            Ok(Identity::Plain { len: plain_len, interrupted: true })
        }
        Some(_) if len == 0 => Ok(Identity::Blank),
        None if !resembles_backing_file(storage, len)? => {
            Ok(Identity::Plain { len, interrupted: false })
        }
        _ => Header::decode(start).map(Identity::Backing),
    }
}

/// The copy of the header with which a backing file at rest ends.
fn header_copy(storage: &dyn Storage, len: u64) -> io::Result<Option<Header>> {
    let Some(last_sector) = len.checked_sub(SECTOR) else { return Ok(None) };
    let mut end = [0; SECTOR as usize];
    storage.read_at(last_sector, &mut end)?;
    Ok((0..end.len())
        .filter(|&at| end[at..].starts_with(&MAGIC))
        .filter_map(|at| Header::decode(&end[at..]).ok())
        .find(|header| header.tail == Tail::None && header.stored_size() == len))
}

/// What a damaged header most likely said: the header that differs from it in one byte and passes
/// its checksum, or else the copy.
pub(crate) fn recover_header(storage: &dyn Storage, len: u64) -> io::Result<Option<Header>> {
    let mut start = vec![0; len.min(SECTOR) as usize];
    storage.read_at(0, &mut start)?;
    for at in 0..start.len() {
        let original = start[at];
        for byte in 0..=u8::MAX {
            start[at] = byte;
            if let Ok(header) = Header::decode(&start) {
                return Ok(Some(header));
            }
        }
        start[at] = original;
    }
    header_copy(storage, len)
}
