//! De-duplication, as a layout on top of another.
//!
//! The inner layout holds a pool of pages, and after it a map from logical pages to pool pages. A
//! pool page never changes: an overwrite adds a page and moves one map entry, so it cannot touch
//! the other places that show the old one. References are resolved to pool pages before they are
//! stored, so a read follows no chain.

mod map;
mod parser;

use std::ops::Range;

use byteorder::{ByteOrder, LE};
use bytes::Bytes;
use parking_lot::Mutex;
use rayon::prelude::*;

use self::map::{Map, RUN_LEN};
use self::parser::{Parser, Token};
use super::chunk::without_trailing_zeros;
use super::fingerprint::WORTH_PRIMING;
use super::{BLOCK_LIMIT, Change, Chunk, Extent, Geometry, Layout, Run};
use crate::budget::BoundedCache;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::{Body, Draft};

pub(super) const ROOT_LEN: usize = 8;

/// The dictionary starts afresh after this many pages (256 MiB), which keeps it near 6 MiB.
const WINDOW: usize = 1 << 16;
const RECENT_BLOCKS: usize = 3;

pub(super) struct Dedup {
    inner: Box<dyn Layout>,
    block_size: usize,
    /// The codec of the inner layout's chunks.
    codec: Codec,
    pool_pages: u32,
    pages_in_use: u32,
    map: Map,
    /// How many runs the stored map has. It lies right after the pool, so it must be dropped before the
    /// pool grows.
    stored_runs: u32,
    parser: Parser,
    /// The pool page at each position that the parser has passed.
    history: Vec<u32>,
    /// The pool pages below this existed when the file was opened, and are unknown to the parser.
    unseen: u32,
    recent: Mutex<BoundedCache<u64, Bytes>>,
}

impl Dedup {
    pub fn open(
        inner: Box<dyn Layout>,
        geometry: Geometry,
        codec: Codec,
        root: &[u8],
        body: &Body,
    ) -> Result<Self> {
        let (pool_pages, run_count) = (LE::read_u32(root), LE::read_u32(&root[4..]));
        let mut dedup = Self {
            inner,
            block_size: geometry.block_size,
            codec,
            pool_pages,
            pages_in_use: 0,
            map: Map::identity(if run_count == 0 { pool_pages } else { 0 }),
            stored_runs: run_count,
            parser: Parser::new(),
            history: Vec::new(),
            unseen: pool_pages,
            recent: Mutex::new(BoundedCache::new(RECENT_BLOCKS, geometry.block_size)),
        };
        // Compression must not let a small file claim a map that fills the memory.
        if u64::from(run_count) > body.present()?.saturating_mul(64) {
            return Err(Error::damaged("the de-duplication map has an impossible size"));
        }
        if run_count > 0 {
            dedup.map = dedup.read_map(body, 0).or_else(|_| dedup.read_map(body, 1))?;
        }
        dedup.pages_in_use = dedup.map.pages_in_use();
        Ok(dedup)
    }

    /// The first inner block of one of the stored map's copies.
    fn copy_start(&self, copy: u64) -> u64 {
        self.map_start()
            + copy * (u64::from(self.stored_runs) * RUN_LEN as u64).div_ceil(self.block_size as u64)
    }

    fn read_map(&self, body: &Body, copy: u64) -> Result<Map> {
        let (mut map, mut bytes) = (Map::default(), Vec::new());
        for block in self.copy_start(copy)..self.copy_start(copy + 1) {
            bytes.extend_from_slice(&self.inner_block(body, block)?);
            let count = (bytes.len() / RUN_LEN).min((self.stored_runs - map.run_count()) as usize);
            for run in bytes.chunks_exact(RUN_LEN).take(count) {
                map.push_encoded(run, self.pool_pages)?;
            }
            bytes.drain(..count * RUN_LEN);
        }
        Ok(map)
    }

    fn pages_per_block(&self) -> u64 {
        (self.block_size / PAGE) as u64
    }

    /// The first inner block after the pool.
    fn map_start(&self) -> u64 {
        u64::from(self.pool_pages).div_ceil(self.pages_per_block())
    }

