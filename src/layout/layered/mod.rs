//! Algorithm 6: copy on write. A page that is overwritten becomes a small chunk that lies over the
//! old one, and space that falls out of use is punched out and used again.

mod cooling;
mod frame;
mod incremental;
mod index;
mod leaf;
mod map;
mod passes;
mod rescue;
mod root;
mod selection;
mod space;
mod step;
mod usage;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub(super) use self::root::{BASE_LEN, ROOT_LEN, base_in};
pub(crate) use cooling::{COLD_CODEC, Cooling};
pub(super) use frame::Head;
pub(crate) use passes::{CompactionPlan, Goal};
pub(crate) use step::Step;

use self::index::Found;
use self::leaf::{Entry, Leaf};
use self::map::Map;
use self::root::Root;
use self::usage::SEGMENT;
use super::{
    BLOCK_LIMIT, Capabilities, Change, Chunk, Extent, ExtentKind, Geometry, Incremental, Layout,
    Pages, Patch, Purpose, Run,
};
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::{Body, Draft, Protocol};

/// A file up to this size is rewritten whole by a commit that leaves too many gaps, so it needs no cleaning.
const SMALL: u64 = SEGMENT - (SEGMENT >> 4);
/// Once this many windows need merging, a pass scans the whole file instead of tracking them.
const MAX_DUE: usize = 1 << 14;

pub(super) const CAPABILITIES: Capabilities = Capabilities {
    protocol: Protocol::CopyOnWrite,
    pages: Pages::IfFew,
    frees_space: true,
    is_incremental: true,
    has_plain_part: true,
    finds_holes_by_page: true,
    late_index_len: Entry::LEN as u64,
    ..Capabilities::BASIC
};

pub(super) struct Layered {
    map: Map,
    rescued: BTreeMap<u64, Arc<Leaf>>,
    /// The windows in which changes have left a chunk mostly hidden.
    due: BTreeSet<u64>,
}

impl Layered {
    pub(super) fn open(
        geometry: Geometry,
        root: &[u8],
        body: &Body,
        purpose: Purpose,
    ) -> Result<Self> {
        let map = Map::new(
            geometry,
            Root::decode(root, geometry.block_size as u64, geometry.start..body.end())?,
        )?;
        let rescued =
            if purpose == Purpose::Repair { rescue::search(&map, body)? } else { BTreeMap::new() };
        let rescued = rescued.into_iter().map(|(window, leaf)| (window, leaf.into())).collect();
        Ok(Self { map, rescued, due: BTreeSet::new() })
    }

    /// How many logical bytes a leaf covers, which is the most that a chunk can.
    pub fn window(&self) -> u64 {
        self.map.root.window
    }

    /// The bytes of the backing file that are in use: all but the gaps.
    pub fn used(&self) -> u64 {
        let Root { used, raw, table, .. } = &self.map.root;
        let table =
            if table.is_null() { 0 } else { u64::from(table.extra) + 4 * (used / SEGMENT + 1) };
        self.map.geometry.start + used + table + raw.end.saturating_sub(raw.start)
    }

    /// About how many of the used bytes belong to pages that have been overwritten.
    pub fn hidden(&self) -> u64 {
        self.map.root.tally.hidden
    }

    /// Whether a conversion has been begun and not finished.
    pub fn is_converting(&self) -> bool {
        self.map.root.recode_from.is_some()
    }

    fn leaf(&self, body: &Body, window: u64) -> Result<Arc<Leaf>> {
        self.map.leaf(body, window).or_else(|error| self.rescued.get(&window).cloned().ok_or(error))
    }

    /// Like [`Map::read`], but fails if a rescued leaf has no entry for `pages`: they may have held data.
    fn compose(
        &self,
        body: &Body,
        window: u64,
        leaf: &Leaf,
        pages: Range<usize>,
    ) -> Result<Option<Vec<u8>>> {
        let is_known = || leaf.entries.iter().any(|entry| entry.overlaps(&pages));
        if self.rescued.contains_key(&window) && !is_known() {
            return Err(Error::damaged("the index has lost this block"));
        }
        self.map.read(body, window, leaf, pages)
    }

    fn block_pages(&self) -> u64 {
        self.map.block_pages() as u64
    }

    fn window_blocks(&self) -> u64 {
        self.map.root.window_pages() / self.block_pages()
    }

    /// The first run of blocks in `window` that hold data, from block `from` of the file on.
    fn run_in(&self, window: u64, leaf: &Leaf, from: u64) -> Option<Range<u64>> {
        let shown = leaf.shown(0..self.map.root.window_pages() as usize);
        let has_data =
            |pages: &[Option<usize>]| pages.iter().flatten().any(|&at| !leaf.entries[at].is_hole());
        let blocks = (window * self.window_blocks()..).zip(shown.chunks(self.map.block_pages()));
        let mut stored = blocks.skip_while(|(block, pages)| *block < from || !has_data(pages));
        let (start, _) = stored.next()?;
        Some(start..start + 1 + stored.take_while(|(_, pages)| has_data(pages)).count() as u64)
    }

