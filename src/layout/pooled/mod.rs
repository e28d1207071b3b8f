//! De-duplication in layout 6. Its work and memory depend on what changes, not on the file's size.
//!
//! The inner layout holds a pool of unique pages, two copies of a map from logical pages to pool pages,
//! and a reference count for each pool page. A pool page whose count falls to zero becomes a hole.

mod dictionary;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use byteorder::{ByteOrder, LE};
use bytes::Bytes;
use parking_lot::Mutex;
use rayon::prelude::*;

use self::dictionary::{Dictionary, GENERATION};
use super::fingerprint::WORTH_PRIMING;
use super::layered::{self, Layered};
use super::{
    Capabilities, Change, Chunk, Extent, Geometry, Incremental, Layout, Pages, Patch, Run,
};
use crate::blocks::copy_padded;
use crate::budget::BoundedCache;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{MAX_FILE_SIZE, PAGE};
use crate::journal::{Body, Draft};

/// How many 32-bit numbers one page of a table holds.
const PER_TABLE_PAGE: u64 = PAGE as u64 / 4;
const POOL_PAGES: u64 = MAX_FILE_SIZE / PAGE as u64;
/// The inner pages at which the tables start.
const MAP: u64 = POOL_PAGES;
const MAP_COPY: u64 = MAP + (1 << 22);
const COUNTS: u64 = MAP_COPY + (1 << 22);
/// The limit on table pages in memory. It applies to stored pages and to changed pages separately.
const TABLE_PAGES_KEPT: usize = 256;
const RECENT_BLOCKS: usize = 3;

pub(super) const CAPABILITIES: Capabilities = Capabilities {
    pages: Pages::Always,
    has_plain_part: false,
    finds_holes_by_page: false,
    ..layered::CAPABILITIES
};

type TablePage = Arc<Vec<u32>>;

pub(super) struct Pooled {
    inner: Layered,
    block_pages: u64,
    codec: Codec,
    pool_pages: u32,
    /// The pool pages below this existed when the file was opened, and are unknown to the dictionary.
    unseen: u32,
    pages_written: usize,
    dictionary: Dictionary,
    /// A cache of stored table pages, keyed by their page number in the inner layout.
    stored: Mutex<BoundedCache<u64, TablePage>>,
    changed: BTreeMap<u64, TablePage>,
    recent: Mutex<BoundedCache<u64, Bytes>>,
}

impl Pooled {
    pub fn open(inner: Layered, geometry: Geometry, codec: Codec, root: &[u8]) -> Self {
        let pool_pages = LE::read_u32(root);
        Self {
            inner,
            block_pages: (geometry.block_size / PAGE) as u64,
            codec,
            pool_pages,
            unseen: pool_pages,
            pages_written: 0,
            dictionary: Dictionary::new(),
            stored: Mutex::new(BoundedCache::new(TABLE_PAGES_KEPT, PAGE)),
            changed: BTreeMap::new(),
            recent: Mutex::new(BoundedCache::new(RECENT_BLOCKS, geometry.block_size)),
        }
    }

    fn inner_pages(&self, body: &Body, pages: Range<u64>) -> Result<Vec<u8>> {
        self.inner.get_pages(body, pages)
    }

    fn pool_page(&self, body: &Body, page: u32, out: &mut [u8]) -> Result<()> {
        let (block, start) = (
            u64::from(page) / self.block_pages,
            (u64::from(page) % self.block_pages) as usize * PAGE,
        );
        let known = self.recent.lock().get(&block).cloned();
        let bytes = match known {
            Some(bytes) => bytes,
            None => {
                self.inner.get(body, block)?.map_or(Ok(Bytes::new()), |chunk| chunk.decode())?
            }
        };
        copy_padded(&bytes, start, out);
        self.recent.lock().insert(block, bytes);
        // The pool never has a page of zeros.
        if page >= self.pool_pages || out.iter().all(|&byte| byte == 0) {
            return Err(Error::damaged("a page of de-duplicated data is missing"));
        }
        Ok(())
    }

    /// Adds the pool's last pages to the dictionary, so that new data is de-duplicated against them.
    fn prime(&mut self, body: &Body) {
        let (end, mut bytes) = (std::mem::take(&mut self.unseen), [0; PAGE]);
        for page in end.saturating_sub(GENERATION as u32)..end {
            if self.pool_page(body, page, &mut bytes).is_ok() {
                self.dictionary.insert(self.dictionary.key.fingerprint(&bytes), page);
            }
        }
    }

