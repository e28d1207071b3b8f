//! The map from pages to chunks: reading through the index, and changing it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::frame::{self, HEAD_LEN, Head};
use super::index::{Found, Index, NodeSpace};
use super::leaf::{Entry, Leaf, Tally};
use super::root::Root;
use super::space::{Space, Stream};
use super::usage::{Counts, SEGMENT, Table};
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::{Body, Draft};
use crate::layout::decoded::Decoded;
use crate::layout::{Chunk, Geometry};

/// Changed leaves are written out once there are this many.
const MAX_PENDING: usize = 1024;
/// A transaction that replaces this many leaves, in a file that uses at least [`SPREAD_FROM`] bytes,
/// counts as scattered writes. Its index nodes then get their own segments.
const SCATTERED: usize = 16;
const SPREAD_FROM: u64 = 16 * SEGMENT;

pub(super) struct Map {
    pub geometry: Geometry,
    /// Its `top`, `height`, `cursors` and `table` are those of the last commit.
    pub root: Root,
    index: Index,
    /// The leaves that this transaction has changed and the index lacks.
    pending: BTreeMap<u64, Arc<Leaf>>,
    /// Loaded when the file is first changed.
    space: OnceLock<Space>,
    stream_of_nodes: Stream,
    decoded: Decoded,
}

struct Nodes<'a> {
    space: &'a mut Space,
    used: &'a mut u64,
    stream: Stream,
}

impl NodeSpace for Nodes<'_> {
    fn allocate(&mut self, draft: &mut Draft, len: u64) -> u64 {
        *self.used += len;
        self.space.allocate(draft, self.stream, len)
    }

    fn free(&mut self, draft: &mut Draft, stored: Range<u64>) {
        *self.used = self.used.saturating_sub(stored.end - stored.start);
        self.space.free(stored.clone());
        draft.release(stored);
    }
}

impl Map {
    pub fn new(geometry: Geometry, root: Root) -> Result<Self> {
        Ok(Self {
            index: Index::new(geometry.salt, root.window_pages() as usize, root.top, root.height)?,
            geometry,
            root,
            pending: BTreeMap::new(),
            space: OnceLock::new(),
            stream_of_nodes: Stream::Chunks,
            decoded: Decoded::new(),
        })
    }

    pub fn block_pages(&self) -> usize {
        self.geometry.block_size / PAGE
    }

    /// The window of `page`, and the page's index within that window.
    pub fn locate(&self, page: u64) -> (u64, usize) {
        (page / self.root.window_pages(), (page % self.root.window_pages()) as usize)
    }

    pub fn page_of(&self, window: u64, page: usize) -> u64 {
        window * self.root.window_pages() + page as u64
    }

    pub fn leaf(&self, body: &Body, window: u64) -> Result<Arc<Leaf>> {
        match self.pending.get(&window) {
            Some(leaf) => Ok(leaf.clone()),
            None => Ok(self.index.leaf(body, window)?.unwrap_or_default()),
        }
    }

    /// The first window from `from` on that has a leaf. During a transaction the leaf may be empty.
    pub fn next_leaf(&self, body: &Body, from: u64) -> Result<Option<Found>> {
        let stored = self.index.next(body, from)?;
        let stored_at = stored.as_ref().map_or(u64::MAX, |found| match found {
            Found::Leaf { window, .. } => *window,
            Found::Lost { windows, .. } => windows.start,
        });
        let changed = self.pending.range(from..).next().filter(|(window, _)| **window <= stored_at);
        Ok(changed
            .map(|(&window, leaf)| Found::Leaf { window, leaf: leaf.clone(), path: Vec::new() })
            .or(stored))
    }

    pub fn traverse(
        &self,
        body: &Body,
        visit: impl FnMut(u64, &Leaf, &[Range<u64>]) -> Result<()>,
    ) -> Result<()> {
        self.index.traverse(body, visit)
    }

    pub fn frame(&self, body: &Body, entry: &Entry) -> Result<Bytes> {
        let longest = HEAD_LEN + usize::from(entry.pages) * PAGE;
        Ok(body.read(entry.place, longest.min(entry.len as usize))?.into())
    }

    pub fn chunk(&self, body: &Body, window: u64, entry: &Entry) -> Result<Chunk> {
        frame::open(
            self.geometry.salt,
            self.page_of(window, entry.first.into()),
            entry,
            self.frame(body, entry)?,
        )
    }

    fn decode(&self, body: &Body, window: u64, entry: &Entry) -> Result<Bytes> {
        let decode = || self.chunk(body, window, entry)?.decode();
        if usize::from(entry.pages) <= self.block_pages() {
            return decode();
        }
        self.decoded.get_or(self.page_of(window, entry.first.into()), entry.checksum, decode)
    }

    /// The generation in which the chunk of `entry` was stored, unless its head is damaged.
    pub fn generation_of(&self, body: &Body, entry: &Entry) -> Result<Option<u32>> {
        let head = Head::parse(self.geometry.salt, &body.read(entry.place, HEAD_LEN)?);
        Ok(head.map(|head| head.generation))
    }