    fn next_chunks(&self, body: &Body, mut from: u64) -> Result<Option<Run>> {
        let per_window = self.window_blocks();
        // A leaf is all holes only during a transaction or over plain bytes. Bound the loop, since a
        // damaged index could yield such leaves endlessly.
        let mut allowance = body.end() / Entry::LEN as u64 + (1 << 12);
        while let Some(found) = self.map.next_leaf(body, from / per_window)? {
            match found {
                Found::Leaf { window, leaf, .. } => match self.run_in(window, &leaf, from) {
                    Some(blocks) => return Ok(Some(Run::stored(blocks))),
                    None => from = (window + 1) * per_window,
                },
                Found::Lost { windows, .. } => {
                    let lost = from.max(windows.start * per_window)..windows.end * per_window;
                    let mut rescued = self.rescued.range(windows);
                    return Ok(Some(
                        match rescued.find_map(|(&window, leaf)| self.run_in(window, leaf, from)) {
                            Some(blocks) if blocks.start == lost.start => Run::stored(blocks),
                            next => Run {
                                blocks: lost.start..next.map_or(lost.end, |blocks| blocks.start),
                                lost: true,
                            },
                        },
                    ));
                }
            }
            allowance = allowance
                .min(body.present()? + (1 << 12))
                .checked_sub(1)
                .ok_or_else(|| Error::damaged("the index has a loop"))?;
        }
        Ok(None)
    }

    /// The first run of blocks from `from` on that are still plain and are not holes.
    fn next_raw(&self, body: &Body, from: u64) -> Result<Option<Range<u64>>> {
        let (raw, block_size) = (&self.map.root.raw, self.map.geometry.block_size as u64);
        let start = raw.start.max(from.saturating_mul(block_size));
        let data = match self.map.root.member() {
            _ if start >= raw.end => None,
            Some(member) => body.members()?.next_data(member, start)?,
            None => body.next_data(start)?,
        };
        Ok(data
            .filter(|data| data.start < raw.end)
            .map(|data| data.start / block_size..data.end.min(raw.end).div_ceil(block_size)))
    }

    /// Lays `entries` over the leaf of `window`.
    fn add(&mut self, draft: &mut Draft, window: u64, entries: Vec<Entry>) -> Result<()> {
        let old = self.map.leaf(draft, window)?;
        let new = Leaf { entries: [&old.entries[..], &entries].concat() };
        let new = self.map.replace_leaf(draft, window, &old, new)?;
        let is_mostly_hidden =
            |(entry, visible): (&Entry, u16)| !entry.is_hole() && entry.is_mostly_hidden(visible);
        if self.due.len() < MAX_DUE && new.entries.iter().zip(new.visible()).any(is_mostly_hidden) {
            self.due.insert(window);
        }
        Ok(())
    }
}

