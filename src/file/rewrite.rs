//! Rewriting a whole file inside its own inode: cleaning, conversion, and the way back to plain.

use std::io;

use super::check::is_listed;
use super::coded::{batch_len, map_on_all_cores};
use super::{BackingFile, Content, Damage, Observer};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Algorithm, Header, Mark, SECTOR, Settings};
use crate::journal::{Draft, Volume};
use crate::layout::{self, Change, Chunk, Purpose};
use crate::storage::{STREAM_STEP, write_again};

/// What a rewrite does about blocks that cannot be read.
#[derive(Clone, Copy)]
pub(super) enum OnDamage<'a> {
    Fail,
    /// Zeroes those that a check has listed. Any other may have failed by chance, and is an error.
    Zero(&'a [Damage]),
}

impl BackingFile {
    /// Rewrites the file as a fresh copy would be, without recompressing. A plain file stays.
    pub fn compact(&mut self) -> Result<()> {
        self.settings().map_or(Ok(()), |settings| self.convert(settings))
    }

    /// Rewrites the file, plain or not, with other settings. It needs room for the new form beside
    /// the old. After a failure or a crash the file is whole, in one form or the other.
    pub fn convert(&mut self, settings: Settings) -> Result<()> {
        self.rewrite(settings, 0, OnDamage::Fail)
    }

    /// Has `observer` follow every rewrite from now on.
    pub(crate) fn observe(&mut self, observer: Option<Observer>) {
        self.observer = observer;
    }

    /// Turns the file into an ordinary one. It needs room for two plain copies for a moment.
    pub fn make_plain(&mut self) -> Result<()> {
        self.settle()?;
        let Some(settings) = self.settings() else { return Ok(()) };
        let size = self.size();
        self.set_mark(Mark::Backing)?;
        // First the raw bytes are put behind a gap in which a copy of them fits. With only its
        // first sector missing, that copy is then one atomic write from being the file.
        let is_staged = settings.algorithm() == Algorithm::Uncompressed
            && !settings.dedup()
            && self.waste()? >= size;
        if size > 0 && !is_staged {
            let gap = size.max(self.stored_size()?).max(SECTOR);
            self.rewrite(Settings::new(Algorithm::Uncompressed, Codec::None), gap, OnDamage::Fail)?;
        }
        let result = self.unwrap_staged();
        self.reopen(result).inspect_err(|error| {
            // Half way it takes the most room of all.
            if error.is_disk_full() && !is_staged && self.settings().is_some() {
                _ = self.convert(settings);
            }
        })
    }

    fn unwrap_staged(&mut self) -> Result<()> {
        let size = self.size();
        let mut first_sector = vec![0; size.min(SECTOR) as usize];
        self.read_at(0, &mut first_sector)?;
        if size > SECTOR {
            self.copy_into_gap().inspect_err(|_| _ = self.storage.zero(SECTOR, size - SECTOR))?;
        }
        self.set_mark(Mark::converting(size, &first_sector))?;
        self.sync()?;
        Ok(self.storage.write_at(0, &first_sector)?)
    }

    fn copy_into_gap(&self) -> Result<()> {
        self.storage.zero(SECTOR, self.waste()?.saturating_sub(SECTOR))?;
        let mut buf = vec![0; STREAM_STEP as usize];
        let mut offset = SECTOR;
        while let Some(data) = self.next_data(offset)? {
            let part = &mut buf[..(data.end - data.start).min(STREAM_STEP) as usize];
            self.read_at(data.start, part)?;
            self.storage.write_at(data.start, part)?;
            offset = data.start + part.len() as u64;
        }
        Ok(())
    }

    fn set_mark(&mut self, mark: Mark) -> Result<()> {
        self.attributes_changed = true;
        mark.set(&*self.storage).map_err(|error| match error.kind() {
            io::ErrorKind::Unsupported => Error::Unsafe(
                "converting to or from a plain file in place needs extended attributes, which this filesystem lacks; copy the file instead".into(),
            ),
            _ => error.into(),
        })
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
        self.flush()?;
        self.protect();
        if let Content::Plain(plain) = &mut self.content {
            plain.finish_conversion()?;
        }
        let mut header = Header::empty(settings, layout::root_len(settings));
        if gap > 0 {
            header.root = layout::uncompressed_root(gap);
        }
        let result = match &mut self.content {
            Content::Plain(plain) if plain.len > 0 => self.replace_plain(header),
            Content::Coded(coded) if !coded.volume.is_blank() => {
                let draft = coded.volume.begin();
                let built = draft.and_then(|draft| self.build(draft, header, gap, on_damage));
                let Content::Coded(coded) = &mut self.content else { return built.map(drop) };
                built
                    .and_then(|(draft, header)| coded.volume.commit(draft, header))
                    .inspect_err(|_| coded.volume.abandon())
            }
            _ => {
                self.content =
                    Content::blank_over_any(&self.storage, settings, &self.cache, Mark::Backing)?;
                self.attributes_changed = true;
                self.share_modified();
                return self.flush();
            }
        };
        self.reopen(result)
    }

    /// A plain file has no header to say where it ends, so a mark does while scratch follows it.
    fn replace_plain(&mut self, header: Header) -> Result<()> {
        let len = self.size();
        let mut start = vec![0; len.min(SECTOR) as usize];
        self.read_at(0, &mut start)?;
        // The mark vouches for these bytes, so it must not reach the disk before they do.
        write_again(&*self.storage, 0..start.len() as u64)?;
        self.sync()?;
        self.set_mark(Mark::converting(len, &start))?;
        self.sync()?;
        let mut volume = Volume::over_plain(self.storage.clone(), header.clone(), len);
        let committed = self
            .build(volume.begin()?, header, 0, OnDamage::Fail)
            .and_then(|(draft, header)| volume.commit(draft, header))
            .inspect_err(|_| volume.abandon());
        if volume.sync_failed() {
            self.distrust();
        }
        committed?;
        self.set_mark(Mark::Backing)?;
        self.sync()
    }

    fn build(
        &self,
        mut draft: Draft,
        mut header: Header,
        gap: u64,
        on_damage: OnDamage,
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
            let recode = |&block: &u64| Ok((block, self.recode(block, settings, on_damage)?));
            let changes: Result<Vec<Change>> =
                map_on_all_cores(&blocks, recode).into_iter().collect();
            layout.put(&mut draft, &changes?)?;
        }
        (header.root, header.logical_size) = (layout.finish(&mut draft)?, self.size());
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

    fn recode(&self, block: u64, settings: Settings, on_damage: OnDamage) -> Result<Option<Chunk>> {
        let logical = block * u64::from(settings.block_size());
        let listed = matches!(on_damage, OnDamage::Zero(damage) if is_listed(damage, logical));
        match self.coded().filter(|coded| coded.codes_like(settings)) {
            Some(coded) if listed => Ok(coded.salvage(block)),
            // A repair reads what is not listed just as its check did.
            Some(coded) if matches!(on_damage, OnDamage::Fail) => coded.chunk(block),
            _ => {
                let mut bytes = vec![0; settings.block_size() as usize];
                let len = self.read_at(logical, &mut bytes)?;
                Ok(Chunk::encode(layout::chunk_codec(settings), &bytes[..len]))
            }
        }
    }
}
