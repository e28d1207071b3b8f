//! What is kept about a file outside its bytes.

use std::io;

use super::{Checksum, Header, MAX_FILE_SIZE, Tail};
use crate::storage::Storage;
use crate::sys;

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
    /// One of those two, whose size can be had without reading it.
    Sized {
        summary: Summary,
        since: Option<u64>,
    },
    /// A backing file with a change that its header does not show.
    Intent(Intent),
    /// Plain, though it looks like a backing file.
    Plain,
    /// On its way to or from plain. While its start has this fingerprint, it is a plain file of
    /// `len` bytes followed by scratch; otherwise it is a backing file.
    Converting {
        len: u64,
        fingerprint: u32,
    },
}

/// The logical size of a backing file at rest. It counts while the inode has this stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    pub size: u64,
    pub stamp: u32,
}

/// May follow a backing file's mark: when a program last changed the file, where upkeep has moved
/// the inode's ctime since. Both are in nanoseconds of the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Changed {
    pub at: u64,
    /// It counts while the inode's ctime is no later. Writing it moves that, so it cannot be exact.
    pub until: u64,
}

impl Changed {
    const SEPARATOR: &str = " @";
    const MILLISECOND: u64 = 1_000_000;

    pub fn parse(mark: &[u8]) -> Option<Self> {
        let (at, span) =
            std::str::from_utf8(mark).ok()?.split_once(Self::SEPARATOR)?.1.split_once(' ')?;
        let (at, span) = (u64::from_str_radix(at, 16).ok()?, u64::from_str_radix(span, 16).ok()?);
        Some(Self { at, until: at.checked_add(span.checked_mul(Self::MILLISECOND)?)? })
    }

    pub fn text(self) -> String {
        let span = self.until.saturating_sub(self.at).div_ceil(Self::MILLISECOND);
        format!("{}{:x} {span:x}", Self::SEPARATOR, self.at)
    }
}

fn numbers(text: &str) -> Option<Vec<u64>> {
    text.split(' ').map(|number| number.parse().ok()).collect()
}

/// A punch or a cut whose room was taken back before its commit, because that needed the room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Intent {
    /// The first block that has become a hole, and the one after the last.
    pub blocks: [u64; 2],
    /// The logical size that it leaves.
    pub size: u64,
    /// The fingerprint of the header to which it applies. Any commit ends it.
    pub header: u32,
}

impl Intent {
    pub fn fingerprint(header: &Header) -> u32 {
        // A checksum of bytes that hold their own would be the same for all.
        Checksum::of(&header.with_tail(Tail::None).encode()[12..]).0
    }

    /// The one that `storage`, which has `header`, is marked with.
    pub fn of(storage: &dyn Storage, header: &Header) -> io::Result<Option<Self>> {
        Ok(match Mark::of(storage)? {
            Some(Mark::Intent(intent)) if intent.header == Self::fingerprint(header) => {
                Some(intent)
            }
            _ => None,
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let &[start, end, size, header] = &numbers(text)?[..] else { return None };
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
        Self::Unsynced { since: sys::second_now() }
    }

    /// Since when the file has had no sync, if that is so.
    pub fn unsynced_since(self) -> Option<u64> {
        match self {
            Self::Unsynced { since } => Some(since),
            Self::Sized { since, .. } => since,
            _ => None,
        }
    }

    pub fn summary(self) -> Option<Summary> {
        if let Self::Sized { summary, .. } = self { Some(summary) } else { None }
    }

    /// The mark of a backing file with no other news than these.
    pub fn backing(summary: Option<Summary>, since: Option<u64>) -> Self {
        match (summary, since) {
            (Some(summary), since) => Self::Sized { summary, since },
            (None, Some(since)) => Self::Unsynced { since },
            (None, None) => Self::Backing,
        }
    }

    pub fn set(self, storage: &dyn Storage) -> io::Result<()> {
        storage.set_mark(Some(self.text().as_bytes()))
    }

    pub fn text(self) -> String {
        match self {
            Self::Backing => "1".into(),
            Self::Unsynced { since } => format!("1 {since}"),
            Self::Sized { summary: Summary { size, stamp }, since } => {
                let since = since.map(|since| format!(" {since}"));
                format!("1 size {size} {stamp}{}", since.unwrap_or_default())
            }
            Self::Intent(Intent { blocks: [start, end], size, header }) => {
                format!("1 void {start} {end} {size} {header}")
            }
            Self::Plain => "plain".into(),
            Self::Converting { len, fingerprint } => format!("plain {len} {fingerprint}"),
        }
    }

    pub fn of(storage: &dyn Storage) -> io::Result<Option<Self>> {
        Ok(storage.mark()?.as_deref().map(Self::parse))
    }

    pub fn parse(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let text = text.split(Changed::SEPARATOR).next().unwrap_or_default();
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
        let intent = || Intent::parse(text.strip_prefix("1 void ")?).map(Self::Intent);
        let sized = || {
            let numbers = numbers(text.strip_prefix("1 size ")?)?;
            let &[size @ ..=MAX_FILE_SIZE, stamp, ref rest @ ..] = &numbers[..] else {
                return None;
            };
            let summary = Summary { size, stamp: stamp.try_into().ok()? };
            Some(Self::Sized { summary, since: rest.first().copied() })
        };
        sized().or_else(converting).or_else(unsynced).or_else(intent).unwrap_or(Self::Backing)
    }
}

pub(super) fn fingerprint(len: u64, start: &[u8]) -> Checksum {
    Checksum::of(&start[..start.len().min(len.min(FINGERPRINTED as u64) as usize)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_means_what_the_format_says() {
        let summary = Summary { size: 12, stamp: 34 };
        for (text, mark) in [
            ("1", Mark::Backing),
            ("1 56", Mark::Unsynced { since: 56 }),
            ("1 size 12 34", Mark::Sized { summary, since: None }),
            ("1 size 12 34 56", Mark::Sized { summary, since: Some(56) }),
            ("1 void 1 2 3 4", Mark::Intent(Intent { blocks: [1, 2], size: 3, header: 4 })),
            ("plain", Mark::Plain),
            ("plain 7 8", Mark::Converting { len: 7, fingerprint: 8 }),
        ] {
            assert_eq!((Mark::parse(text.as_bytes()), &*mark.text()), (mark, text));
        }
        let changed = Changed { at: 255, until: 16_000_255 };
        assert_eq!((Changed::parse(b"1 56 @ff 10"), &*changed.text()), (Some(changed), " @ff 10"));
        assert_eq!(Mark::parse(b"1 56 @ff 10"), Mark::Unsynced { since: 56 });
        assert_eq!(Changed::parse(b"1 @ff ffffffffffffffff"), None);
        for text in ["", "1 size 12", "1 size 12 4294967296", "1 size 99999999999999 34", "2"] {
            assert_eq!(Mark::parse(text.as_bytes()), Mark::Backing, "{text}");
        }
    }
}