    fn inner_block(&self, body: &Body, block: u64) -> Result<Bytes> {
        if let Some(bytes) = self.recent.lock().get(&block) {
            return Ok(bytes.clone());
        }
        // Neither the pool nor the map ever has a block of zeros.
        let chunk = self.inner.get(body, block)?;
        let mut bytes = vec![0; self.block_size];
        chunk
            .ok_or_else(|| Error::damaged("a block of de-duplicated data is missing"))?
            .decode_into(&mut bytes)?;
        let bytes = Bytes::from(bytes);
        self.recent.lock().insert(block, bytes.clone());
        Ok(bytes)
    }

    fn pool_page(&self, body: &Body, page: u32) -> Result<Bytes> {
        let start = (u64::from(page) % self.pages_per_block()) as usize * PAGE;
        Ok(self
            .inner_block(body, u64::from(page) / self.pages_per_block())?
            .slice(start..start + PAGE))
    }

    /// Stores `bytes` in the inner blocks from `first` on.
    fn put_inner(&mut self, draft: &mut Draft, first: u64, bytes: &[u8]) -> Result<()> {
        if first + bytes.len().div_ceil(self.block_size) as u64 > BLOCK_LIMIT {
            return Err(Error::TooLarge);
        }
        let encode = |(index, block)| (first + index as u64, Chunk::encode(self.codec, block));
        let changes: Vec<Change> =
            bytes.par_chunks(self.block_size).enumerate().map(encode).collect();
        self.recent.get_mut().clear();
        self.inner.put(draft, &changes)
    }

    fn drop_stored_map(&mut self, draft: &mut Draft) -> Result<()> {
        if std::mem::take(&mut self.stored_runs) > 0 {
            self.inner.discard(draft, self.map_start()..BLOCK_LIMIT)?;
        }
        Ok(())
    }

    /// Feeds the pool's last pages to the parser, so that new data is de-duplicated against them.
    fn prime(&mut self, body: &Body) {
        let end = std::mem::take(&mut self.unseen);
        let first = end.saturating_sub(WINDOW as u32 / 2);
        let fingerprint =
            |page| Some((page, self.parser.key.fingerprint(&self.pool_page(body, page).ok()?)));
        let (pages, fingerprints): (Vec<u32>, Vec<_>) =
            (first..end).filter_map(fingerprint).unzip();
        self.parser.parse(&fingerprints);
        self.history.extend(pages);
    }

    /// Maps each of `pages` to the pool, and adds the new ones to it.
    fn store(&mut self, draft: &mut Draft, pages: &[(u64, &[u8])]) -> Result<()> {
        if u32::try_from(self.pool_pages as usize + pages.len()).is_err() {
            return Err(Error::TooLarge);
        }
        if self.unseen > 0 && self.history.len() + pages.len() >= WORTH_PRIMING {
            self.prime(draft);
        }
        if self.history.len() + pages.len() > WINDOW {
            self.forget();
        }
        // The pool's last block is rewritten with the new pages after its old ones.
        let mut first_block = u64::from(self.pool_pages) / self.pages_per_block();
        let kept = (u64::from(self.pool_pages) % self.pages_per_block()) as usize * PAGE;
        let mut pool = match (kept > 0).then(|| self.inner_block(draft, first_block)).transpose() {
            Ok(last) => last.map_or(Vec::new(), |last| last[..kept].to_vec()),
            Err(Error::Damaged(_)) => {
                first_block += 1;
                self.pool_pages = u32::try_from(first_block * self.pages_per_block())
                    .map_err(|_| Error::TooLarge)?;
                Vec::new()
            }
            Err(error) => return Err(error),
        };
        let (old_len, start) = (pool.len(), self.history.len());
        let fingerprints: Vec<_> =
            pages.par_iter().map(|(_, page)| self.parser.key.fingerprint(page)).collect();
        for token in self.parser.parse(&fingerprints) {
            let next = self.pool_pages;
            if token == Token::Data {
                pool.extend_from_slice(pages[self.history.len() - start].1);
                self.pool_pages = next.checked_add(1).ok_or(Error::TooLarge)?;
            }
            parser::expand(&mut self.history, token, || next);
        }
        for ((page, _), &pool_page) in pages.iter().zip(&self.history[start..]) {
            self.map.set(*page, pool_page);
        }
        if pool.len() > old_len { self.put_inner(draft, first_block, &pool) } else { Ok(()) }
    }

