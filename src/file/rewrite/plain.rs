//! The ways from a plain file and back to one, on which a single sector decides the form.

use std::io;

use super::OnDamage;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::BackingFile;
use crate::format::{Algorithm, Header, MAX_FILE_SIZE, Mark, SECTOR, Settings};
use crate::journal::{Draft, Volume};
use crate::layout::{self, Purpose};
use crate::storage::{STREAM_STEP, disk_holds};

impl BackingFile {
    /// Turns the file into an ordinary one. With under 8 MiB of data it needs room for two plain
    /// copies for a moment. With more it goes by way of layout 6, and then needs little more than one.
    pub fn make_plain(&mut self) -> Result<()> {
        self.settle()?;
        let Some(settings) = self.settings() else { return Ok(()) };
        let was_staged = self.is_staged()?;
        self.set_mark(Mark::Backing)?;
        let in_steps = self.expands_in_steps(self.data_len()?)?;
        let gap = if in_steps { self.expand(settings) } else { Ok(self.stage()?) };
        let result = gap.and_then(|gap| self.unwrap_from(gap));
        self.reopen(result).inspect_err(|error| {
            // Half way it takes the most room of all.
            if error.is_disk_full() && !was_staged && self.settings().is_some() {
                _ = self.convert(settings);
            }
        })
    }

    /// Whether the raw bytes lie behind a gap in which a copy of them fits.
    pub(super) fn is_staged(&self) -> Result<bool> {
        let is_raw = |it: Settings| it.algorithm() == Algorithm::Uncompressed && !it.dedup();
        Ok(self.settings().is_some_and(is_raw) && self.waste()? >= self.size())
    }

    /// Makes it so, and returns where the gap ends.
    fn stage(&mut self) -> Result<u64> {
        if self.size() > 0 && !self.is_staged()? {
            let gap = self.size().max(self.stored_size()?).max(SECTOR);
            self.rewrite(Settings::new(Algorithm::Uncompressed, Codec::None), gap, OnDamage::Fail)?;
        }
        self.waste()
    }

    /// Fills the free room up to `gap` with the bytes that belong there. With only its first sector
    /// missing, the plain file is then one atomic write away.
    fn unwrap_from(&mut self, gap: u64) -> Result<()> {
        let size = self.size();
        let mut first_sector = vec![0; size.min(SECTOR) as usize];
        self.read_at(0, &mut first_sector)?;
        if size > SECTOR {
            let clear = || self.storage.zero(SECTOR, gap.saturating_sub(SECTOR));
            clear()?;
            self.copy_into_gap(gap).inspect_err(|_| _ = clear())?;
        }
        self.set_mark(Mark::converting(size, &first_sector))?;
        self.sync()?;
        Ok(self.storage.write_at(0, &first_sector)?)
    }

    fn copy_into_gap(&self, gap: u64) -> Result<()> {
        let mut buf = vec![0; self.size().min(STREAM_STEP) as usize];
        let mut offset = SECTOR;
        while let Some(data) = self.next_data(offset)?.filter(|data| data.start < gap) {
            let part = &mut buf[..(data.end.min(gap) - data.start).min(STREAM_STEP) as usize];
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

    /// A plain file has no header to say where it ends, so a mark does while scratch follows it.
    pub(super) fn replace_plain(
        &mut self,
        header: Header,
        build: impl FnOnce(&Self, &mut Volume, Header) -> Result<(Draft, Header)>,
    ) -> Result<()> {
        let len = self.size();
        if len > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        let mut start = vec![0; len.min(SECTOR) as usize];
        self.read_at(0, &mut start)?;
        // The mark vouches for these bytes, so it must not reach the disk before they do.
        self.sync()?;
        // A failed sync may have dropped them. Only then are they written again: with no mark yet,
        // a crash would leave the file with the time of that write.
        if !disk_holds(&*self.storage, 0, &start)? {
            self.storage.write_at(0, &start)?;
            self.sync()?;
        }
        self.set_mark(Mark::converting(len, &start))?;
        self.sync()?;
        let mut volume = Volume::over_plain(self.storage.clone(), header.clone(), len);
        let committed = build(self, &mut volume, header)
            .and_then(|(draft, header)| volume.commit(draft, header))
            .inspect_err(|_| volume.abandon());
        if volume.sync_failed() {
            self.distrust();
        }
        committed?;
        self.set_mark(Mark::Backing)?;
        self.sync()
    }

    /// Lays layout 6 over a plain file. Only its first window is coded, to make way for the header.
    pub(super) fn lay_over(
        &self,
        volume: &mut Volume,
        mut header: Header,
    ) -> Result<(Draft, Header)> {
        let (settings, mut draft) = (header.settings, volume.begin_past_plain());
        let mut layout = layout::open(&header, &draft, Purpose::Use)?;
        let window = layout.layered_mut().map_or(0, |layered| {
            layered.lie_over_plain(&mut draft, self.size());
            layered.window()
        });
        let blocks: Vec<u64> = (0..window / u64::from(settings.block_size())).collect();
        layout.put(&mut draft, &self.recode_all(&blocks, settings, OnDamage::Fail)?)?;
        (header.root, header.logical_size) = (layout.finish(&mut draft)?, self.size());
        self.observer.iter().try_for_each(|observer| observer(window))?;
        Ok((draft, header))
    }
}
