//! Reading: bytes, holes, and chunks as they are.

use std::ops::Range;

use bytes::Bytes;

use super::Coded;
use crate::blocks::{blocks_of, copy_padded};
use crate::budget;
use crate::codec::Codec;
use crate::error::Result;
use crate::format::{PAGE, Settings};
use crate::layout::{self, BLOCK_LIMIT, Change, Chunk, Run};

/// A stretch of a file as chunks, for a file that codes its blocks the same way.
pub(crate) struct Chunks {
    pub(super) settings: Settings,
    /// Block numbers count from the stretch's start. Holes are left out.
    pub(super) changes: Vec<Change>,
    /// The logical length.
    pub len: u64,
}

impl Coded {
    /// Whether this file's chunks are what a file of `other` settings would make of its blocks.
    pub fn codes_like(&self, other: Settings) -> bool {
        let coding = |settings: Settings| (settings.block_size(), layout::chunk_codec(settings));
        let is_converting =
            self.state().is_ok_and(|state| state.is_some_and(|it| it.is_converting));
        coding(self.settings()) == coding(other) && !is_converting && !self.has_intent()
    }

    fn stored_chunk(&self, block: u64) -> Result<Option<Chunk>> {
        if self.stored_len(block) == 0 {
            Ok(None)
        } else {
            self.layout()?.get(self.volume.body(), block)
        }
    }

    /// The block as the layout has it, less the zeros that end it.
    fn clean_block(&self, block: u64) -> Result<Bytes> {
        let load = || self.stored_chunk(block)?.map_or(Ok(Bytes::new()), |chunk| chunk.decode());
        match self.stored_len(block) {
            0 => Ok(Bytes::new()),
            len => self.clean.get_or_load((self.epoch, block), len.max(1024), load),
        }
    }

    /// Fills `out` from offset `start` of `block`.
    fn read_part(&self, block: u64, start: usize, out: &mut [u8]) -> Result<()> {
        match self.read_via_block(block, start, out) {
            // The damage may be in other pages.
            Err(error) if error.is_unreadable() && self.capabilities().has_pages() => {
                let first = start / PAGE * PAGE;
                let bytes = self.read_pages(
                    self.layout()?,
                    self.volume.body(),
                    block,
                    first..start + out.len(),
                )?;
                out.copy_from_slice(&bytes[start - first..]);
                Ok(())
            }
            other => other,
        }
    }

    fn read_via_block(&self, block: u64, start: usize, out: &mut [u8]) -> Result<()> {
        let writes = self.dirty.get(block);
        let stored_len = self.stored_len(block);
        let key = (self.epoch, block);
        // A block that is read whole is unlikely to be read again soon, so it is not cached.
        let whole = start == 0 && out.len() >= stored_len;
        if writes.is_some_and(|writes| {
            start + writes.from(start).len() >= stored_len.min(start + out.len())
        }) {
            out.fill(0);
        } else if whole && !self.clean.contains(key) {
            match self.stored_chunk(block)? {
                Some(chunk) => chunk.decode_into(out)?,
                None => out.fill(0),
            }
        } else {
            copy_padded(&self.clean_block(block)?, start, out);
            if whole {
                self.clean.forget(key);
            }
        }
        if let Some(writes) = writes {
            writes.apply(start, out);
        }
        Ok(())
    }

    /// Fills `buf`, which lies inside the file.
    pub fn read(&self, logical: u64, buf: &mut [u8]) -> Result<()> {
        blocks_of(logical, buf.len(), self.block_size())
            .try_for_each(|(block, start, part)| self.read_part(block, start, &mut buf[part]))
    }

    /// Decodes the blocks of `logical` into the cache. An error is left for the read to find.
    pub fn prefetch(&self, logical: Range<u64>) {
        for block in
            logical.start / self.block_size() as u64..self.blocks_for(logical.end.min(self.size))
        {
            if !self.clean.contains((self.epoch, block)) && self.clean_block(block).is_err() {
                return;
            }
        }
    }

    pub fn next_dirty(&self, from: u64) -> Option<Range<u64>> {
        self.dirty.blocks_in(from..BLOCK_LIMIT).next().map(|block| block..block + 1)
    }