impl Layout for Layered {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let (window, first) = self.map.locate(block * self.block_pages());
        let (leaf, pages) = (self.leaf(body, window)?, first..first + self.map.block_pages());
        match leaf.entries.iter().rfind(|entry| entry.overlaps(&pages)) {
            Some(whole) if whole.span() == pages && !whole.is_hole() => {
                self.map.chunk(body, window, whole).map(Some)
            }
            _ => Ok(self.compose(body, window, &leaf, pages)?.map(Chunk::composed)),
        }
    }

    fn get_pages(&self, body: &Body, pages: Range<u64>) -> Result<Vec<u8>> {
        let (window, first) = self.map.locate(pages.start);
        let pages = first..first + (pages.end - pages.start) as usize;
        Ok(self.compose(body, window, &*self.leaf(body, window)?, pages)?.unwrap_or_default())
    }

    fn incremental(&self) -> Option<&dyn Incremental> {
        Some(self)
    }

    fn incremental_mut(&mut self) -> Option<&mut dyn Incremental> {
        Some(self)
    }

    fn next_with_gap(&self, body: &Body, blocks: Range<u64>) -> Result<Option<u64>> {
        let (per_window, root) = (self.window_blocks(), &self.map.root);
        for window in (blocks.start / per_window..blocks.end.div_ceil(per_window))
            .filter(|it| !root.is_raw(*it))
        {
            let leaf = self.leaf(body, window)?;
            let is_solid = |shown: &Option<usize>| {
                shown.map(|at| &leaf.entries[at]).is_some_and(|it| !it.is_hole() && !it.has_gap)
            };
            let shown = leaf.shown(0..root.window_pages() as usize);
            let mut all = (window * per_window..).zip(shown.chunks(self.map.block_pages()));
            if let Some((block, _)) =
                all.find(|(block, pages)| blocks.contains(block) && !pages.iter().all(is_solid))
            {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        self.put_pages(draft, &Patch::of_blocks(changes, self.block_pages()))
    }

    fn put_pages(&mut self, draft: &mut Draft, patches: &[Patch]) -> Result<()> {
        self.map.root.generation = self.map.root.generation.wrapping_add(1);
        let (generation, window_pages) = (self.map.root.generation, self.map.root.window_pages());
        for patches in patches
            .chunk_by(|one, next| one.pages.start / window_pages == next.pages.start / window_pages)
        {
            let mut store = |Patch { pages, chunk }: &Patch| {
                self.map.store(
                    draft,
                    pages.start,
                    (pages.end - pages.start) as usize,
                    generation,
                    chunk.as_ref(),
                )
            };
            let entries = patches.iter().map(&mut store).collect::<Result<_>>()?;
            self.add(draft, patches[0].pages.start / window_pages, entries)?;
        }
        Ok(())
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        let pages =
            blocks.start * self.block_pages()..(blocks.end * self.block_pages()).min(BLOCK_LIMIT);
        let (window_pages, logical) =
            (self.map.root.window_pages(), pages.start * PAGE as u64..pages.end * PAGE as u64);
        self.map.space(draft)?;
        let raw = &mut self.map.root.raw;
        draft.release_data(logical.start.max(raw.start)..logical.end.min(raw.end));
        if logical.end >= raw.end {
            raw.end = raw.end.min(logical.start);
        }
        let mut from = pages.start / window_pages;
        loop {
            let next_raw = Some(from.max(self.map.root.raw.start / self.window()))
                .filter(|&window| self.map.root.is_raw(window));
            let next_leaf = match self.map.next_leaf(draft, from)? {
                Some(Found::Lost { windows, error })
                    if windows.start * window_pages < pages.end =>
                {
                    return Err(error);
                }
                Some(Found::Leaf { window, .. }) => Some(window),
                _ => None,
            };
            let next = next_raw.into_iter().chain(next_leaf).min();
            let Some(window) = next.filter(|window| window * window_pages < pages.end) else {
                return Ok(());
            };
            let part =
                pages.start.max(window * window_pages)..pages.end.min((window + 1) * window_pages);
            let hole =
                self.map.store(draft, part.start, (part.end - part.start) as usize, 0, None)?;
            self.add(draft, window, vec![hole])?;
            from = window + 1;
        }
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>> {
        self.map.finish(draft)?;
        let gaps = draft.end().saturating_sub(self.used());
        // A draft that is not in place has a small body all in memory, so removing its gaps costs nothing.
        let allowed = if draft.is_in_place() { self.used() / 8 } else { 0 };
        let is_small = self.map.root.raw.is_empty() && self.used() <= SMALL;
        if is_small && gaps > allowed && !draft.is_short_of_space && !self.map.has_floor() {
            match self.map.compact(draft) {
                // Nothing has been changed yet, and the gaps do no harm.
                Err(Error::Damaged(_)) => {}
                other => other?,
            }
        }
        Ok(self.map.root.encode())
    }

    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>> {
        Ok(match (self.next_chunks(body, from)?, self.next_raw(body, from)?) {
            (Some(chunks), Some(raw)) if raw.start < chunks.blocks.start => {
                Some(Run::stored(raw.start..raw.end.min(chunks.blocks.start)))
            }
            (chunks, raw) => chunks.or(raw.map(Run::stored)),
        })
    }

    fn waste(&self, body: &Body) -> u64 {
        body.end().saturating_sub(self.used()) + self.hidden()
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.map.traverse(body, |window, leaf, nodes| {
            nodes
                .iter()
                .for_each(|node| visit(Extent { stored: node.clone(), kind: ExtentKind::Index }));
            for entry in leaf.entries.iter().filter(|entry| !entry.is_hole()) {
                let block = self.map.page_of(window, entry.first.into()) / self.block_pages();
                let kind = match entry.is_patch {
                    true => ExtentKind::Fragment { block },
                    false => ExtentKind::Chunk { block, codec: entry.codec()? },
                };
                visit(Extent { stored: entry.stored(), kind });
            }
            Ok(())
        })?;
        let (table, counts) = self.map.stored_usage(body)?;
        table.stored().for_each(|stored| visit(Extent { stored, kind: ExtentKind::Index }));
        if self.map.recount(body)? != (counts, self.map.root.tally) {
            return Err(Error::damaged("the table of used space differs from the index"));
        }
        Ok(())
    }
}
