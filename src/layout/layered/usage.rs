//! How many bytes of each segment of the backing file are in use, and the table that stores that.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use byteorder::{ByteOrder, LE};

use super::index::stored;
use crate::error::{Error, Result};
use crate::format::Salt;
use crate::journal::Body;
use crate::layout::tree::Pointer;

/// Freed space is reused only a whole segment at a time.
pub(super) const SEGMENT: u64 = 1 << 20;
/// How many segments' counts are stored together, as one *part* of the table.
const PART: u64 = 1024;
/// The length of an entry in the list of parts: the part's number, and a pointer.
const LISTED_LEN: usize = 4 + Pointer::LEN;
/// The `place` values that salt the checksums of the parts and of their list.
const PART_PLACE: u64 = 1 << 62;
const LIST_PLACE: u64 = 1 << 63;

/// Splits `stored` at segment boundaries. Yields each segment, and how many of the bytes lie in it.
pub(super) fn shares(stored: Range<u64>) -> impl Iterator<Item = (u64, u32)> {
    let segments = stored.start / SEGMENT..stored.end.div_ceil(SEGMENT);
    segments.map(move |segment| {
        let share = stored
            .end
            .min((segment + 1) * SEGMENT)
            .saturating_sub(stored.start.max(segment * SEGMENT));
        (segment, share as u32)
    })
}

/// The used bytes of each segment. Takes four bytes per segment, up to the last one in use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Counts(BTreeMap<u64, Vec<u32>>);

impl Counts {
    pub fn get(&self, segment: u64) -> u32 {
        self.0
            .get(&(segment / PART))
            .and_then(|part| part.get((segment % PART) as usize))
            .copied()
            .unwrap_or(0)
    }

    fn set(&mut self, segment: u64, count: u32) {
        let (part, index) = (self.0.entry(segment / PART).or_default(), (segment % PART) as usize);
        part.resize(part.len().max(index + 1), 0);
        part[index] = count;
        part.truncate(part.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1));
        if part.is_empty() {
            self.0.remove(&(segment / PART));
        }
    }

    pub fn add(&mut self, stored: Range<u64>) {
        shares(stored).for_each(|(segment, share)| {
            self.set(segment, self.get(segment).saturating_add(share))
        });
    }

    pub fn subtract(&mut self, stored: Range<u64>) {
        shares(stored).for_each(|(segment, share)| {
            self.set(segment, self.get(segment).saturating_sub(share))
        });
    }

    /// The segment after the last that is in use.
    pub fn end(&self) -> u64 {
        self.0.last_key_value().map_or(0, |(part, counts)| part * PART + counts.len() as u64)
    }

    /// The segments in use, in order, with their counts.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, u32)> {
        let all = self.0.iter().flat_map(|(part, counts)| {
            counts
                .iter()
                .enumerate()
                .map(move |(index, &count)| (part * PART + index as u64, count))
        });
        all.filter(|&(_, count)| count > 0)
    }
}

/// Where the counts are stored. The counts leave out the table's own bytes, or saving it would change them.
#[derive(Clone, Debug, Default)]
pub(super) struct Table {
    pub list: Pointer,
    parts: BTreeMap<u64, Pointer>,
    changed: BTreeSet<u64>,
}

/// Frees the old pointer's space, stores the bytes unless they are empty, and returns their offset.
pub(super) type Replace<'a> = &'a mut dyn FnMut(Pointer, Vec<u8>) -> Result<u64>;

impl Table {
    pub fn load(body: &Body, salt: Salt, list: Pointer) -> Result<(Self, Counts)> {
        let mut allowance = body.present()?;
        let mut read = |pointer: Pointer, place: u64, most: u64| {
            let len = u64::from(pointer.extra);
            allowance = allowance.checked_sub(len).filter(|_| len <= most).ok_or_else(bad)?;
            let bytes = body.read(pointer.place, len as usize)?;
            if salt.sum(place, &bytes).matches(pointer.checksum) { Ok(bytes) } else { Err(bad()) }
        };
        let (mut table, mut counts) = (Self { list, ..Self::default() }, Counts::default());
        for listed in read(list, LIST_PLACE, u64::MAX)?.chunks_exact(LISTED_LEN) {
            let (part, pointer) = (LE::read_u32(listed).into(), Pointer::decode(&listed[4..]));
            let bytes = read(pointer, PART_PLACE | part, 4 * PART)?;
            if bytes.len() < 4 || (part * PART + bytes.len() as u64 / 4 - 1) * SEGMENT >= body.end()
            {
                return Err(bad());
            }
            counts.0.insert(part, bytes.chunks_exact(4).map(LE::read_u32).collect());
            table.parts.insert(part, pointer);
        }
        Ok((table, counts))
    }

    pub fn stored(&self) -> impl Iterator<Item = Range<u64>> {
        self.parts
            .values()
            .chain([&self.list])
            .filter(|pointer| !pointer.is_null())
            .map(|&pointer| stored(pointer))
    }

    pub fn note_change(&mut self, segment: u64) {
        self.changed.insert(segment / PART);
    }

    /// Makes the next save rewrite the whole table.
    pub fn note_all_changed(&mut self) {
        self.changed.extend(self.parts.keys());
    }

    /// Stores the parts that have changed. A file within one segment needs no table.
    pub fn save(&mut self, counts: &Counts, salt: Salt, replace: Replace) -> Result<()> {
        let is_needed = counts.end() > 1;
        if !is_needed || self.list.is_null() {
            self.note_all_changed();
            self.changed.extend(counts.0.keys());
        }
        if self.changed.is_empty() {
            return Ok(());
        }
        let mut put = |old: Pointer, place: u64, bytes: Vec<u8>| -> Result<Pointer> {
            let (extra, checksum) = (bytes.len() as u32, salt.sum(place, &bytes).0);
            let place = replace(old, bytes)?;
            Ok(if extra == 0 { Pointer::default() } else { Pointer { place, extra, checksum } })
        };
        for part in std::mem::take(&mut self.changed) {
            let held = counts.0.get(&part).filter(|_| is_needed).into_iter().flatten();
            let bytes = held.flat_map(|count| count.to_le_bytes()).collect();
            let new = put(self.parts.remove(&part).unwrap_or_default(), PART_PLACE | part, bytes)?;
            self.parts.extend((!new.is_null()).then_some((part, new)));
        }
        let mut list = Vec::new();
        for (&part, pointer) in &self.parts {
            list.extend((part as u32).to_le_bytes());
            pointer.encode(&mut list);
        }
        self.list = put(self.list, LIST_PLACE, list)?;
        Ok(())
    }
}

fn bad() -> Error {
    Error::damaged("the table of used space fails its checks")
}
