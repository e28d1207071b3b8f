//! Rewriting a whole file inside its own inode, to compact, convert or repair it.

mod expansion;
mod plain;

use std::ops::Range;

pub(crate) use self::expansion::Growth;
use super::coded::batch_len;
use super::damage::is_listed;
use super::{BackingFile, Damage, Form, Observer};
use crate::error::{Error, Result};
use crate::format::{Algorithm, Header, Mark, PAGE, Settings};
use crate::journal::Draft;
use crate::layout::Run;
use crate::layout::{self, Change, Chunk, CompactionPlan, Goal, Purpose};
use crate::parallel::map_aside;

/// What a rewrite does about blocks that cannot be read.
#[derive(Clone, Copy)]
pub(super) enum OnDamage<'a> {
    Fail,
    /// Zeroes those that a check has listed. Any other may have failed by chance, and is an error.
    Zero(&'a [Damage]),
}

/// A smaller file is converted in one go, which leaves it with no gaps.
const IN_STEPS_FROM: u64 = 8 << 20;

impl BackingFile {
    /// Rewrites the file as a fresh copy would be. A plain file stays, and so does a de-duplicated
    /// one that would grow. Only layout 6 recompresses, the blocks that are in several chunks.
    pub fn compact(&mut self) -> Result<()> {
        let plan = self.begin_compaction()?;
        self.finish_upkeep(plan)
    }

    /// Rewrites the file, plain or not, with other settings. After a failure or a crash the file is
    /// whole, in one form or the other.
    ///
    /// It needs room for the new form beside the old, unless a plain file or one in layout 6 goes
    /// to layout 6, with no change in de-duplication. That is done in place, a few megabytes at a
    /// time, and if it is broken off, the next call goes on from there.
    pub fn convert(&mut self, settings: Settings) -> Result<()> {
        let plan = self.begin_conversion(settings)?;
        self.finish_upkeep(plan)
    }

    /// Does as much of [`Self::compact`] as cannot be done in steps, and returns the rest.
    pub(crate) fn begin_compaction(&mut self) -> Result<Option<CompactionPlan>> {
        let Some(settings) = self.settings() else { return Ok(None) };
        if self.goes_in_steps(Some(settings))? {
            self.settle()?;
            self.require_syncs();
            return self.plan_upkeep(Goal::Compact, 0);
        }
        // Only a write finds the repeats that lie far apart.
        let most = if settings.dedup() {
            self.flush().and_then(|()| self.stored_size())?
        } else {
            u64::MAX
        };
        match self.rewrite_within(settings, 0, OnDamage::Fail, most) {
            Err(Error::TooLarge) if settings.dedup() => Ok(None),
            other => other.map(|()| None),
        }
    }

    /// Does as much of [`Self::convert`] as cannot be done in steps, and returns the rest.
    pub(crate) fn begin_conversion(
        &mut self,
        settings: Settings,
    ) -> Result<Option<CompactionPlan>> {
        if !self.goes_in_steps(Some(settings))? {
            return self.rewrite(settings, 0, OnDamage::Fail).map(|()| None);
        }
        let is_begun = self.is_converting()? && self.settings() == Some(settings);
        self.require_syncs();
        let begun = match &mut self.form {
            Form::Coded(_) if is_begun => self.settle(),
            Form::Coded(coded) => coded.begin_recoding(settings),
            Form::Plain(plain) => {
                plain.finish_conversion(self.modified)?;
                self.replace_plain(
                    Header::empty(settings, layout::root_len(settings)),
                    Self::lay_over,
                )
            }
        };
        // A failure to settle must not cost the writes that are in memory.
        if self.has_unsaved() { begun } else { self.reopen(begun) }?;
        self.plan_upkeep(Goal::Recode, 0)
    }

    /// Whether the way to `settings` is one of short steps. `None` is plain.
    pub(crate) fn goes_in_steps(&self, settings: Option<Settings>) -> Result<bool> {
        let Some(settings) = settings.filter(|it| it.algorithm() == Algorithm::Layered) else {
            return Ok(false);
        };
        let Some(current) = self.settings() else {
            return Ok(self.size() >= IN_STEPS_FROM && !settings.dedup());
        };
        let is_large = self.size().max(self.stored_size()?) >= IN_STEPS_FROM;
        let fits = self
            .layered()?
            .is_some_and(|layered| u64::from(settings.block_size()) <= layered.window());
        // Taken a block at a time, cold chunks would lose what they have gained.
        let keeps_cold = || Ok::<_, Error>(current == settings && self.has_cold()?);
        Ok(fits && current.dedup() == settings.dedup() && (is_large || keeps_cold()?))
    }

    /// Has `observer` follow every rewrite from now on.
    pub(crate) fn observe(&mut self, observer: Option<Observer>) {
        self.observer = observer;
    }

    /// Takes up whichever form a conversion has left in the storage, and clears up after it.
    fn reopen(&mut self, converted: Result<()>) -> Result<()> {
        let settled = self.reload().and_then(|()| self.settle());
        self.restore_modified();
        converted.and(settled)
    }

    /// Builds the new form in a draft, `gap` bytes after the header, and commits it.
    pub(super) fn rewrite(
        &mut self,
        settings: Settings,
        gap: u64,
        on_damage: OnDamage,
    ) -> Result<()> {
        self.rewrite_within(settings, gap, on_damage, u64::MAX)
    }