    fn forget(&mut self) {
        self.parser.forget();
        self.history.clear();
    }
}

impl Layout for Dedup {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let first = block * self.pages_per_block();
        let mut bytes = Vec::new();
        for index in 0..self.pages_per_block() {
            if let Some(pool_page) = self.map.get(first + index) {
                bytes.resize(index as usize * PAGE, 0);
                bytes.extend_from_slice(&self.pool_page(body, pool_page)?);
            }
        }
        Ok((!bytes.is_empty()).then(|| Chunk::raw(bytes)))
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        self.drop_stored_map(draft)?;
        let mut blocks = vec![0; changes.len() * self.block_size];
        let mut changed = Vec::new();
        for ((block, chunk), bytes) in changes.iter().zip(blocks.chunks_exact_mut(self.block_size))
        {
            chunk.as_ref().map_or(Ok(()), |chunk| chunk.decode_into(bytes))?;
            for (page, bytes) in (block * self.pages_per_block()..).zip(bytes.chunks_exact(PAGE)) {
                let current = self.map.get(page);
                if without_trailing_zeros(bytes).is_empty() {
                    self.map.remove(page..page + 1);
                } else if !current.is_some_and(|current| {
                    self.pool_page(draft, current).is_ok_and(|old| old == bytes)
                }) {
                    changed.push((page, bytes));
                }
            }
        }
        self.store(draft, &changed)
    }

    fn discard(&mut self, _: &mut Draft, blocks: Range<u64>) -> Result<()> {
        self.map.remove(blocks.start * self.pages_per_block()..blocks.end * self.pages_per_block());
        Ok(())
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>> {
        self.pages_in_use = self.map.pages_in_use();
        if self.pages_in_use == 0 {
            self.inner.discard(draft, 0..BLOCK_LIMIT)?;
            (self.pool_pages, self.unseen, self.stored_runs) = (0, 0, 0);
            self.forget();
            self.recent.get_mut().clear();
        }
        self.drop_stored_map(draft)?;
        let run_count =
            if self.map.is_identity(self.pool_pages) { 0 } else { self.map.run_count() };
        if run_count > 0 {
            // Every page depends on the map, so it is stored twice.
            self.stored_runs = run_count;
            let map = self.map.encode();
            (0..2).try_for_each(|copy| self.put_inner(draft, self.copy_start(copy), &map))?;
        }
        let mut root = self.inner.finish(draft)?;
        root.extend([self.pool_pages, run_count].into_iter().flat_map(u32::to_le_bytes));
        Ok(root)
    }

    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>> {
        let per_block = self.pages_per_block();
        let Some((pages, pool)) = self.map.next_run(from * per_block) else { return Ok(None) };
        // A damaged map may claim billions of pages that the pool lacks, so check the run against the pool.
        let block = u64::from(pool) / per_block;
        let (alike_until, lost) = match self.inner.next_run(body, block)? {
            Some(run) if run.blocks.start == block => (run.blocks.end, run.lost),
            later => (later.map_or(BLOCK_LIMIT, |run| run.blocks.start), true),
        };
        let end = pages.end.min(pages.start + alike_until * per_block - u64::from(pool));
        Ok(Some(Run { blocks: pages.start / per_block..end.div_ceil(per_block), lost }))
    }

    fn waste(&self, body: &Body) -> u64 {
        let inner = self.inner.waste(body).min(body.end());
        let unused = u128::from(self.pool_pages - self.pages_in_use);
        inner
            + (u128::from(body.end() - inner) * unused / u128::from(self.pool_pages.max(1))) as u64
    }

    fn met_read_error(&self) -> bool {
        self.inner.met_read_error()
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.inner.survey(body, visit)?;
        (0..2).try_for_each(|copy| self.read_map(body, copy).map(drop))
    }
}
