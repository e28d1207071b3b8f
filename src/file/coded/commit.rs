//! Getting dirty bytes to the storage: into the log while they are few, else into the layout.

use std::ops::Range;
use std::sync::OnceLock;
use std::time::SystemTime;

use super::{Coded, batch_len};
use crate::blocks::copy_padded;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::cache::Epoch;
use crate::file::dirty_block::DirtyBlock;
use crate::format::{Header, PAGE, Settings};
use crate::journal::{Body, Draft, Record};
use crate::layout::{self, BLOCK_LIMIT, Change, Chunk, Layout};
use crate::parallel::map_on_all_cores;
use crate::storage::Overdraft;

/// Even a tiny file may have this much log, so that folding it is rare.
const MIN_LOG_LIMIT: u64 = 1 << 20;
/// A layout that takes pages folds cheaply, and a short log keeps each fold short.
const PAGED_LOG_LIMIT: u64 = 2 << 20;
/// A drain leaves this much of a growing file's end in memory. The kernel sends neighbouring writes
/// out of order, and the workers need something to compress while the drain writes.
const GROWING_EDGE: u64 = 2 << 20;

/// An append of this many bytes is worth the second sync that a commit takes.
const LARGE_APPEND: u64 = 128 << 10;

const RECOMPRESS_LEVEL: i8 = 6;

/// What one transaction does.
pub(super) struct Plan {
    pub size: u64,
    /// Dirty blocks from this one on stay in memory. None of them may be in the log.
    pub below: u64,
    /// These blocks are dropped, dirty or not.
    pub holes: Range<u64>,
    /// The block that a truncation leaves partly filled.
    pub cut: Option<u64>,
    /// Ready chunks, for blocks among `holes`.
    pub chunks: Vec<Change>,
}

impl Plan {
    pub fn everything(size: u64) -> Self {
        Self { size, below: BLOCK_LIMIT, holes: 0..0, cut: None, chunks: Vec::new() }
    }
}

impl Coded {
    /// Makes every change survive the death of this process.
    pub fn flush(&mut self) -> Result<()> {
        if !self.has_unsaved() {
            return Ok(());
        }
        // A file that needs no syncs is as quick to commit as to log, and then needs no folding.
        if self.may_log() && self.fits_log() { self.log_or_commit() } else { self.commit_or_log() }
    }

    fn log_or_commit(&mut self) -> Result<()> {
        match self.log() {
            // The data may still fit once it is compressed.
            Err(error) if error.is_disk_full() => self.commit_below(BLOCK_LIMIT),
            other => other,
        }
    }

    fn may_log(&self) -> bool {
        self.volume.is_durable() && !self.writes_through
    }

    /// A commit also writes again all that the log holds, which no space was set aside for. On a disk
    /// that lacks it, the log grows past its usual limit.
    fn commit_or_log(&mut self) -> Result<()> {
        if !self.may_log() || !self.fits_log_of(u64::MAX) {
            return self.commit_below(BLOCK_LIMIT);
        }
        let without_reserve = Overdraft::suspend();
        let committed = self.commit_below(BLOCK_LIMIT);
        drop(without_reserve);
        match committed {
            Err(error) if error.is_disk_full() => self.log_or_commit(),
            other => other,
        }
    }

    /// Like [`Self::flush`], for a caller who waits for the disk anyway. A large append then skips
    /// the log, from which it would have to be written again.
    pub fn flush_before_sync(&mut self) -> Result<()> {
        let is_large = self.size.saturating_sub(self.saved_size) >= LARGE_APPEND
            && self.unsaved_bytes() >= LARGE_APPEND;
        // A stream would be coded anew from the start of its stretch.
        if is_large && !self.capabilities().is_stream { self.commit_or_log() } else { self.flush() }
    }

    /// Folds everything into the layout, and leaves the file with no tail.
    pub fn settle(&mut self) -> Result<()> {
        if self.has_unsaved() || self.volume.has_log() || self.has_intent() {
            self.commit_below(BLOCK_LIMIT)?;
        }
        if !self.volume.is_at_rest() {
            self.drop_scratch()?;
        }
        Ok(())
    }