    /// The bytes of `pages` of a window, or `None` if they are all hole.
    pub fn read(
        &self,
        body: &Body,
        window: u64,
        leaf: &Leaf,
        pages: Range<usize>,
    ) -> Result<Option<Vec<u8>>> {
        let shown = leaf.shown(pages.clone());
        let logical = self.page_of(window, pages.start) * PAGE as u64;
        let raw_len =
            self.root.raw.end.saturating_sub(logical).min((pages.len() * PAGE) as u64) as usize;
        let mut bytes = match self.root.is_raw(window) && raw_len > 0 && shown.contains(&None) {
            true => match self.root.member() {
                Some(member) => {
                    let mut bytes = vec![0; raw_len];
                    body.members()?.read(member, logical, &mut bytes).map(|()| bytes)?
                }
                None => body.read(logical, raw_len)?,
            },
            false if shown.iter().flatten().all(|&position| leaf.entries[position].is_hole()) => {
                return Ok(None);
            }
            false => Vec::new(),
        };
        bytes.resize(pages.len() * PAGE, 0);
        let mut positions: Vec<usize> = shown.iter().flatten().copied().collect();
        positions.sort_unstable();
        positions.dedup();
        for position in positions {
            let entry = &leaf.entries[position];
            let plain =
                if entry.is_hole() { Bytes::new() } else { self.decode(body, window, entry)? };
            let span = entry.span();
            for page in (span.start.max(pages.start)..span.end.min(pages.end))
                .filter(|page| shown[page - pages.start] == Some(position))
            {
                crate::blocks::copy_padded(
                    &plain,
                    (page - span.start) * PAGE,
                    &mut bytes[(page - pages.start) * PAGE..][..PAGE],
                );
            }
        }
        Ok(Some(bytes))
    }

    /// Recomputes each segment's used bytes, and the file's tally, from the index.
    pub fn recount(&self, body: &Body) -> Result<(Counts, Tally)> {
        let (mut counts, mut tally) = (Counts::default(), Tally::default());
        self.traverse(body, |_, leaf, nodes| {
            let chunks = leaf.entries.iter().filter(|entry| !entry.is_hole()).map(Entry::stored);
            for stored in chunks.chain(nodes.iter().cloned()) {
                if stored.start < self.geometry.start || stored.end > body.end() {
                    return Err(Error::damaged("the index points outside the body"));
                }
                counts.add(stored);
            }
            tally = tally.changed(Tally::default(), leaf.tally());
            Ok(())
        })?;
        Ok((counts, tally))
    }

    pub fn stored_usage(&self, body: &Body) -> Result<(Table, Counts)> {
        if !self.root.table.is_null() {
            return Table::load(body, self.geometry.salt, self.root.table);
        }
        let mut counts = Counts::default();
        counts.add(0..self.root.used.min(SEGMENT));
        Ok((Table::default(), counts))
    }

    /// The allocator, loaded on first use. Call this before the first change of a transaction.
    pub fn space(&self, body: &Body) -> Result<&Space> {
        if let Some(space) = self.space.get() {
            return Ok(space);
        }
        let ((table, counts), cursors) = match self.stored_usage(body) {
            Err(Error::Damaged(_)) => ((Table::default(), self.recount(body)?.0), [0; 2]),
            other => (other?, self.root.cursors),
        };
        let space = Space::new(self.geometry.start, counts, table, cursors, self.root.raw.clone());
        Ok(self.space.get_or_init(|| space))
    }

    /// Whether the start of the backing file is being kept free for plain bytes.
    pub fn has_floor(&self) -> bool {
        self.space.get().is_some_and(Space::has_floor)
    }

    pub fn space_mut(&mut self, body: &Body) -> Result<&mut Space> {
        self.space(body)?;
        self.space.get_mut().ok_or_else(|| Error::damaged("the table of used space is missing"))
    }

    fn write(&mut self, draft: &mut Draft, parts: [Bytes; 2]) -> Result<(u64, u32)> {
        let len = (parts[0].len() + parts[1].len()) as u64;
        let place = self.space_mut(draft)?.allocate(draft, Stream::Chunks, len);
        self.root.used += len;
        let [head, data] = parts;
        let data_at = place + head.len() as u64;
        draft.write(place, head)?;
        draft.write(data_at, data)?;
        Ok((place, len as u32))
    }

