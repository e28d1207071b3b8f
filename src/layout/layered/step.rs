//! One bounded piece of maintenance: some ranges are read, perhaps recompressed, and stored elsewhere.
//!
//! Reading takes only a read lock, and compressing takes none. So the file may have changed before the
//! result is stored, and a new chunk then goes under whatever has been written meanwhile.

use std::ops::Range;

use bytes::Bytes;

use super::COLD_CODEC;
use super::frame::HEAD_LEN;
use super::leaf::{Entry, Leaf};
use super::map::Map;
use crate::codec::Codec;
use crate::error::Result;
use crate::format::{PAGE, Salt};
use crate::journal::{Body, Draft};
use crate::layout::Chunk;
use crate::parallel::map_aside;

/// What some pages are to become.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Block,
    BlockIfSmaller,
    Cold,
    /// Like `Cold`, but if that saves too little, the existing chunks stay and are marked as cold.
    ColdIfSmaller,
}

impl Target {
    pub fn is_cold(self) -> bool {
        matches!(self, Self::Cold | Self::ColdIfSmaller)
    }
}

/// Pages that are to become one chunk.
struct Merge {
    pages: Range<usize>,
    plain: Vec<u8>,
    chunk: Option<Chunk>,
    is_cold: bool,
    /// The new chunk is stored only if it takes at most this many bytes, with its head and index entry.
    worth: u64,
}

/// The work on one window.
pub(super) struct Part {
    window: u64,
    /// The leaf as it was when the step read it.
    leaf: Leaf,
    merges: Vec<Merge>,
    moves: Vec<(Entry, Bytes)>,
}

impl Part {
    pub fn new(window: u64, leaf: &Leaf) -> Self {
        Self { window, leaf: leaf.clone(), merges: Vec::new(), moves: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.merges.is_empty() && self.moves.is_empty()
    }

    /// How many bytes of data the part holds in memory.
    pub fn weight(&self) -> u64 {
        let moved = self.moves.iter().map(|(_, frame)| frame.len());
        self.merges.iter().map(|merge| merge.plain.len()).chain(moved).sum::<usize>() as u64
    }

    /// Reads `pages`, to be stored as one new chunk.
    pub fn merge(
        &mut self,
        map: &Map,
        body: &Body,
        pages: Range<usize>,
        target: Target,
    ) -> Result<()> {
        let share = |entry: &Entry| {
            let inside = entry.span().end.min(pages.end) - entry.span().start.max(pages.start);
            (u64::from(entry.len) * inside as u64).div_ceil(entry.pages.into()) + Entry::LEN as u64
        };
        let now: u64 =
            self.leaf.entries.iter().filter(|entry| entry.overlaps(&pages)).map(share).sum();
        let plain = map.read(body, self.window, &self.leaf, pages.clone())?.unwrap_or_default();
        if now > 0 || !plain.is_empty() {
            let worth = match target {
                Target::Block | Target::Cold => u64::MAX,
                Target::BlockIfSmaller => now,
                // A large chunk makes small reads slower, so it must save at least 1/64.
                Target::ColdIfSmaller => now - now / 64,
            };
            self.merges.push(Merge { pages, plain, chunk: None, is_cold: target.is_cold(), worth });
        }
        Ok(())
    }

    /// Reads a frame that is to be stored elsewhere. A damaged one is moved as it is.
    pub fn relocate(&mut self, map: &Map, body: &Body, entry: &Entry) -> Result<()> {
        self.moves.push((*entry, map.frame(body, entry)?));
        Ok(())
    }

    /// Where in `now` a chunk for `pages` belongs: over the entries that were read, and under all newer
    /// ones. `None` if it would cover a hole that was made since.
    fn position(&self, now: &Leaf, pages: &Range<usize>) -> Option<usize> {
        let was_read = |entry: &Entry| {
            self.leaf.entries.iter().any(|old| old.overlaps(pages) && old.is_same(entry))
        };
        let is_as_read = |(then, shown): (Option<usize>, Option<usize>)| match (
            then.map(|at| &self.leaf.entries[at]),
            shown.map(|at| &now.entries[at]),
        ) {
            (then, None) => then.is_none_or(Entry::is_hole),
            (then, Some(shown)) => !was_read(shown) || then.is_some_and(|then| then.is_same(shown)),
        };
        let newer = now.entries.iter().position(|entry| entry.overlaps(pages) && !was_read(entry));
        let position = newer.unwrap_or(now.entries.len());
        let is_in_order =
            now.entries[position..].iter().all(|entry| !entry.overlaps(pages) || !was_read(entry));
        let mut both = self.leaf.shown(pages.clone()).into_iter().zip(now.shown(pages.clone()));
        (is_in_order && both.all(is_as_read)).then_some(position)
    }

    /// Stores the part's merges and moves. Returns false if a concurrent change has invalidated a merge.
    fn apply(self, map: &mut Map, draft: &mut Draft, generation: u32) -> Result<bool> {
        let old = map.leaf(draft, self.window)?;
        let (mut new, mut is_complete) = (Leaf::clone(&old), true);
        // Positions refer to `old`, so the new entries are inserted last to first, which keeps them valid.
        let mut inserts = Vec::new();
        for merge in &self.merges {
            let len = merge.chunk.as_ref().map_or(0, |chunk| HEAD_LEN + chunk.data.len());
            match self.position(&old, &merge.pages) {
                Some(position) if (len + Entry::LEN) as u64 <= merge.worth => {
                    let page = map.page_of(self.window, merge.pages.start);
                    let (pages, chunk) = (merge.pages.len(), merge.chunk.as_ref());
                    let entry = map.store(draft, page, pages, generation, chunk)?;
                    inserts.push((position, Entry { is_cold: merge.is_cold, ..entry }));
                }
                Some(position) if merge.is_cold => {
                    let read = new.entries[..position].iter_mut();
                    read.filter(|it| it.overlaps(&merge.pages)).for_each(|it| it.is_cold = true);
                }
                Some(_) => {}
                None => is_complete = false,
            }
        }
        inserts.sort_by_key(|(position, _)| *position);
        inserts.into_iter().rev().for_each(|(position, entry)| new.entries.insert(position, entry));
        for (moved, frame) in self.moves {
            if let Some(entry) = new.entries.iter_mut().find(|entry| **entry == moved) {
                *entry = map.relocate(draft, moved, frame)?;
            }
        }
        map.replace_leaf(draft, self.window, &old, new)?;
        Ok(is_complete)
    }
}

/// What a step does besides its parts.
#[derive(Clone, Debug, Default)]
pub(super) struct Effects {
    /// The windows that the step has examined.
    pub windows: Range<u64>,
    /// After the step, those windows have the header's codec and no plain bytes.
    pub recodes: bool,
    /// No new bytes are to go to this segment or a later one.
    pub limit: Option<u64>,
    /// No new bytes are to go before this stored offset.
    pub clear_to: Option<u64>,
    /// The step rewrites the table of used space, and punches out every empty segment.
    pub sweeps: bool,
}

pub(crate) struct Step {
    pub(super) parts: Vec<Part>,
    pub(super) effects: Effects,
    pub(super) cold_codec: Codec,
    salt: Salt,
    generation: u32,
    raw_end: u64,
}

impl Step {
    pub(super) fn new(map: &Map) -> Self {
        let (salt, generation, raw_end) =
            (map.geometry.salt, map.root.generation, map.root.raw.end);
        let (parts, effects) = Default::default();
        Self { parts, effects, cold_codec: COLD_CODEC, salt, generation, raw_end }
    }