    /// Maps a logical page to a pool page, or to none. Keeps in `dead` the pool pages whose count has
    /// fallen to 0.
    fn set(
        &mut self,
        body: &Body,
        page: u64,
        new: Option<u32>,
        dead: &mut BTreeSet<u64>,
    ) -> Result<()> {
        let (old, new) = (self.number(body, MAP, page)?, new.map_or(0, |page| page + 1));
        if old == new {
            return Ok(());
        }
        *self.number_mut(body, MAP, page)? = new;
        for (pool_page, change) in [(new, 1), (old, -1)]
            .into_iter()
            .filter_map(|(number, change)| Some((u64::from(number.checked_sub(1)?), change)))
        {
            let count = self.number_mut(body, COUNTS, pool_page)?;
            *count = count.saturating_add_signed(change);
            _ = if *count == 0 { dead.insert(pool_page) } else { dead.remove(&pool_page) };
        }
        Ok(())
    }

    fn bury(&mut self, draft: &mut Draft, dead: BTreeSet<u64>) -> Result<()> {
        let dead: Vec<u64> = dead.into_iter().collect();
        let runs =
            dead.chunk_by(|page, next| page + 1 == *next && !next.is_multiple_of(self.block_pages));
        let holes: Vec<Patch> = runs
            .map(|run| Patch { pages: run[0]..run[0] + run.len() as u64, chunk: None })
            .collect();
        self.recent.get_mut().clear();
        self.inner.put_pages(draft, &holes)?;
        if self.changed.len() > TABLE_PAGES_KEPT { self.write_table_pages(draft) } else { Ok(()) }
    }

    /// Adds `fresh` pages to the pool from page `first` on. Its last block is coded anew with them.
    fn grow_pool(&mut self, draft: &mut Draft, first: u64, fresh: &[&[u8]]) -> Result<()> {
        let (mut start, block_len) =
            (first - first % self.block_pages, self.block_pages as usize * PAGE);
        let mut bytes = match self.inner_pages(draft, start..first) {
            Err(Error::Damaged(_)) => {
                start = first;
                Vec::new()
            }
            other => other?,
        };
        bytes.resize((first - start) as usize * PAGE, 0);
        fresh.iter().for_each(|page| bytes.extend_from_slice(page));
        let parts: Vec<_> =
            crate::blocks::blocks_of(start * PAGE as u64, bytes.len(), block_len).collect();
        let patch = |(block, offset, part): (u64, usize, Range<usize>)| Patch {
            pages: block * self.block_pages + (offset / PAGE) as u64
                ..(block + 1) * self.block_pages,
            chunk: Chunk::encode(self.codec, &bytes[part]),
        };
        let patches: Vec<Patch> = parts.into_par_iter().map(patch).collect();
        self.inner.put_pages(draft, &patches)
    }
}