    /// Stores a chunk for `pages` pages from `page` on, and returns its entry, which is in no leaf yet.
    pub fn store(
        &mut self,
        draft: &mut Draft,
        page: u64,
        pages: usize,
        generation: u32,
        chunk: Option<&Chunk>,
    ) -> Result<Entry> {
        let hole =
            Entry { first: self.locate(page).1 as u16, pages: pages as u16, ..Entry::default() };
        let Some(chunk) = chunk else { return Ok(hole) };
        let (head, checksum) =
            Head::encode(self.geometry.salt, page, hole.pages, generation, chunk);
        let (place, len) = self.write(draft, [head.into(), chunk.data.clone()])?;
        Ok(Entry {
            is_patch: pages < self.block_pages(),
            has_gap: chunk.has_gap || chunk.plain_len.div_ceil(PAGE) < pages,
            codec: chunk.codec as u8,
            place,
            len,
            checksum,
            ..hole
        })
    }

    /// Moves the frame of `entry` to newly allocated space, and returns the updated entry.
    pub fn relocate(&mut self, draft: &mut Draft, entry: Entry, frame: Bytes) -> Result<Entry> {
        self.free(draft, &entry)?;
        let (place, len) = self.write(draft, [Bytes::new(), frame])?;
        Ok(Entry { place, len, ..entry })
    }

    fn free(&mut self, draft: &mut Draft, entry: &Entry) -> Result<()> {
        self.space_mut(draft)?.free(entry.stored());
        self.root.used = self.root.used.saturating_sub(entry.len.into());
        draft.release_data(entry.stored());
        Ok(())
    }

    /// Makes `new` the leaf of `window` in place of `old`, and frees the chunks that are now fully
    /// overwritten.
    pub fn replace_leaf(
        &mut self,
        draft: &mut Draft,
        window: u64,
        old: &Leaf,
        mut new: Leaf,
    ) -> Result<Arc<Leaf>> {
        self.space(draft)?;
        for dead in new.prune(self.root.is_raw(window)) {
            self.free(draft, &dead)?;
        }
        self.root.tally = self.root.tally.changed(old.tally(), new.tally());
        let new = Arc::new(new);
        if !(old.entries.is_empty() && new.entries.is_empty()) {
            self.pending.insert(window, new.clone());
        }
        if self.pending.len() >= MAX_PENDING {
            self.write_leaves(draft)?;
        }
        Ok(new)
    }

    fn write_leaves(&mut self, draft: &mut Draft) -> Result<()> {
        let leaves = std::mem::take(&mut self.pending);
        // Count only replaced leaves. New ones, as from an append, are likely to last as long as their
        // chunks.
        let replaced = leaves
            .keys()
            .take(SCATTERED)
            .filter(|&&window| self.index.leaf(draft, window).is_ok_and(|old| old.is_some()));
        if draft.is_in_place() && self.root.used >= SPREAD_FROM && replaced.count() == SCATTERED {
            self.stream_of_nodes = Stream::Nodes;
        }
        self.space(draft)?;
        let Some(space) = self.space.get_mut() else { return Ok(()) };
        self.index.update(
            draft,
            &mut Nodes { space, used: &mut self.root.used, stream: self.stream_of_nodes },
            leaves,
        )
    }

    /// Ends a transaction, and brings the root up to date.
    pub fn finish(&mut self, draft: &mut Draft) -> Result<()> {
        self.write_leaves(draft)?;
        let (salt, raw) = (self.geometry.salt, self.root.raw.clone());
        let stream = std::mem::replace(&mut self.stream_of_nodes, Stream::Chunks);
        let space = self.space_mut(draft)?;
        space.save_table(draft, salt, stream)?;
        space.finish(draft, raw);
        (self.root.cursors, self.root.table) = (space.cursors, space.table.list);
        (self.root.top, self.root.height) = (self.index.top, self.index.height);
        Ok(())
    }

    /// Rewrites the whole file with no gaps, through the journal. Holds all frames in memory.
    pub fn compact(&mut self, draft: &mut Draft) -> Result<()> {
        let (mut leaves, mut allowance) = (Vec::new(), self.root.used);
        self.traverse(draft, |window, leaf, _| {
            let mut frame = |entry: &Entry| {
                allowance = allowance
                    .checked_sub(entry.len.into())
                    .ok_or_else(|| Error::damaged("the header understates the chunks"))?;
                if entry.is_hole() { Ok(Bytes::new()) } else { self.frame(draft, entry) }
            };
            leaves.push((
                window,
                leaf.entries
                    .iter()
                    .map(|entry| Ok((*entry, frame(entry)?)))
                    .collect::<Result<Vec<_>>>()?,
            ));
            Ok(())
        })?;
        draft.restart(self.geometry.start);
        let Root { window, generation, recode_from, .. } = self.root;
        *self =
            Self::new(self.geometry, Root { window, generation, recode_from, ..Root::default() })?;
        for (window, frames) in leaves {
            let mut new = Leaf::default();
            for (entry, frame) in frames {
                let (place, len) = if entry.is_hole() {
                    (0, 0)
                } else {
                    self.write(draft, [Bytes::new(), frame])?
                };
                new.entries.push(Entry { place, len, ..entry });
            }
            self.replace_leaf(draft, window, &Leaf::default(), new)?;
        }
        self.finish(draft)
    }
}
