//! Converting from and to a plain file. One atomic write of the first sector switches the form.

use std::io;

use super::rewrite::{Build, OnDamage};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::maintenance::Progress;
use crate::file::{BackingFile, Form};
use crate::format::{Algorithm, Header, SECTOR, Settings};
use crate::journal::{Draft, Volume};
use crate::layout::{self, Edit, Purpose};
use crate::storage::{STREAM_STEP, disk_holds};

fn needs_mark(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::Unsupported => Error::Unsafe(
            "converting to or from a plain file in place needs extended attributes, which this filesystem lacks; copy the file instead".into(),
        ),
        _ => error.into(),
    }
}

impl BackingFile {
    pub(super) fn clear_mark(&mut self) -> Result<()> {
        if self.form.marker().is_unsynced() {
            self.sync()?;
        }
        self.form.marker_mut().set_backing(&*self.storage).map_err(needs_mark)
    }

    pub(super) fn stage(&mut self, progress: Progress) -> Result<()> {
        if self.size() == 0 {
            return Ok(());
        }
        let gap = self.size().max(self.stored_size()?).max(SECTOR);
        let raw = Settings::new(Algorithm::Uncompressed, Codec::None);
        self.replace(Build { gap, ..Build::new(raw, OnDamage::Fail, progress) })
    }

    pub(super) fn unwrap(&mut self) -> Result<()> {
        let gap = self.state()?.map_or_else(|| self.waste(), |state| Ok(state.window))?;
        let result = self.unwrap_from(gap);
        self.reopen(result)
    }

    /// Fills the free space up to `gap` with the bytes that belong there. With only its first sector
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
        self.form.marker_mut().begin_conversion(&*self.storage, size, &first_sector)?;
        self.sync_as_it_is()?;
        Ok(self.storage.write_at(0, &first_sector)?)
    }

    /// Syncs without finishing the conversion, which [`Self::sync`] would treat as interrupted.
    fn sync_as_it_is(&mut self) -> Result<()> {
        match &mut self.form {
            Form::Plain(plain) => plain.sync(),
            Form::Packed(_) => self.sync(),
            Form::Coded(coded) => coded.volume.sync(true),
        }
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

    /// A plain file has no header to record its length, so the mark records it while scratch
    /// follows the data.
    pub(super) fn replace_plain(
        &mut self,
        settings: Settings,
        build: impl FnOnce(&Self, &mut Volume, Header) -> Result<(Draft, Header)>,
    ) -> Result<()> {
        let len = self.size();
        let mut start = vec![0; len.min(SECTOR) as usize];
        self.read_at(0, &mut start)?;
        // The mark holds a fingerprint of these bytes, so it must not reach the disk before they do.
        self.sync()?;
        // An earlier failed sync may have dropped these bytes. Rewrite them only in that case: with
        // no mark yet, a crash would leave the file with the modification time of that write.
        if !disk_holds(&*self.storage, 0, &start)? {
            self.storage.write_at(0, &start)?;
            self.sync()?;
        }
        self.form.marker_mut().begin_conversion(&*self.storage, len, &start).map_err(needs_mark)?;
        self.sync_as_it_is()?;
        let header = Header::empty(settings, layout::root_len(settings));
        let protocol = layout::capabilities(settings).protocol;
        let mut volume = Volume::over_plain(self.storage.clone(), header.clone(), protocol, len);
        let committed = build(self, &mut volume, header)
            .and_then(|(draft, header)| volume.commit(draft, header))
            .inspect_err(|_| volume.abandon());
        if volume.sync_failed() {
            self.distrust();
        }
        committed?;
        self.form.marker_mut().set_backing(&*self.storage)?;
        self.sync_as_it_is()
    }

    /// Encodes only the first window, to make space for the header. The rest stays plain.
    pub(super) fn lie_over_plain(&mut self, settings: Settings, progress: Progress) -> Result<()> {
        let result = self.replace_plain(settings, |file, volume, header| {
            file.first_window(volume, header, progress)
        });
        self.reopen(result)
    }

    /// The first commit of a file that leaves all but its first window where it is.
    pub(in crate::file) fn first_window(
        &self,
        volume: &mut Volume,
        mut header: Header,
        progress: Progress,
    ) -> Result<(Draft, Header)> {
        let settings = header.settings;
        let mut draft = volume.begin_past_plain();
        let mut layout = layout::open(&header, &draft, Purpose::Use)?;
        layout.edit(&mut draft, Edit::LieOverPlain { len: self.size() })?;
        let window = layout.incremental().map_or(0, |layout| layout.state(&draft).window);
        let blocks: Vec<u64> = (0..window / u64::from(settings.block_size())).collect();
        layout.put(
            &mut draft,
            &self.recode_all(&blocks, Build::new(settings, OnDamage::Fail, progress), 0)?,
        )?;
        (header.root, header.logical_size) = (layout.finish(&mut draft)?, self.size());
        progress(window).map(|()| (draft, header))
    }
}