    /// Truncates away the scratch past the committed file, and keeps the modification time.
    pub(super) fn drop_scratch(&mut self) -> Result<()> {
        let dropped = self.volume.drop_scratch();
        self.restore_modified();
        dropped
    }

    /// Returns whether the log has to be folded, since it has another time and no space for this one.
    pub fn set_modified(&mut self, time: SystemTime) -> Result<bool> {
        let changed = self.modified.replace(time) != Some(time);
        if !changed || self.has_unsaved() {
            return Ok(false);
        }
        self.restore_modified();
        // After a crash the log's last record gives the time.
        match self.volume.has_log() {
            true if self.fits_log() => self.log().map(|()| false),
            has_log => Ok(has_log),
        }
    }

    fn fits_log(&self) -> bool {
        let most = if self.capabilities().has_pages() { PAGED_LOG_LIMIT } else { u64::MAX };
        self.fits_log_of((self.saved_size / 2).clamp(MIN_LOG_LIMIT, most))
    }

    fn fits_log_of(&self, limit: u64) -> bool {
        let writes = self.dirty.unlogged().flat_map(|(_, writes)| writes.unlogged());
        let (count, bytes) =
            writes.fold((0, 0), |(count, bytes), (_, data)| (count + 1, bytes + data.len()));
        !self.has_intent() && self.volume.can_log(count, bytes, limit)
    }

    fn log(&mut self) -> Result<()> {
        // Bytes in the log must be foldable later, so the chunks under them are checked now.
        self.drop_writes_on_damage()?;
        let mut record = Record::new(self.size, self.modified.unwrap_or_else(SystemTime::now));
        for (block, writes) in self.dirty.unlogged() {
            writes.unlogged().for_each(|(start, data)| {
                record.push(self.block_start(block) + start as u64, data)
            });
        }
        let appended = self.volume.append(&record);
        self.restore_modified();
        appended?;
        self.dirty.note_logged();
        self.saved_size = self.size;
        Ok(())
    }

    /// A write to part of a damaged block can never be stored. This drops such writes and reports
    /// them, so that they do not hold up the rest of the file.
    fn drop_writes_on_damage(&mut self) -> Result<()> {
        if self.capabilities().has_pages() {
            return self.drop_pages_on_damage();
        }
        let needs_chunk = |&(block, writes): &(u64, &DirtyBlock)| {
            !writes.logged
                && writes.from(0).len() < self.stored_len(block)
                && !self.clean.contains((self.epoch, block))
        };
        let blocks: Vec<u64> =
            self.dirty.unlogged().filter(needs_chunk).map(|(block, _)| block).collect();
        if blocks.is_empty() {
            return Ok(());
        }
        let (layout, body) = (self.layout()?, self.volume.body());
        let failure = |&block: &u64| layout.get(body, block).err().map(|error| (block, error));
        let mut result = Ok(());
        for (block, error) in map_on_all_cores(&blocks, failure).into_iter().flatten() {
            if let Error::Damaged(_) = error {
                self.dirty.remove(block..block + 1);
            }
            result = Err(error);
        }
        result
    }

    fn drop_pages_on_damage(&mut self) -> Result<()> {
        let (layout, mut result) = (self.layout()?, Ok(()));
        let failures = self.dirty.unlogged().flat_map(|(block, _)| {
            self.unfoldable_pages(layout, block).into_iter().map(move |failure| (block, failure))
        });
        for (block, (page, error)) in failures.collect::<Vec<_>>() {
            if let Error::Damaged(_) = error {
                self.dirty.change(block, |writes| writes.remove(page));
            }
            result = Err(error);
        }
        result
    }

    /// Frees memory by committing all but the growing end of the file.
    pub(super) fn drain(&mut self) -> Result<()> {
        let edge = self.size.saturating_sub(GROWING_EDGE) / self.block_size() as u64;
        let below = edge.min(self.first_gap()).max(self.blocks_for(self.saved_size));
        let frees_some = self.dirty.blocks_in(0..below).next().is_some();
        self.commit_below(if frees_some { below } else { BLOCK_LIMIT })
    }

