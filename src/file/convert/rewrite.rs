//! Replacing all that a file has stored in one transaction, to compact, convert or repair it.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::file::coded::batch_len;
use crate::file::damage::is_listed;
use crate::file::maintenance::Progress;
use crate::file::{BackingFile, Damage, Form};
use crate::format::{Header, PAGE, Settings};
use crate::journal::Draft;
use crate::layout::{self, Change, Chunk, Purpose, Run};
use crate::parallel::map_aside;

/// What a rewrite does about blocks that cannot be read.
#[derive(Clone, Copy)]
pub(in crate::file) enum OnDamage<'a> {
    Fail,
    /// Zeroes the blocks that a check has listed. Any other failure may be transient, and is an error.
    Zero(&'a [Damage]),
}

/// The parameters for building a file's new form.
#[derive(Clone, Copy)]
pub(super) struct Build<'a> {
    pub settings: Settings,
    pub on_damage: OnDamage<'a>,
    pub progress: Progress<'a>,
    /// The bytes between the header and the data.
    pub gap: u64,
    /// The build is abandoned once the new form is longer than this.
    pub most: u64,
}

impl<'a> Build<'a> {
    pub fn new(settings: Settings, on_damage: OnDamage<'a>, progress: Progress<'a>) -> Self {
        Self { settings, on_damage, progress, gap: 0, most: u64::MAX }
    }
}

impl BackingFile {
    pub(in crate::file) fn rewrite(
        &mut self,
        settings: Settings,
        on_damage: OnDamage,
        progress: Progress,
    ) -> Result<()> {
        self.replace(Build::new(settings, on_damage, progress))
    }

    pub(super) fn shrink(&mut self, settings: Settings, progress: Progress) -> Result<()> {
        let most = self.flush().and_then(|()| self.stored_size())?;
        self.replace(Build { most, ..Build::new(settings, OnDamage::Fail, progress) })
    }

    /// Builds the new form in a draft, and commits it.
    pub(super) fn replace(&mut self, build: Build) -> Result<()> {
        self.flush()?;
        self.require_syncs();
        let settings = build.settings;
        let result = match &mut self.form {
            Form::Packed(_) => return self.unpack_to(Some(settings), build.progress),
            Form::Plain(_) => self.replace_plain(settings, |file, volume, header| {
                file.build(volume.begin()?, header, build)?.ok_or(Error::TooLarge)
            }),
            Form::Coded(coded) if coded.volume.is_blank() => return self.start_blank(settings),
            Form::Coded(coded) => {
                let header = Header::empty(settings, layout::root_len(settings));
                let draft = coded.volume.drop_scratch().and_then(|()| coded.volume.begin());
                let built = draft.and_then(|draft| self.build(draft, header, build));
                let Form::Coded(coded) = &mut self.form else { return built.map(drop) };
                let commit = |(draft, header)| coded.volume.commit(draft, header);
                let committed = built.and_then(|built| built.map(commit).transpose());
                if !matches!(committed, Ok(Some(()))) {
                    coded.volume.abandon();
                }
                committed.map(drop)
            }
        };
        // An empty file has no data to lose, so it can be converted without a mark.
        if let (Err(Error::Unsafe(_)), 0) = (&result, self.size()) {
            return self.start_blank(settings);
        }
        self.reopen(result)?;
        if let Form::Coded(coded) = &mut self.form {
            coded.volume.vouch_for_header();
        }
        Ok(())
    }

    fn start_blank(&mut self, settings: Settings) -> Result<()> {
        self.form = Form::blank(&self.storage, settings, &self.cache, self.marks_unsynced)?;
        self.share_modified();
        self.flush()
    }

    /// Encodes `blocks` with the new settings. `done` is the progress so far, in logical bytes.
    pub(super) fn recode_all(
        &self,
        blocks: &[u64],
        build: Build,
        done: u64,
    ) -> Result<Vec<Change>> {
        let recode = |&block: &u64| {
            (build.progress)(done)?;
            Ok((block, self.recode(block, build.settings, build.on_damage)?))
        };
        map_aside(blocks, recode).into_iter().collect()
    }

    /// Returns `None` if the new form would be longer than `build.most`.
    fn build(
        &self,
        mut draft: Draft,
        mut header: Header,
        build: Build,
    ) -> Result<Option<(Draft, Header)>> {
        let Build { settings, on_damage, progress, gap, most } = build;
        if gap > 0 {
            header.root = layout::uncompressed_root(gap);
        }
        draft.restart(header.len() + gap);
        let mut layout = layout::open(&header, &draft, Purpose::Use)?;
        let mut from = 0;
        while draft.end() <= most {
            let blocks = self.next_blocks(from, settings, on_damage)?;
            let done = self.size().min(from * u64::from(settings.block_size()));
            progress(done)?;
            let Some(last) = blocks.last() else {
                (header.root, header.logical_size) = (layout.finish(&mut draft)?, self.size());
                let fits = draft.end() + header.len() <= most.max(PAGE as u64);
                return Ok(fits.then_some((draft, header)));
            };
            from = last + 1;
            layout.put(&mut draft, &self.recode_all(&blocks, build, done)?)?;
        }
        Ok(None)
    }

    /// The next batch of blocks from `from` on that hold data, in the block size of `settings`.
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

    /// The first blocks from `from` on that may hold recoverable data. Lost blocks are skipped only
    /// if `damage` lists them.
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
            // A repair takes the next arm, so that it reads unlisted blocks the same way as its check did.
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
