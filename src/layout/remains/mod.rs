//! What is left of a file with no header and no index: which frame shows at which logical bytes.

mod scan;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use byteorder::{ByteOrder, LE};

use self::scan::{Frame, Head, LONGEST_CHUNK, scan};
use crate::blocks::copy_padded;
use crate::error::Result;
use crate::format::{MAX_FILE_SIZE, PAGE, Settings};
use crate::journal::Body;
use crate::storage::Storage;

/// The length of a run in the map of de-duplication in layouts 1 to 4.
const RUN_LEN: usize = 12;

pub(crate) struct Remains {
    body: Body,
    settings: Option<Settings>,
    /// Each with its logical bytes, newest first.
    frames: Vec<(Range<u64>, Frame)>,
    /// From the start of each logical range that some frame shows, to its end and that frame's index.
    shown: BTreeMap<u64, (u64, usize)>,
}

fn block_of(frame: &Frame) -> Option<u64> {
    if let Head::Block(head) = frame.head { Some(head.block) } else { None }
}

/// The block size of layouts 1 to 4, whose heads give only a block's number. A chunk lacks the zeros
/// that end its block, so it takes a nearly full one, or the file's `size`, to tell.
fn block_size(frames: &[Frame], size: Option<u64>) -> Option<u64> {
    let longest = frames.iter().map(Frame::plain_len).max()?;
    let (last, last_len) =
        frames.iter().filter_map(|it| Some((block_of(it)?, it.plain_len()))).max()?;
    let least = longest.next_power_of_two().max(PAGE as u64);
    let mut possible = (least.ilog2()..=LONGEST_CHUNK.ilog2()).map(|log| 1 << log);
    let is_plain = last == 0 || longest > least - least / 16;
    possible.find(|it| Some(last * it + last_len) == size).or(is_plain.then_some(least))
}

/// Whether `bytes` read as runs of a map, none of which leads past `pool_pages`.
fn is_map(bytes: &[u8], pool_pages: u64) -> bool {
    let mut padded = bytes.to_vec();
    padded.resize(bytes.len().next_multiple_of(RUN_LEN), 0);
    let mut next = 0;
    padded.chunks(RUN_LEN).all(|run| {
        let [logical, pool, count] = [0, 4, 8].map(|at| u64::from(LE::read_u32(&run[at..])));
        let is_in_order = logical >= std::mem::replace(&mut next, logical + count);
        is_in_order && count > 0 && pool + count <= pool_pages
    })
}

impl Remains {
    /// Searches all of `storage`. `size` is what the file's logical size probably was.
    pub fn search(storage: &Arc<dyn Storage>, size: Option<u64>) -> Result<Self> {
        let body = Body::new(storage.clone(), storage.len()?);
        let (frames, settings) = scan(storage, &body)?;
        let block_size =
            settings.map(|it| it.block_size().into()).or_else(|| block_size(&frames, size));
        let place = |frame: &Frame| {
            let (start, len) = match frame.head {
                Head::Block(head) => (head.block * block_size?, block_size?),
                Head::Pages(head) => (head.page * PAGE as u64, u64::from(head.pages) * PAGE as u64),
            };
            Some((start..start + len, *frame))
        };
        let mut remains = Self {
            body,
            settings,
            frames: frames.iter().filter_map(place).collect(),
            shown: BTreeMap::new(),
        };
        if remains.is_pool() {
            (remains.frames, remains.settings) = (Vec::new(), None);
        }
        remains.stack();
        Ok(remains)
    }

    /// Whether the frames hold the pool of a de-duplicated file, which is not in the logical order.
    fn is_pool(&self) -> bool {
        // Layout 6 has its tables past any logical offset, and the others their map in the last blocks.
        let has_tables = self.frames.iter().any(|(logical, _)| logical.end > MAX_FILE_SIZE);
        let mut blocks: Vec<_> =
            self.frames.iter().filter(|(_, it)| it.is_intact && block_of(it) > Some(0)).collect();
        blocks.sort_by_key(|(logical, _)| Reverse(logical.start));
        // A map of several blocks starts on a run at least in every third.
        let has_map = || {
            blocks.iter().take(3).any(|(logical, frame)| {
                let bytes = frame.chunk(&self.body).and_then(|chunk| chunk.decode());
                let whole_runs =
                    |len: usize| if len > RUN_LEN { len / RUN_LEN * RUN_LEN } else { len };
                bytes.is_ok_and(|it| {
                    is_map(&it[..whole_runs(it.len())], logical.start / PAGE as u64)
                })
            })
        };
        has_tables || self.settings.map_or_else(has_map, Settings::dedup)
    }

