//! All the writes to one file that its layout does not hold yet.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Cache;
use super::dirty_block::DirtyBlock;

const MANY_BLOCKS: usize = 512;

pub(super) struct Dirty {
    blocks: BTreeMap<u64, DirtyBlock>,
    /// The blocks with bytes that the log lacks.
    unlogged: BTreeSet<u64>,
    bytes: usize,
    cache: Cache,
}

impl Dirty {
    pub fn new(cache: Cache) -> Self {
        Self { blocks: BTreeMap::new(), unlogged: BTreeSet::new(), bytes: 0, cache }
    }

    pub fn must_drain(&self, block_size: usize) -> bool {
        self.cache.must_drain(self.bytes, block_size)
    }

    /// Whether many blocks are each only partly dirty, so that waiting for more writes would gain nothing.
    pub fn is_scattered(&self, block_size: usize) -> bool {
        self.blocks.len() >= MANY_BLOCKS && self.bytes < self.blocks.len() * block_size / 2
    }

    pub fn get(&self, block: u64) -> Option<&DirtyBlock> {
        self.blocks.get(&block)
    }

    pub fn blocks_in(&self, blocks: Range<u64>) -> impl Iterator<Item = u64> {
        self.blocks.range(blocks).map(|(&block, _)| block)
    }

    pub fn unlogged(&self) -> impl Iterator<Item = (u64, &DirtyBlock)> {
        self.unlogged.iter().filter_map(|block| Some((*block, self.blocks.get(block)?)))
    }

    pub fn has_unlogged(&self) -> bool {
        !self.unlogged.is_empty()
    }

    pub fn note_logged(&mut self) {
        for block in std::mem::take(&mut self.unlogged) {
            self.blocks.entry(block).and_modify(DirtyBlock::note_logged);
        }
    }

    fn account(&mut self, before: usize, after: usize) {
        self.bytes = self.bytes + after - before;
        self.cache.account_dirty(before, after);
    }

    pub fn change(&mut self, block: u64, change: impl FnOnce(&mut DirtyBlock)) {
        let writes = self.blocks.entry(block).or_default();
        let before = writes.cost();
        change(writes);
        let (after, is_empty) = (writes.cost(), writes.is_empty());
        self.account(before, after);
        self.unlogged.insert(block);
        if is_empty {
            self.remove(block..block + 1);
        }
    }

    pub fn remove(&mut self, blocks: Range<u64>) {
        for block in self.blocks_in(blocks).collect::<Vec<_>>() {
            let freed = self.blocks.remove(&block).map_or(0, |writes| writes.cost());
            self.account(freed, 0);
            self.unlogged.remove(&block);
        }
    }
}

impl Drop for Dirty {
    fn drop(&mut self) {
        self.cache.account_dirty(self.bytes, 0);
    }
}