    /// The first blocks from `from` on that are stored or dirty.
    pub fn next_run(&self, from: u64) -> Result<Option<Run>> {
        let stored_end = self.blocks_for(self.volume.header().logical_size);
        let stored_from = |from: u64| {
            if from < stored_end {
                self.layout()?.next_run(self.volume.body(), from)
            } else {
                Ok(None)
            }
        };
        let intent = self.intent_blocks();
        let stored = match stored_from(from)? {
            Some(run) if intent.contains(&run.blocks.start) => stored_from(intent.end)?,
            Some(run) if run.blocks.start < intent.start => {
                Some(Run { blocks: run.blocks.start..run.blocks.end.min(intent.start), ..run })
            }
            other => other,
        };
        let stored = stored
            .map(|run| Run { blocks: run.blocks.start..run.blocks.end.min(stored_end), ..run });
        let dirty = self.next_dirty(from).map(|blocks| Run { blocks, lost: false });
        Ok(match (stored.filter(|run| !run.blocks.is_empty()), dirty) {
            (Some(stored), Some(dirty)) if dirty.blocks.start > stored.blocks.start => Some(Run {
                blocks: stored.blocks.start..stored.blocks.end.min(dirty.blocks.start),
                ..stored
            }),
            (stored, dirty) => dirty.or(stored),
        })
    }

    /// The first range of data, as opposed to holes, from `logical` on.
    pub fn next_data(&self, logical: u64) -> Result<Option<Range<u64>>> {
        let run = self.next_run(logical / self.block_size() as u64)?;
        Ok(run.map(|run| {
            self.block_start(run.blocks.start).max(logical)
                ..self.block_start(run.blocks.end).min(self.size)
        }))
    }

    /// The chunk of `block`, dirty bytes included.
    pub fn chunk(&self, block: u64) -> Result<Option<Chunk>> {
        match self.dirty.get(block) {
            Some(_) => self.merge(self.layout()?, self.volume.body(), block, self.size),
            None => match self.stored_chunk(block)? {
                Some(chunk) if chunk.is_composed => {
                    Ok(Chunk::encode(layout::chunk_codec(self.settings()), &chunk.data))
                }
                other => Ok(other),
            },
        }
    }

    /// Like [`Self::chunk`], with zeros in place of stored bytes that cannot be read.
    pub fn salvage(&self, block: u64) -> Option<Chunk> {
        let mut bytes = vec![0; self.len_within(block, self.size)];
        if self.read_part(block, 0, &mut bytes).is_err() {
            bytes.fill(0);
            if self.capabilities().has_pages() {
                for (index, page) in bytes.chunks_mut(PAGE).enumerate() {
                    self.read_part(block, index * PAGE, page).unwrap_or_else(|_| page.fill(0));
                }
            }
            if let Some(writes) = self.dirty.get(block) {
                writes.apply(0, &mut bytes);
            }
        } else if self.codes_like(self.settings())
            && let Ok(chunk) = self.chunk(block)
        {
            return chunk;
        }
        Chunk::encode(layout::chunk_codec(self.settings()), &bytes)
    }

    /// A batch of chunks from the start of `logical`, which must begin a block. Part of a block is
    /// included only at the end of the file.
    pub fn export(&self, logical: Range<u64>) -> Result<Option<Chunks>> {
        let block_size = self.block_size() as u64;
        let first = logical.start / block_size;
        let mut end = if logical.end >= self.size {
            self.blocks_for(self.size)
        } else {
            logical.end / block_size
        };
        if !logical.start.is_multiple_of(block_size) || first >= end {
            return Ok(None);
        }
        let (mut changes, mut held, mut block) = (Vec::new(), 0, first);
        while let Some(run) = self.next_run(block)?.filter(|run| run.blocks.start < end) {
            block = run.blocks.start;
            if held >= budget::batch() {
                end = block;
                break;
            }
            let chunk = self.chunk(block)?;
            // A raw chunk may be far shorter than its block, and is padded to that size when it is stored.
            let is_regrouped = layout::chunk_codec(self.settings()) == Codec::None;
            let len = chunk
                .as_ref()
                .map_or(0, |chunk| if is_regrouped { self.block_size() } else { chunk.data.len() });
            held += len + size_of::<Change>();
            changes.push((block - first, chunk));
            block += 1;
        }
        Ok(Some(Chunks {
            settings: self.settings(),
            changes,
            len: self.block_start(end).min(self.size) - logical.start,
        }))
    }
}