    /// Whether there is nothing to store.
    pub fn is_idle(&self) -> bool {
        self.parts.is_empty() && !self.effects.recodes && !self.effects.sweeps
    }

    /// Compresses the new chunks, with `codec` unless they are cold. Stops if `may_go_on` fails.
    pub fn code(
        &mut self,
        codec: Codec,
        in_parallel: bool,
        may_go_on: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<()> {
        let cold_codec = self.cold_codec;
        let merges: Vec<&mut Merge> =
            self.parts.iter_mut().flat_map(|part| &mut part.merges).collect();
        let code = |merge: &&mut Merge| {
            may_go_on().map(|()| {
                Chunk::encode(if merge.is_cold { cold_codec } else { codec }, &merge.plain)
            })
        };
        let chunks =
            if in_parallel { map_aside(&merges, code) } else { merges.iter().map(code).collect() };
        for (merge, chunk) in merges.into_iter().zip(chunks) {
            (merge.chunk, merge.plain) = (chunk?, Vec::new());
        }
        Ok(())
    }

    /// Returns false if the file has changed so that the step has to be taken again.
    pub(super) fn apply(self, map: &mut Map, draft: &mut Draft) -> Result<bool> {
        if (self.salt, self.raw_end) != (map.geometry.salt, map.root.raw.end) {
            return Ok(false);
        }
        let Effects { windows, recodes, limit, clear_to, sweeps } = self.effects;
        let space = map.space_mut(draft)?;
        space.leave(|segment| limit.is_some_and(|limit| segment >= limit));
        if let Some(end) = clear_to {
            space.keep_clear_to(end);
        }
        if sweeps {
            space.table.note_all_changed();
            space.empty_runs(draft.end()).for_each(|empty| draft.release(empty));
        }
        let mut is_complete = true;
        for part in self.parts {
            is_complete &= part.apply(map, draft, self.generation)?;
        }
        let root = &mut map.root;
        if recodes && is_complete && root.recode_from == Some(windows.start) {
            root.recode_from =
                Some(windows.end).filter(|&end| end < (1 << 32) / (root.window / PAGE as u64));
            root.raw.start = root.raw.start.max(windows.end.saturating_mul(root.window));
        }
        Ok(is_complete)
    }
}
