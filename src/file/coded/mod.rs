//! An open backing file: its layout, and the buffered writes that the layout does not hold yet.

mod commit;
mod holes;
mod incremental;
mod intent;
mod pages;
mod read;
mod write;

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

pub(crate) use read::Chunks;

use super::Cache;
use super::cache::Epoch;
use super::dirty::Dirty;
use crate::blocks::blocks_of;
use crate::budget;
use crate::error::{Error, Result};
use crate::format::{Header, Intent, Marker, Settings};
use crate::journal::{Record, Recovered, Volume};
use crate::layout::{self, Capabilities, Extent, Layout, Purpose};
use crate::storage::Storage;

/// How many blocks of `block_size` make a batch.
pub(super) fn batch_len(block_size: usize) -> usize {
    (budget::batch() / block_size).max(1)
}

pub(super) struct Coded {
    storage: Arc<dyn Storage>,
    pub volume: Volume,
    /// Opened on first use, and again after a failed commit.
    layout: OnceLock<Box<dyn Layout>>,
    pub purpose: Purpose,
    dirty: Dirty,
    /// Holds this file's decoded blocks, as the layout has them: without the dirty bytes.
    clean: Cache,
    epoch: Epoch,
    writes_through: bool,
    size: u64,
    /// The size according to the header and the log.
    saved_size: u64,
    /// The modification time to restore after each write to the storage.
    pub modified: Option<SystemTime>,
    /// A power cut lost part of the backing file, and only the data before the loss is shown.
    pub is_torn: bool,
    /// A punch or truncation that only the mark records. It is committed before any other change.
    intent: Option<Intent>,
}

impl Coded {
    pub fn blank(
        storage: Arc<dyn Storage>,
        settings: Settings,
        marker: Marker,
        cache: &Cache,
    ) -> Self {
        let header = Header::empty(settings, layout::root_len(settings));
        let protocol = layout::capabilities(settings).protocol;
        Self::new(storage.clone(), Volume::blank(storage, header, protocol, marker), cache)
    }

    /// Opens the `len` bytes of `storage`, and applies the log and the intent record on top of
    /// `header`. An error returned beside the file means that committed changes are lost.
    pub fn open(
        storage: &Arc<dyn Storage>,
        header: Header,
        marker: Marker,
        len: u64,
        cache: &Cache,
    ) -> Result<(Self, Option<Error>)> {
        let protocol = layout::capabilities(header.settings).protocol;
        let Recovered { volume, records, loss } =
            Volume::open(storage.clone(), header, protocol, marker, len)?;
        let mut coded = Self::new(storage.clone(), volume, cache);
        coded.replay(&records);
        if let Some(intent) = marker.intent(coded.volume.header()) {
            coded.enter_intent(intent);
        }
        Ok((coded, loss))
    }

    fn new(storage: Arc<dyn Storage>, volume: Volume, cache: &Cache) -> Self {
        let Header { settings, logical_size: size, .. } = *volume.header();
        let block_size = settings.block_size() as usize;
        // A stream has to be read from its stretch's start. However small the cache, keeping the
        // current stretch is what lets a sequential read resume where it stopped.
        let needs_own = layout::capabilities(settings).is_stream && !cache.can_hold(block_size);
        Self {
            storage,
            volume,
            layout: OnceLock::new(),
            purpose: Purpose::Use,
            dirty: Dirty::new(cache.clone()),
            clean: if needs_own { Cache::new(2 * block_size) } else { cache.clone() },
            epoch: Epoch::new(),
            writes_through: cache.writes_through(),
            size,
            saved_size: size,
            modified: None,
            is_torn: false,
            intent: None,
        }
    }

    /// Takes back into memory the writes that a log holds.
    fn replay(&mut self, records: &[Record]) {
        let block_size = self.block_size();
        for record in records {
            for (logical, data) in record.writes() {
                for (block, start, part) in blocks_of(logical, data.len(), block_size) {
                    self.dirty.change(block, |writes| writes.write(start, &data[part], block_size));
                }
            }
            self.size = self.size.max(record.logical_size);
            self.modified = Some(record.modified);
        }
        self.saved_size = self.size;
        self.dirty.note_logged();
    }

    /// Shows no more than the first `size` bytes of a file that is torn.
    pub fn end_at(&mut self, size: u64) {
        (self.size, self.saved_size, self.is_torn) = (size, size, true);
        self.volume.end_at(size);
    }

    pub fn settings(&self) -> Settings {
        self.volume.header().settings
    }

    pub fn capabilities(&self) -> Capabilities {
        layout::capabilities(self.settings())
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    fn block_size(&self) -> usize {
        self.settings().block_size() as usize
    }

    fn block_start(&self, block: u64) -> u64 {
        block * self.block_size() as u64
    }

    /// How many blocks hold `size` bytes.
    fn blocks_for(&self, size: u64) -> u64 {
        size.div_ceil(self.block_size() as u64)
    }

    /// How much of `block` lies inside a file of `size` bytes.
    fn len_within(&self, block: u64, size: u64) -> usize {
        size.saturating_sub(self.block_start(block)).min(self.block_size() as u64) as usize
    }

    /// How much of `block` the layout may hold.
    fn stored_len(&self, block: u64) -> usize {
        if self.intent_blocks().contains(&block) {
            0
        } else {
            self.len_within(block, self.volume.header().logical_size)
        }
    }

    fn open_layout(&self) -> Result<Box<dyn Layout>> {
        layout::open(self.volume.header(), self.volume.body(), self.purpose)
    }

    pub fn layout(&self) -> Result<&dyn Layout> {
        if let Some(layout) = self.layout.get() {
            return Ok(&**layout);
        }
        let layout = self.open_layout()?;
        Ok(&**self.layout.get_or_init(|| layout))
    }

    pub fn survey(&self, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        // The index still leads to the chunks that are punched out.
        if self.has_intent() { Ok(()) } else { self.layout()?.survey(self.volume.body(), visit) }
    }

    pub fn forget_read_errors(&mut self) {
        if self.layout.get().is_some_and(|layout| layout.met_read_error()) {
            self.layout.take();
        }
    }

    /// Whether a killed process would lose something.
    pub fn has_unsaved(&self) -> bool {
        self.dirty.has_unlogged() || self.size != self.saved_size || self.volume.is_blank()
    }

    pub fn unsaved_bytes(&self) -> u64 {
        let writes = self.dirty.unlogged().flat_map(|(_, writes)| writes.unlogged());
        writes.map(|(_, data)| data.len() as u64).sum()
    }

    pub fn first_unsaved(&self, logical: u64) -> Option<u64> {
        let writes = self.dirty.unlogged().flat_map(|(block, writes)| {
            writes
                .unlogged()
                .map(move |(start, data)| (self.block_start(block) + start as u64, data))
        });
        let mut later = writes.filter(|(start, data)| start + data.len() as u64 > logical);
        later.next().map(|(start, _)| start.max(logical))
    }

    pub fn is_at_rest(&self) -> bool {
        !self.has_unsaved() && self.volume.is_at_rest() && !self.has_intent()
    }

    pub fn restore_modified(&self) {
        if let Some(time) = self.modified {
            self.storage.set_modified(time);
        }
    }
}
