//! The ways from a plain file and back to one, on which a single sector decides the form.

use std::io;

use super::OnDamage;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::BackingFile;
use crate::format::{Algorithm, Header, Mark, SECTOR, Settings};
use crate::journal::{Draft, Volume};
use crate::layout::{self, Purpose};
use crate::storage::{STREAM_STEP, write_again};

impl BackingFile {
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

    /// A plain file has no header to say where it ends, so a mark does while scratch follows it.
    pub(super) fn replace_plain(
        &mut self,
        header: Header,
        build: impl FnOnce(&Self, &mut Volume, Header) -> Result<(Draft, Header)>,
    ) -> Result<()> {
        let len = self.size();
        let mut start = vec![0; len.min(SECTOR) as usize];
        self.read_at(0, &mut start)?;
        // The mark vouches for these bytes, so it must not reach the disk before they do.
        write_again(&*self.storage, 0..start.len() as u64)?;
        self.sync()?;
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
    pub(super) fn adopt(&self, volume: &mut Volume, mut header: Header) -> Result<(Draft, Header)> {
        let (settings, mut draft) = (header.settings, volume.begin_past_plain());
        let mut layout = layout::open(&header, &draft, Purpose::Use)?;
        let window = layout.layered_mut().map_or(0, |layered| {
            layered.adopt_plain(&mut draft, self.size());
            layered.window()
        });
        let blocks: Vec<u64> = (0..window / u64::from(settings.block_size())).collect();
        layout.put(&mut draft, &self.recode_all(&blocks, settings, OnDamage::Fail)?)?;
        (header.root, header.logical_size) = (layout.finish(&mut draft)?, self.size());
        self.observer.iter().try_for_each(|observer| observer(window))?;
        Ok((draft, header))
    }
}