    /// The first block with unwritten bytes past the saved size. The kernel may be about to send those bytes.
    /// If later blocks were stored first, a full disk could keep them and lose the earlier bytes.
    fn first_gap(&self) -> u64 {
        let is_written = |block: u64| {
            let start = self.len_within(block, self.saved_size);
            let written = self.dirty.get(block).map_or(0, |writes| writes.from(start).len());
            start + written == self.block_size()
        };
        let mut block = self.saved_size / self.block_size() as u64;
        while is_written(block) {
            block += 1;
        }
        block
    }

    fn plan_below(&self, below: u64) -> Plan {
        Plan { below, ..Plan::everything(self.size.min(self.block_start(below))) }
    }

    /// Commits the dirty blocks before `below`. On a full disk it stores the longest prefix of the
    /// new data that fits, as a short write would, and then fails.
    fn commit_below(&mut self, below: u64) -> Result<()> {
        let below = if self.has_intent() { BLOCK_LIMIT } else { below };
        let error = match self.commit(self.plan_below(below)) {
            Err(error) if error.is_disk_full() && self.has_intent() => return Err(error),
            Err(error) if error.is_disk_full() => error,
            Err(error @ Error::Damaged(_)) => return self.drop_writes_on_damage().and(Err(error)),
            other => return other,
        };
        let below = below.min(self.first_gap() + 1);
        let new_blocks: Vec<u64> =
            self.dirty.blocks_in(self.blocks_for(self.saved_size).min(below)..below).collect();
        let (mut stored, mut step) = (0, new_blocks.len() / 2);
        while step > 0 {
            if self.commit(self.plan_below(new_blocks[stored + step])).is_ok() {
                stored += step;
            }
            step /= 2;
        }
        Err(error)
    }

    /// Runs one transaction. If it fails, nothing has changed, in memory or for a reader.
    pub(super) fn commit(&mut self, plan: Plan) -> Result<()> {
        self.commit_with(plan, |_, _, _| Ok(()))
    }

    /// Like [`Self::commit`], in a transaction that `begin` starts off.
    pub(super) fn commit_with(
        &mut self,
        plan: Plan,
        begin: impl FnOnce(&mut dyn Layout, &mut Draft, &mut Header) -> Result<()>,
    ) -> Result<()> {
        let plan = self.with_intent(plan);
        let mut layout = self.layout.take().map_or_else(|| self.open_layout(), Ok)?;
        let mut blocks: Vec<u64> = self.dirty.blocks_in(0..plan.below).chain(plan.cut).collect();
        blocks.retain(|block| !plan.holes.contains(block));
        blocks.sort_unstable();
        blocks.dedup();

        let result = self.transact(&mut *layout, &plan, &blocks, begin);
        if result.is_err() {
            // Gives the space back. If this fails too, the next change tries again.
            _ = self.volume.drop_scratch();
        }
        self.restore_modified();
        result?;

        if self.intent.take().is_some() {
            // The mark is outdated now. If this fails, the next change tries again.
            _ = self.volume.recover();
            self.restore_modified();
        }
        self.layout = OnceLock::from(layout);
        self.dirty.remove(0..plan.below);
        self.saved_size = plan.size;
        if plan.below == BLOCK_LIMIT {
            self.size = plan.size;
        }
        blocks.iter().for_each(|&block| self.clean.forget((self.epoch, block)));
        if !plan.holes.is_empty() {
            self.epoch = Epoch::new();
        }
        Ok(())
    }

