//! Allocating and freeing space in the backing file.
//!
//! New bytes go to space that the committed file does not use: at a cursor, in a wholly free segment,
//! or past the end. Space that a transaction frees is not reused before the next transaction.
//!
//! Space is handed out in segments of 1 MiB, so an open file keeps four bytes for each, and no list of gaps.
//! Index nodes are replaced sooner than chunks, so under scattered writes they get segments of their own,
//! which fall empty by themselves.

use std::collections::BTreeSet;
use std::ops::Range;

use super::index::stored;
use super::usage::{Counts, SEGMENT, Table, shares};
use crate::error::Result;
use crate::format::{PAGE, Salt};
use crate::journal::Draft;

/// Which cursor to allocate from. Index nodes are replaced far sooner than chunks, so segments that
/// hold only nodes become empty without cleaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stream {
    Chunks,
    Nodes,
}

#[derive(Clone)]
pub(super) struct Space {
    /// Where the body starts.
    start: u64,
    /// The bytes that chunks and index nodes use in each segment.
    pub counts: Counts,
    pub table: Table,
    /// The bytes that `table` itself uses in each segment.
    pinned: Counts,
    /// For each stream, the offset from which the rest of its segment is free, or 0 if it has none.
    pub cursors: [u64; 2],
    /// The plain bytes that a conversion has not reached yet, as of the last commit.
    raw: Range<u64>,
    /// The segments in which this transaction has freed something.
    thinned: BTreeSet<u64>,
    /// No segment before this one is free.
    first_free: u64,
    /// No space is allocated in segments before this one.
    floor: u64,
}

impl Space {
    pub fn new(
        start: u64,
        counts: Counts,
        table: Table,
        cursors: [u64; 2],
        raw: Range<u64>,
    ) -> Self {
        let mut pinned = Counts::default();
        table.stored().for_each(|stored| pinned.add(stored));
        let (thinned, first_free, floor) = Default::default();
        Self { start, counts, table, pinned, cursors, raw, thinned, first_free, floor }
    }

    /// From now on no space is allocated before stored offset `end`.
    pub fn keep_clear_to(&mut self, end: u64) {
        let floor = end.div_ceil(SEGMENT);
        self.floor = floor;
        self.leave(|segment| segment < floor);
    }

    pub fn has_floor(&self) -> bool {
        self.floor > 0
    }

    pub fn used(&self, segment: u64) -> u32 {
        self.counts.get(segment).saturating_add(self.pinned.get(segment))
    }

    fn is_empty(&self, segment: u64) -> bool {
        let is_raw = !self.raw.is_empty()
            && (self.raw.start / SEGMENT..self.raw.end.div_ceil(SEGMENT)).contains(&segment);
        self.used(segment) == 0 && !is_raw
    }

    fn is_free(&self, segment: u64) -> bool {
        segment >= self.floor && self.is_empty(segment) && !self.thinned.contains(&segment)
    }

    fn start_of(&self, segment: u64) -> u64 {
        self.start.max(segment * SEGMENT)
    }

    /// The segment that `cursor` is in the middle of.
    fn open_segment(cursor: u64) -> Option<u64> {
        (!cursor.is_multiple_of(SEGMENT)).then_some(cursor / SEGMENT)
    }

    pub fn is_open(&self, segment: u64) -> bool {
        self.cursors.iter().any(|&cursor| Self::open_segment(cursor) == Some(segment))
    }

    /// Whether `len` bytes at `at` are free, given that the rest of segment `own` is.
    fn fits(&self, draft: &Draft, at: u64, len: u64, own: Option<u64>) -> bool {
        let tail = draft.committed_tail();
        (at + len <= tail.start || at >= tail.end)
            && shares(at..at + len)
                .all(|(segment, _)| Some(segment) == own || self.is_free(segment))
    }

    fn find(&mut self, draft: &Draft, stream: Stream, len: u64) -> u64 {
        let (cursor, tail) = (self.cursors[stream as usize], draft.committed_tail());
        let own = Self::open_segment(cursor);
        // Skipping only the header's copy keeps a growing file contiguous.
        let past_copy =
            (cursor == tail.start && tail.end - tail.start < PAGE as u64).then_some(tail.end);
        let mut near = [cursor].into_iter().chain(past_copy).filter(|_| cursor != 0);
        let top = draft.end().max(tail.end).max(self.start_of(self.floor));
        let near = near.find(|&at| self.fits(draft, at, len, own));
        // Prefer to continue at the cursor, if that stays within the body or within the open segment.
        if let Some(at) =
            near.filter(|&at| at + len <= draft.end() || own == Some((at + len) / SEGMENT))
        {
            return at;
        }
        let segments = top / SEGMENT;
        while self.first_free < segments && !self.is_empty(self.first_free) {
            self.first_free += 1;
        }
        let mut starts =
            (self.first_free.max(self.floor)..segments).map(|segment| self.start_of(segment));
        let hole = starts.find(|&at| at + len <= top && self.fits(draft, at, len, None));
        let is_taken = Self::open_segment(top)
            .is_some_and(|segment| Some(segment) != own && self.is_open(segment));
        let wants_own_segment = is_taken || (stream == Stream::Nodes && own != Some(top / SEGMENT));
        hole.or(near).unwrap_or(if wants_own_segment { top.next_multiple_of(SEGMENT) } else { top })
    }