    /// Like [`Self::rewrite`], and fails as too large once the new form is longer than `most`.
    fn rewrite_within(
        &mut self,
        settings: Settings,
        gap: u64,
        on_damage: OnDamage,
        most: u64,
    ) -> Result<()> {
        self.flush()?;
        self.require_syncs();
        if let Form::Plain(plain) = &mut self.form {
            plain.finish_conversion(self.modified)?;
        }
        let mut header = Header::empty(settings, layout::root_len(settings));
        if gap > 0 {
            header.root = layout::uncompressed_root(gap);
        }
        let result = match &mut self.form {
            Form::Plain(plain) if plain.len > 0 => self
                .replace_plain(header, |file, volume, header| {
                    file.build(volume.begin()?, header, 0, OnDamage::Fail, most)
                }),
            Form::Coded(coded) if !coded.volume.is_blank() => {
                let draft = coded.volume.drop_scratch().and_then(|()| coded.volume.begin());
                let built = draft.and_then(|draft| self.build(draft, header, gap, on_damage, most));
                let Form::Coded(coded) = &mut self.form else { return built.map(drop) };
                built
                    .and_then(|(draft, header)| coded.volume.commit(draft, header))
                    .inspect_err(|_| coded.volume.abandon())
            }
            _ => {
                self.form =
                    Form::blank_over_any(&self.storage, settings, &self.cache, Mark::Backing)?;
                self.attributes_changed = true;
                self.share_modified();
                return self.flush();
            }
        };
        self.reopen(result)?;
        if let Form::Coded(coded) = &mut self.form {
            coded.volume.vouch_for_header();
        }
        Ok(())
    }

    fn recode_all(
        &self,
        blocks: &[u64],
        settings: Settings,
        on_damage: OnDamage,
    ) -> Result<Vec<Change>> {
        let recode = |&block: &u64| Ok((block, self.recode(block, settings, on_damage)?));
        map_aside(blocks, recode).into_iter().collect()
    }

    fn build(
        &self,
        mut draft: Draft,
        mut header: Header,
        gap: u64,
        on_damage: OnDamage,
        most: u64,
    ) -> Result<(Draft, Header)> {
        let settings = header.settings;
        draft.restart(header.len() + gap);
        let mut layout = layout::open(&header, &draft, Purpose::Use)?;
        let mut from = 0;
        loop {
            let blocks = self.next_blocks(from, settings, on_damage)?;
            let done = self.size().min(from * u64::from(settings.block_size()));
            self.observer.iter().try_for_each(|observer| observer(done))?;
            let Some(last) = blocks.last() else { break };
            from = last + 1;
            layout.put(&mut draft, &self.recode_all(&blocks, settings, on_damage)?)?;
            if draft.end() > most {
                return Err(Error::TooLarge);
            }
        }
        (header.root, header.logical_size) = (layout.finish(&mut draft)?, self.size());
        if draft.end() + header.len() > most.max(PAGE as u64) {
            return Err(Error::TooLarge);
        }
        Ok((draft, header))
    }

    /// A batch of the blocks from `from` on, as `settings` cut the file, that are not all hole.
    fn next_blocks(
        &self,
        mut from: u64,
        settings: Settings,
        on_damage: OnDamage,
    ) -> Result<Vec<u64>> {
        let block_size = u64::from(settings.block_size());
        let (mut blocks, wanted) = (Vec::new(), batch_len(block_size as usize));
        while blocks.len() < wanted {
            let next = match on_damage {
                OnDamage::Fail => self.next_data(from * block_size)?,
                OnDamage::Zero(damage) => self
                    .next_salvageable(from, damage)?
                    .map(|run| run.start * block_size..run.end * block_size),
            };
            let Some(data) = next else { break };
            from = data.end.div_ceil(block_size);
            blocks.extend((data.start / block_size..from).take(wanted - blocks.len()));
        }
        Ok(blocks)
    }

    /// The first blocks from `from` on in which something may be left to save. It passes over only
    /// what `damage` lists.
    fn next_salvageable(&self, mut from: u64, damage: &[Damage]) -> Result<Option<Range<u64>>> {
        let Some(coded) = self.coded() else { return Ok(None) };
        let block_size = u64::from(coded.settings().block_size());
        let listed = |blocks: Range<u64>| {
            [blocks.start, blocks.end - 1].iter().all(|block| is_listed(damage, block * block_size))
        };
        loop {
            match coded.next_run(from) {
                Ok(Some(Run { blocks, lost: true })) if listed(blocks.clone()) => from = blocks.end,
                Err(_) if listed(from..coded.size().div_ceil(block_size)) => {
                    return Ok(coded.next_dirty(from));
                }
                other => return Ok(other?.map(|run| run.blocks)),
            }
        }
    }

    fn recode(&self, block: u64, settings: Settings, on_damage: OnDamage) -> Result<Option<Chunk>> {
        let logical = block * u64::from(settings.block_size());
        let listed = matches!(on_damage, OnDamage::Zero(damage) if is_listed(damage, logical));
        match self.coded() {
            // A repair keeps the file's settings.
            Some(coded) if listed => Ok(coded.salvage(block)),
            // It reads what is not listed just as its check did.
            Some(coded) if coded.codes_like(settings) && matches!(on_damage, OnDamage::Fail) => {
                coded.chunk(block)
            }
            _ => {
                let mut bytes = vec![0; settings.block_size() as usize];
                let len = self.read_at(logical, &mut bytes)?;
                Ok(Chunk::encode(layout::chunk_codec(settings), &bytes[..len]))
            }
        }
    }
}
