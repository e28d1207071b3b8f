//! The values of the mark. [`Marker`](super::Marker) alone reads and writes them.

use std::time::SystemTime;

use super::{Checksum, Header, MAX_FILE_SIZE, Member, Tail};
use crate::error::{Error, Result};
use crate::sys;

/// How many of a plain file's first bytes the fingerprint in [`Mark::Converting`] covers.
const FINGERPRINTED: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    Backing {
        /// The logical size, if it can be known without reading the file.
        summary: Option<Summary>,
        /// When the file was created or emptied, in seconds of the epoch, if it has had no sync since.
        unsynced_since: Option<u64>,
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
    /// Packed, as long as the inode has the length of the member's stub.
    Member(Member),
    /// Moving into or out of a pack. Unless its inode is empty, the file is this member, with this
    /// modification time.
    Moving(Member, SystemTime),
    Pack,
}

const NANOS: i128 = 1_000_000_000;

fn parse_member(word: &str) -> Option<Member> {
    Member::from_bits(u128::from_str_radix(word, 16).ok()?)
}

fn parse_time(word: &str) -> Option<SystemTime> {
    let nanos: i128 = word.parse().ok()?;
    sys::join_time(nanos.div_euclid(NANOS).try_into().ok()?, nanos.rem_euclid(NANOS) as u32)
}

/// The logical size of a backing file at rest. It is valid while `stamp` matches the checksum of
/// the inode's length and modification time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Summary {
    pub size: u64,
    pub stamp: u32,
}

/// An optional suffix of the mark: when a program last changed the file, for an inode whose ctime
/// maintenance has moved since. Both fields are in nanoseconds of the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Changed {
    pub at: u64,
    /// `at` is valid while the inode's ctime is no later than this. Writing the mark moves the
    /// ctime, so this bound cannot be exact.
    pub until: u64,
}

impl Changed {
    const SEPARATOR: &str = " @";
    const MILLISECOND: u64 = 1_000_000;

    fn parse(text: &str) -> Option<Self> {
        let (at, span) = text.split_once(' ')?;
        let (at, span) = (u64::from_str_radix(at, 16).ok()?, u64::from_str_radix(span, 16).ok()?);
        Some(Self { at, until: at.checked_add(span.checked_mul(Self::MILLISECOND)?)? })
    }

    pub fn text(self) -> String {
        let span = self.until.saturating_sub(self.at).div_ceil(Self::MILLISECOND);
        format!("{}{:x} {span:x}", Self::SEPARATOR, self.at)
    }
}

/// An intent record: a punch or truncation whose space was freed before its commit, because the
/// commit needed that space.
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
        // Skip the header's own checksum: with it included, every header would have the same fingerprint.
        Checksum::of(&header.with_tail(Tail::None).encode()[12..]).0
    }
}

impl Mark {
    pub const BACKING: Self = Self::Backing { summary: None, unsynced_since: None };

    pub fn text(self) -> String {
        match self {
            Self::Backing { summary, unsynced_since } => {
                let size = summary.map(|Summary { size, stamp }| format!(" size {size} {stamp}"));
                let since = unsynced_since.map(|since| format!(" {since}"));
                format!("1{}{}", size.unwrap_or_default(), since.unwrap_or_default())
            }
            Self::Intent(Intent { blocks: [start, end], size, header }) => {
                format!("1 void {start} {end} {size} {header}")
            }
            Self::Plain => "plain".into(),
            Self::Converting { len, fingerprint } => format!("plain {len} {fingerprint}"),
            Self::Member(member) => format!("in {:032x}", member.to_bits()),
            Self::Moving(member, modified) => {
                let (seconds, nanos) = sys::split_time(modified);
                let time = i128::from(seconds) * NANOS + i128::from(nanos);
                format!("in {:032x} {time}", member.to_bits())
            }
            Self::Pack => "pack".into(),
        }
    }

    /// Any value that this release does not write is damage. A mark has no checksum that could tell
    /// a newer release's value from a flipped bit.
    pub fn parse(value: &[u8]) -> Result<(Self, Option<Changed>)> {
        let text = String::from_utf8_lossy(value);
        let parsed = match text.split_once(Changed::SEPARATOR) {
            Some((mark, changed)) => Self::of(mark).zip(Changed::parse(changed).map(Some)),
            None => Self::of(&text).map(|mark| (mark, None)),
        };
        parsed.ok_or_else(|| {
            Error::damaged(format!("its mark, user.pleatfs={text:.80?}, is invalid"))
        })
    }