    fn transact(
        &mut self,
        layout: &mut dyn Layout,
        plan: &Plan,
        blocks: &[u64],
        begin: impl FnOnce(&mut dyn Layout, &mut Draft, &mut Header) -> Result<()>,
    ) -> Result<()> {
        let mut draft = self.volume.begin()?;
        draft.is_short_of_space = self.has_intent();
        let mut header = Header { logical_size: plan.size, ..self.volume.header().clone() };
        begin(layout, &mut draft, &mut header)?;
        if !plan.holes.is_empty() {
            layout.discard(&mut draft, plan.holes.clone())?;
        }
        let (mut paged, whole): (Vec<u64>, Vec<u64>) =
            blocks.iter().partition(|&&block| self.wants_pages(layout, &draft, block, plan));
        for batch in whole.chunks(batch_len(self.block_size())) {
            let mut changes = Vec::with_capacity(batch.len());
            for (block, chunk) in self.encode(layout, &draft, batch, plan.size) {
                match chunk {
                    // New pages can lie over a damaged chunk.
                    Err(Error::Damaged(_))
                        if self.capabilities().has_pages() && plan.cut != Some(block) =>
                    {
                        paged.push(block)
                    }
                    other => changes.push((block, other?)),
                }
            }
            layout.put(&mut draft, &changes)?;
            if let Some(smaller) = self.recompressed(&changes, draft.end(), plan.size)? {
                layout.put(&mut draft, &[(0, Some(smaller))])?;
            }
        }
        paged.sort_unstable();
        for batch in paged.chunks(batch_len(self.block_size())) {
            let patches = self.encode_pages(layout, &draft, batch, plan.size)?;
            layout.put_pages(&mut draft, &patches)?;
        }
        if !plan.chunks.is_empty() {
            layout.put(&mut draft, &plan.chunks)?;
        }
        header.root = layout.finish(&mut draft)?;
        self.volume.commit(draft, header)
    }

    /// A new file of one block takes whole disk blocks. If it only just spills into its last, a
    /// stronger zstd level is worth a try.
    fn recompressed(&self, changes: &[Change], body_end: u64, size: u64) -> Result<Option<Chunk>> {
        let settings = self.settings();
        let (Codec::Zstd(..RECOMPRESS_LEVEL), [(0, Some(chunk))]) =
            (layout::chunk_codec(settings), changes)
        else {
            return Ok(None);
        };
        let index = self.capabilities().late_index_len;
        let spill = ((body_end + index + self.volume.header().len()) % PAGE as u64) as usize;
        let is_small_and_new = self.volume.is_blank()
            && size <= Settings::DEFAULT_BLOCK_SIZE.min(settings.block_size()).into();
        let keeps_its_space = self.capabilities().pads_chunks;
        if !is_small_and_new || keeps_its_space || !(1..chunk.data.len() / 10).contains(&spill) {
            return Ok(None);
        }
        let smaller = Chunk::encode(Codec::Zstd(RECOMPRESS_LEVEL), &chunk.decode()?);
        Ok(smaller.filter(|smaller| smaller.data.len() + spill <= chunk.data.len()))
    }

    fn encode(
        &self,
        layout: &dyn Layout,
        body: &Body,
        blocks: &[u64],
        size: u64,
    ) -> Vec<(u64, Result<Option<Chunk>>)> {
        let (mut changes, mut rest) = (Vec::new(), Vec::new());
        for &block in blocks {
            let whole =
                self.dirty.get(block).filter(|_| self.len_within(block, size) == self.block_size());
            match whole.and_then(|writes| writes.compressed()) {
                Some(chunk) => changes.push((block, Ok(chunk))),
                None => rest.push(block),
            }
        }
        changes.extend(map_on_all_cores(&rest, |&block| {
            (block, self.merge(layout, body, block, size))
        }));
        changes.sort_unstable_by_key(|change| change.0);
        changes
    }

    /// Codes `block` with its writes, as part of a file of `size` bytes.
    pub(super) fn merge(
        &self,
        layout: &dyn Layout,
        body: &Body,
        block: u64,
        size: u64,
    ) -> Result<Option<Chunk>> {
        let codec = layout::chunk_codec(self.settings());
        let len = self.len_within(block, size);
        let writes = self.dirty.get(block);
        let written = writes.map_or(&[][..], |writes| writes.from(0));
        if written.len() >= len {
            return Ok(Chunk::encode(codec, &written[..len]));
        }
        let mut bytes = vec![0; len.max(self.stored_len(block))];
        if written.len() < self.stored_len(block) {
            match self.clean.peek((self.epoch, block)) {
                Some(clean) => copy_padded(&clean, 0, &mut bytes),
                None => layout::read_block(layout, body, block, &mut bytes)?,
            }
        }
        if let Some(writes) = writes {
            writes.apply(0, &mut bytes);
        }
        Ok(Chunk::encode(codec, &bytes[..len]))
    }
}
