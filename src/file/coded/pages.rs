//! Reading and storing single pages of a block, in layouts that support it.

use std::ops::Range;

use super::Coded;
use super::commit::Plan;
use crate::blocks::copy_padded;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::Body;
use crate::layout::{self, Chunk, Layout, Pages, Patch};
use crate::parallel::map_on_all_cores;

impl Coded {
    /// The pages of the file that hold `part` of `block`.
    fn pages_of(&self, block: u64, part: &Range<usize>) -> Range<u64> {
        let first = self.block_start(block) / PAGE as u64;
        first + (part.start / PAGE) as u64..first + part.end.div_ceil(PAGE) as u64
    }

    /// Whether the dirty bytes of `block` leave nothing to read of `part`.
    pub(super) fn is_overwritten(&self, block: u64, part: &Range<usize>) -> bool {
        let written = self.dirty.get(block).map_or(0, |writes| writes.from(part.start).len());
        part.start + written >= part.end.min(self.stored_len(block))
    }

    /// The bytes of `part` of `block`. `part` must start at a page boundary. No other pages are read.
    pub(super) fn read_pages(
        &self,
        layout: &dyn Layout,
        body: &Body,
        block: u64,
        part: Range<usize>,
    ) -> Result<Vec<u8>> {
        let mut bytes = vec![0; part.len()];
        if let Some(clean) = self.clean.peek((self.epoch, block)) {
            copy_padded(&clean, part.start, &mut bytes);
        } else {
            for (start, page) in part.clone().step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
                let part = start..start + page.len();
                if !self.is_overwritten(block, &part) {
                    copy_padded(&layout.get_pages(body, self.pages_of(block, &part))?, 0, page);
                }
            }
        }
        if let Some(writes) = self.dirty.get(block) {
            writes.apply(part.start, &mut bytes);
        }
        Ok(bytes)
    }

    /// Whether `plan` does better to store the dirty pages of `block` than all of it.
    pub(super) fn wants_pages(
        &self,
        layout: &dyn Layout,
        body: &Body,
        block: u64,
        plan: &Plan,
    ) -> bool {
        let Some(writes) = self.dirty.get(block).filter(|_| plan.cut != Some(block)) else {
            return false;
        };
        let len = self.len_within(block, plan.size);
        let is_few = || 2 * writes.page_runs().iter().map(Range::len).sum::<usize>() < len;
        // A block that is still growing is recompressed whole, which keeps an append-only file small.
        let is_stored = || {
            self.stored_len(block) == len
                && layout
                    .next_run(body, block)
                    .is_ok_and(|run| run.is_some_and(|run| run.blocks.start == block))
        };
        match self.capabilities().pages {
            Pages::Never => false,
            Pages::IfFew => is_few() && is_stored(),
            Pages::Always => true,
        }
    }

    /// Codes the dirty pages of `blocks`, as part of a file of `size` bytes.
    pub(super) fn encode_pages(
        &self,
        layout: &dyn Layout,
        body: &Body,
        blocks: &[u64],
        size: u64,
    ) -> Result<Vec<Patch>> {
        let runs_of = |&block: &u64| {
            let (runs, len) = (
                self.dirty.get(block).map(|writes| writes.page_runs()),
                self.len_within(block, size),
            );
            runs.into_iter().flatten().map(move |run| (block, run.start..run.end.min(len)))
        };
        let runs: Vec<_> =
            blocks.iter().flat_map(runs_of).filter(|(_, run)| !run.is_empty()).collect();
        let encode = |(block, run): &(u64, Range<usize>)| {
            let bytes = self.read_pages(layout, body, *block, run.clone())?;
            Ok(Patch {
                pages: self.pages_of(*block, run),
                chunk: Chunk::encode(layout::chunk_codec(self.settings()), &bytes),
            })
        };
        map_on_all_cores(&runs, encode).into_iter().collect()
    }

    /// The pages of `block` that are partly written, and whose rest cannot be read.
    pub(super) fn unfoldable_pages(
        &self,
        layout: &dyn Layout,
        block: u64,
    ) -> Vec<(Range<usize>, Error)> {
        let runs = self.dirty.get(block).map(|writes| writes.page_runs()).unwrap_or_default();
        let pages =
            runs.into_iter().flat_map(|run| run.step_by(PAGE)).map(|start| start..start + PAGE);
        let failure = |page: Range<usize>| {
            Some((page.clone(), self.read_pages(layout, self.volume.body(), block, page).err()?))
        };
        pages.filter(|page| !self.is_overwritten(block, page)).filter_map(failure).collect()
    }
}