    /// Whether a damaged `value` differs from [`Self::Plain`] in one byte at most.
    pub fn resembles_plain(value: &[u8]) -> bool {
        let plain = Self::Plain.text();
        value.len() == plain.len() && plain.bytes().zip(value).filter(|(a, b)| a != *b).count() <= 1
    }

    fn of(text: &str) -> Option<Self> {
        let number = |word: &str| word.parse::<u64>().ok();
        let size = |word: &str| number(word).filter(|&size| size <= MAX_FILE_SIZE);
        let backing = |summary, rest: &[&str]| match rest {
            [] => Some(Self::Backing { summary, unsynced_since: None }),
            [since] => Some(Self::Backing { summary, unsynced_since: Some(number(since)?) }),
            _ => None,
        };
        match text.split(' ').collect::<Vec<_>>()[..] {
            ["pack"] => Some(Self::Pack),
            ["in", member] => parse_member(member).map(Self::Member),
            ["in", member, time] => Some(Self::Moving(parse_member(member)?, parse_time(time)?)),
            ["plain"] => Some(Self::Plain),
            ["plain", len, crc] => {
                Some(Self::Converting { len: number(len)?, fingerprint: crc.parse().ok()? })
            }
            ["1", "void", start, end, left, crc] => {
                let (blocks, header) = ([number(start)?, number(end)?], crc.parse().ok()?);
                let intent = Intent { blocks, size: size(left)?, header };
                (blocks[0] <= blocks[1] && blocks[1] <= 1 << 32).then_some(Self::Intent(intent))
            }
            ["1", "size", logical, stamp, ref rest @ ..] => {
                backing(Some(Summary { size: size(logical)?, stamp: stamp.parse().ok()? }), rest)
            }
            ["1", ref rest @ ..] => backing(None, rest),
            _ => None,
        }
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
        let summary = Some(Summary { size: 12, stamp: 34 });
        let member =
            Member { is_pooled: false, pack: 0xa, offset: 0xb, size: 0xc, sectors: 0xd, tag: 0xe };
        let pooled = Member { is_pooled: true, ..member };
        let before_1970 = sys::join_time(-1, 999_999_995).unwrap();
        for (text, mark) in [
            ("1", Mark::BACKING),
            ("1 56", Mark::Backing { summary: None, unsynced_since: Some(56) }),
            ("1 size 12 34", Mark::Backing { summary, unsynced_since: None }),
            ("1 size 12 34 56", Mark::Backing { summary, unsynced_since: Some(56) }),
            ("1 void 1 2 3 4", Mark::Intent(Intent { blocks: [1, 2], size: 3, header: 4 })),
            ("plain", Mark::Plain),
            ("pack", Mark::Pack),
            ("in 000000000a00000b0000c00d0000000e", Mark::Member(member)),
            ("in 000000000a00000b0000c00d0000000e -5", Mark::Moving(member, before_1970)),
            ("in 0000000a0000000e8d000b000000000c", Mark::Member(pooled)),
            ("plain 7 8", Mark::Converting { len: 7, fingerprint: 8 }),
        ] {
            assert_eq!(
                (Mark::parse(text.as_bytes()).unwrap(), &*mark.text()),
                ((mark, None), text)
            );
        }
        let changed = Changed { at: 255, until: 16_000_255 };
        assert_eq!(Mark::parse(b"1 @ff 10").unwrap(), (Mark::BACKING, Some(changed)));
        assert_eq!(changed.text(), " @ff 10");
    }

    #[test]
    fn any_other_value_is_damage_and_is_named() {
        for text in
            ["", "2", "1 pack 7", "1 size 12", "1 size 99999999999999 34", "1 @ff ffffffffffffffff"]
        {
            let error = Mark::parse(text.as_bytes()).unwrap_err();
            assert!(matches!(&error, Error::Damaged(what) if what.contains(text)), "{error}");
        }
    }
}
