//! Changing the bytes and the size.

use std::ops::Range;

use super::commit::Plan;
use super::{Chunks, Coded};
use crate::blocks::{blocks_of, copy_padded};
use crate::codec::Codec;
use crate::error::Result;
use crate::format::PAGE;
use crate::layout::{self, BLOCK_LIMIT};

/// Old and new bytes are compared in steps of this many.
const STRIDE: usize = 32;

/// The length of the pairs up to the first that differs.
fn common_len<'a>(pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> usize {
    pairs.take_while(|(old, new)| old == new).map(|(old, _)| old.len()).sum()
}

impl Coded {
    /// Takes all of `data` into memory, or fails and takes none.
    pub fn write(&mut self, logical: u64, data: &[u8]) -> Result<()> {
        self.volume.check_writable()?;
        self.commit_intent()?;
        if self.must_drain() {
            self.drain()?;
        }
        self.take(logical, data);
        Ok(())
    }

    /// Whether to commit before taking more writes. A layout that stores single pages commits
    /// scattered writes early, since readers wait less for a short commit.
    pub fn must_drain(&self) -> bool {
        self.dirty.must_drain(self.block_size())
            || (self.capabilities().has_pages() && self.dirty.is_scattered(self.block_size()))
    }

    fn take(&mut self, logical: u64, data: &[u8]) {
        let block_size = self.block_size();
        let codec = layout::chunk_codec(self.settings());
        for (block, start, part) in blocks_of(logical, data.len(), block_size) {
            let data = &data[part];
            let changed = self.changed_part(block, start, data);
            if changed.is_empty() {
                continue;
            }
            self.dirty.change(block, |writes| {
                writes.write(start + changed.start, &data[changed], block_size);
                if start + data.len() == block_size && codec != Codec::None {
                    writes.compress_ahead(codec, block_size);
                }
            });
        }
        self.size = self.size.max(logical + data.len() as u64);
    }

    /// The kernel sends a whole page for a change of one byte. Where the old bytes are at hand,
    /// this finds the part that differs, which is all that the log needs.
    fn changed_part(&self, block: u64, start: usize, data: &[u8]) -> Range<usize> {
        if data.len() > 2 * PAGE || data.len() == self.block_size() || !self.volume.is_durable() {
            return 0..data.len();
        }
        let writes = self.dirty.get(block);
        let mut old = [0; 2 * PAGE];
        let old = match self.clean.peek((self.epoch, block)) {
            Some(clean) => {
                let old = &mut old[..data.len()];
                copy_padded(&clean, start, old);
                if let Some(writes) = writes {
                    writes.apply(start, old);
                }
                &*old
            }
            None => writes.map_or(&[][..], |writes| writes.from(start)),
        };
        let first = common_len(old.chunks(STRIDE).zip(data.chunks(STRIDE)));
        let rest = old.get(first..data.len()).unwrap_or_default();
        first..data.len() - common_len(rest.rchunks(STRIDE).zip(data[first..].rchunks(STRIDE)))
    }

    /// With `regardless`, a truncation that a full disk has no space for is kept as an intent record.
    pub fn set_size(&mut self, size: u64, regardless: bool) -> Result<()> {
        self.volume.check_writable()?;
        let (last, kept) = (size / self.block_size() as u64, self.blocks_for(size));
        self.commit_intent_unless_joined((size < self.saved_size).then_some(kept..BLOCK_LIMIT))?;
        if size < self.saved_size {
            let cut = (last < kept).then_some(last);
            return self.commit_freeing(
                Plan { holes: kept..BLOCK_LIMIT, cut, ..Plan::everything(size) },
                regardless,
            );
        }
        if size < self.size {
            let len = self.len_within(last, size);
            self.dirty.change(last, |writes| writes.truncate(len));
            self.dirty.remove(kept..BLOCK_LIMIT);
        }
        self.size = size;
        Ok(())
    }

    /// Zeroes `logical`, which lies inside the file, and frees the blocks that it covers.
    /// If it fails, nothing has changed.
    pub fn punch(&mut self, logical: Range<u64>) -> Result<()> {
        self.volume.check_writable()?;
        let end = if logical.end == self.size {
            self.blocks_for(self.size)
        } else {
            logical.end / self.block_size() as u64
        };
        let holes = self.blocks_for(logical.start)..end;
        let mut edges = [logical.clone(), 0..0];
        if !holes.is_empty() {
            edges = [
                logical.start..self.block_start(holes.start),
                self.block_start(holes.end)..logical.end,
            ];
        }
        let frees = self.has_data_in(&holes)?;
        self.commit_intent_unless_joined(frees.then(|| holes.clone()))?;
        if frees {
            self.commit_freeing(Plan { holes, ..Plan::everything(self.size) }, false)?;
        } else if self.must_drain() {
            self.drain()?;
        }
        for edge in edges.into_iter().filter(|edge| !edge.is_empty()) {
            self.take(edge.start, &vec![0; (edge.end - edge.start) as usize]);
        }
        Ok(())
    }

    /// Puts another file's chunks at `logical` as they are, if they fit there.
    pub fn import(&mut self, logical: u64, chunks: &Chunks) -> Result<bool> {
        let block_size = self.block_size() as u64;
        let end = logical + chunks.len;
        let aligned = logical.is_multiple_of(block_size)
            && (end.is_multiple_of(block_size) || end >= self.size);
        if !aligned || !self.codes_like(chunks.settings) {
            return Ok(false);
        }
        self.commit_intent()?;
        let first = logical / block_size;
        let chunks =
            chunks.changes.iter().map(|(block, chunk)| (first + block, chunk.clone())).collect();
        self.commit(Plan {
            holes: first..self.blocks_for(end),
            chunks,
            ..Plan::everything(self.size.max(end))
        })?;
        Ok(true)
    }
}