impl Layout for Pooled {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let pages = self.get_pages(body, block * self.block_pages..(block + 1) * self.block_pages);
        Ok(Some(pages?).filter(|bytes| !bytes.is_empty()).map(Chunk::raw))
    }

    fn get_pages(&self, body: &Body, pages: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = pages.enumerate().try_for_each(|(index, page)| {
            let Some(pool_page) = self.number(body, MAP, page)?.checked_sub(1) else {
                return Ok(());
            };
            bytes.resize((index + 1) * PAGE, 0);
            self.pool_page(body, pool_page, &mut bytes[index * PAGE..])
        });
        read.map(|()| bytes)
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        self.put_pages(draft, &Patch::of_blocks(changes, self.block_pages))
    }

    fn put_pages(&mut self, draft: &mut Draft, patches: &[Patch]) -> Result<()> {
        let decode = |Patch { pages, chunk }: &Patch| {
            let mut bytes = vec![0; (pages.end - pages.start) as usize * PAGE];
            if let Some(chunk) = chunk {
                chunk.decode_into(&mut bytes)?;
            }
            Ok(bytes)
        };
        let plain = patches.iter().map(decode).collect::<Result<Vec<_>>>()?;
        let pages: Vec<(u64, &[u8])> = patches
            .iter()
            .zip(&plain)
            .flat_map(|(patch, bytes)| patch.pages.clone().zip(bytes.chunks_exact(PAGE)))
            .collect();
        self.pages_written += pages.len();
        if self.unseen > 0 && self.pages_written >= WORTH_PRIMING {
            self.prime(draft);
        }
        let fingerprint = |(_, bytes): &(u64, &[u8])| {
            bytes.iter().any(|&byte| byte != 0).then(|| self.dictionary.key.fingerprint(bytes))
        };
        let fingerprints: Vec<_> = pages.par_iter().map(fingerprint).collect();
        let (first_fresh, mut fresh, mut dead) =
            (self.pool_pages.into(), Vec::new(), BTreeSet::new());
        for ((page, bytes), fingerprint) in pages.into_iter().zip(fingerprints) {
            let mut pool_page =
                fingerprint.and_then(|fingerprint| self.dictionary.get(&fingerprint));
            if let Some(known) = pool_page.map(u64::from)
                && !dead.contains(&known)
                && self.number(draft, COUNTS, known)? == 0
            {
                pool_page = None;
            }
            if let Some(fingerprint) = fingerprint {
                if pool_page.is_none() && u64::from(self.pool_pages) >= POOL_PAGES {
                    return Err(Error::TooLarge);
                }
                let pool_page = *pool_page.get_or_insert_with(|| {
                    fresh.push(bytes);
                    self.pool_pages += 1;
                    self.pool_pages - 1
                });
                self.dictionary.insert(fingerprint, pool_page);
            }
            self.set(draft, page, pool_page, &mut dead)?;
        }
        if !fresh.is_empty() {
            self.grow_pool(draft, first_fresh, &fresh)?;
        }
        self.bury(draft, dead)
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        let pages =
            blocks.start * self.block_pages..(blocks.end * self.block_pages).min(POOL_PAGES);
        let (mut from, mut guard) = (pages.start / PER_TABLE_PAGE, self.walk_guard(draft)?);
        while let Some((table_pages, _)) = self
            .next_table_page(draft, from)?
            .filter(|(table_pages, _)| table_pages.start * PER_TABLE_PAGE < pages.end)
        {
            let (table_page, mut dead) =
                (self.table_page(draft, MAP + table_pages.start)?, BTreeSet::new());
            let here = pages.start.max(table_pages.start * PER_TABLE_PAGE)
                ..pages.end.min((table_pages.start + 1) * PER_TABLE_PAGE);
            for page in here.filter(|page| table_page[(page % PER_TABLE_PAGE) as usize] != 0) {
                self.set(draft, page, None, &mut dead)?;
            }
            self.bury(draft, dead)?;
            guard()?;
            from = table_pages.start + 1;
        }
        Ok(())
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>> {
        self.write_table_pages(draft)?;
        Ok([self.inner.finish(draft)?, self.pool_pages.to_le_bytes().to_vec(), vec![0; 4]].concat())
    }

    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>> {
        let (first, per_table_page) = (from * self.block_pages, PER_TABLE_PAGE / self.block_pages);
        let (mut next, mut guard) = (first / PER_TABLE_PAGE, self.walk_guard(body)?);
        while let Some((table_pages, lost)) = self.next_table_page(body, next)? {
            let start = table_pages.start * per_table_page;
            let table_page = match self.table_page(body, MAP + table_pages.start) {
                Err(error) if error.is_unreadable() => {
                    let end = if lost {
                        table_pages.end * per_table_page
                    } else {
                        start + per_table_page
                    };
                    return Ok(Some(Run { blocks: start.max(from)..end, lost: true }));
                }
                other => other?,
            };
            let has_data = |numbers: &[u32]| numbers.iter().any(|&number| number != 0);
            let blocks = (start..).zip(table_page.chunks(self.block_pages as usize));
            let mut stored =
                blocks.skip_while(|(block, numbers)| *block < from || !has_data(numbers));
            if let Some((block, _)) = stored.next() {
                let more = stored.take_while(|(_, numbers)| has_data(numbers)).count() as u64;
                return Ok(Some(Run::stored(block..block + 1 + more)));
            }
            guard()?;
            next = table_pages.start + 1;
        }
        Ok(None)
    }

    fn waste(&self, body: &Body) -> u64 {
        self.inner.waste(body)
    }

    fn incremental(&self) -> Option<&dyn Incremental> {
        Some(&self.inner)
    }

    fn incremental_mut(&mut self) -> Option<&mut dyn Incremental> {
        Some(&mut self.inner)
    }

    fn len_beneath(&self, _: u64) -> u64 {
        u64::from(self.pool_pages) * PAGE as u64
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.inner.survey(body, visit)?;
        // Verify the tables here, since reading the file touches neither the map's copy nor the counts.
        let mut from = MAP / self.block_pages;
        while let Some(Run { blocks, .. }) = self.inner.next_run(body, from)? {
            blocks.clone().try_for_each(|block| self.inner.get(body, block).map(drop))?;
            from = blocks.end;
        }
        Ok(())
    }
}