    /// Lets each byte show its newest frame. A damaged one still hides those that it has replaced.
    fn stack(&mut self) {
        let generation =
            |frame: &Frame| if let Head::Pages(it) = frame.head { it.generation } else { 0 };
        // Generations wrap around.
        let some = self.frames.first().map_or(0, |(_, frame)| generation(frame));
        self.frames.sort_by_key(|(_, frame)| {
            // Cleaning moves a frame with its generation. In layout 3 a rewritten chunk goes to the end.
            let is_preferred = frame.is_intact && block_of(frame).is_none();
            Reverse((generation(frame).wrapping_sub(some) as i32, is_preferred, frame.place))
        });
        for (index, (logical, _)) in self.frames.iter().enumerate() {
            for free in gaps_between(
                overlapping(&self.shown, logical.clone()).map(|it| it.0),
                logical.clone(),
            ) {
                self.shown.insert(free.start, (free.end, index));
            }
        }
    }

    /// The settings that the file had, if they are known.
    pub fn settings(&self) -> Option<Settings> {
        self.settings
    }

    /// Where the last data that a head tells of ends.
    pub fn end(&self) -> u64 {
        let end_of = |&(end, index): &(u64, usize)| {
            let (logical, frame) = &self.frames[index];
            end.min(logical.start + frame.plain_len())
        };
        self.shown.values().map(end_of).max().unwrap_or(0)
    }

    fn intact(&self, logical: Range<u64>) -> impl Iterator<Item = (Range<u64>, usize)> {
        overlapping(&self.shown, logical).filter(|&(_, index)| self.frames[index].1.is_intact)
    }

    /// The ranges below `size` that no intact frame shows.
    pub fn gaps(&self, size: u64) -> Vec<Range<u64>> {
        gaps_between(self.intact(0..size).map(|it| it.0), 0..size)
    }

    /// The start and the bytes of the first stretch of `logical` that has data. A stretch is whole blocks of
    /// any size, and `logical` must start where one does or be empty.
    pub fn next_stretch(&self, logical: Range<u64>) -> Result<Option<(u64, Vec<u8>)>> {
        let Some((first, _)) = self.intact(logical.clone()).next() else { return Ok(None) };
        let start = first.start / LONGEST_CHUNK * LONGEST_CHUNK;
        let end = logical.end.min(start + LONGEST_CHUNK);
        let (mut bytes, mut parts) =
            (vec![0; (end - start) as usize], Vec::from_iter(self.intact(start..end)));
        parts.sort_by_key(|&(_, index)| index);
        for parts in parts.chunk_by(|a, b| a.1 == b.1) {
            let (covered, frame) = &self.frames[parts[0].1];
            let plain = frame.chunk(&self.body)?.decode()?;
            for (part, _) in parts {
                let into = &mut bytes[(part.start - start) as usize..(part.end - start) as usize];
                copy_padded(&plain, (part.start - covered.start) as usize, into);
            }
        }
        Ok(Some((start, bytes)))
    }
}

/// The parts of `logical` that `shown` has, in order, each with the index of its frame.
fn overlapping(
    shown: &BTreeMap<u64, (u64, usize)>,
    logical: Range<u64>,
) -> impl Iterator<Item = (Range<u64>, usize)> {
    let first =
        shown.range(..=logical.start).next_back().map_or(logical.start, |(&start, _)| start);
    let clip = move |(&start, &(end, index)): (&u64, &(u64, usize))| {
        (start.max(logical.start)..end.min(logical.end), index)
    };
    shown.range(first..logical.end).map(clip).filter(|(part, _)| !part.is_empty())
}

/// The parts of `whole` that lie between `parts`, which ascend.
fn gaps_between(parts: impl Iterator<Item = Range<u64>>, whole: Range<u64>) -> Vec<Range<u64>> {
    let mut from = whole.start;
    let before = |part: Range<u64>| std::mem::replace(&mut from, part.end)..part.start;
    parts
        .chain(std::iter::once(whole.end..whole.end))
        .map(before)
        .filter(|gap| !gap.is_empty())
        .collect()
}