    /// Finds space and advances the cursor. The caller must write there before the next call.
    fn take(&mut self, draft: &Draft, stream: Stream, len: u64) -> u64 {
        let at = self.find(draft, stream, len);
        self.cursors[stream as usize] = at + len;
        at
    }

    pub fn allocate(&mut self, draft: &Draft, stream: Stream, len: u64) -> u64 {
        let at = self.take(draft, stream, len);
        self.counts.add(at..at + len);
        shares(at..at + len).for_each(|(segment, _)| self.table.note_change(segment));
        at
    }

    pub fn free(&mut self, stored: Range<u64>) {
        self.counts.subtract(stored.clone());
        for (segment, _) in shares(stored) {
            self.table.note_change(segment);
            self.thinned.insert(segment);
        }
    }

    /// Resets each cursor whose segment `is_victim` selects, so that its next allocation starts in a
    /// free segment.
    pub fn leave(&mut self, is_victim: impl Fn(u64) -> bool) {
        for cursor in self.cursors.iter_mut().filter(|cursor| is_victim(**cursor / SEGMENT)) {
            *cursor = 0;
        }
    }

    /// Whether a whole free segment lies before segment `limit`, or an open one with `len` bytes of space.
    pub fn has_space_before(&self, limit: u64, len: u64) -> bool {
        let cursor = self.cursors[Stream::Chunks as usize];
        (cursor != 0 && cursor / SEGMENT < limit && SEGMENT - cursor % SEGMENT > len)
            || (self.first_free..limit).any(|segment| self.is_free(segment))
    }

    /// The runs of empty segments before `end`.
    pub fn empty_runs(&self, end: u64) -> impl Iterator<Item = Range<u64>> {
        let edges = self.counts.iter().map(|(segment, _)| segment).chain([end / SEGMENT]);
        let gaps = edges.scan(0, |from, used| Some(std::mem::replace(from, used + 1)..used));
        gaps.flatten()
            .filter(|&segment| self.is_free(segment))
            .map(|segment| self.start_of(segment)..(segment + 1) * SEGMENT)
    }

    pub fn save_table(&mut self, draft: &mut Draft, salt: Salt, stream: Stream) -> Result<()> {
        let (mut table, counts) = (std::mem::take(&mut self.table), self.counts.clone());
        table.save(&counts, salt, &mut |old, bytes| {
            if !old.is_null() {
                self.pinned.subtract(stored(old));
                self.thinned.extend(shares(stored(old)).map(|(segment, _)| segment));
                draft.release(stored(old));
            }
            let len = bytes.len() as u64;
            if len == 0 {
                return Ok(0);
            }
            let at = self.take(draft, stream, len);
            self.pinned.add(at..at + len);
            draft.write(at, bytes).map(|()| at)
        })?;
        self.table = table;
        Ok(())
    }

    /// Ends a transaction after which the range `raw` is plain. Truncates the body to what is in use,
    /// and releases the segments that have become empty.
    pub fn finish(&mut self, draft: &mut Draft, raw: Range<u64>) {
        let old_raw = std::mem::replace(&mut self.raw, raw.clone());
        if old_raw != raw && !old_raw.is_empty() {
            self.first_free = self.first_free.min(old_raw.start / SEGMENT);
            draft.release(old_raw.start..if raw.is_empty() { old_raw.end } else { raw.start });
            draft.release(raw.end.max(old_raw.start)..old_raw.end);
        }
        for segment in std::mem::take(&mut self.thinned) {
            if self.is_empty(segment) {
                draft.release(self.start_of(segment)..(segment + 1) * SEGMENT);
                self.first_free = self.first_free.min(segment);
            }
        }
        for index in 0..self.cursors.len() {
            if self.used(self.cursors[index].saturating_sub(1) / SEGMENT) == 0 {
                self.cursors[index] = 0;
            }
        }
        let segments = self.counts.end().max(self.pinned.end());
        let is_last =
            |cursor: &&u64| Self::open_segment(**cursor).is_some_and(|open| open + 1 == segments);
        let used_to = self
            .cursors
            .iter()
            .find(is_last)
            .copied()
            .unwrap_or(draft.end().min(segments * SEGMENT));
        draft.set_end(used_to.max(self.start).max(if raw.is_empty() { 0 } else { raw.end }));
        let tail = draft.committed_tail();
        let is_over_raw = !raw.is_empty() && tail.start < raw.start;
        draft.release(
            tail.start.max(self.start)..if is_over_raw {
                raw.start
            } else {
                tail.end.min(draft.end())
            },
        );
    }
}
