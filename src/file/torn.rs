//! A file that a power cut caught before its first sync.
//!
//! Such a *torn* file is short or has gaps on any filesystem, and programs expect that. A backing
//! file that something else truncated or punched looks the same, but is damaged. The mark tells the
//! two apart: it holds a timestamp until a sync has covered the file. A power cut leaves the ctime
//! near that timestamp, and any later change moves the ctime away from it.

use std::sync::Arc;

use super::check::structural_faults;
use super::coded::Coded;
use super::convert::OnDamage;
use super::{BackingFile, Cache, Form};
use crate::error::{Error, Result};
use crate::format::{Header, Marker, PAGE, Settings, Tail, Verdict, identify};
use crate::layout::{self, ExtentKind};
use crate::storage::{Gapped, InodeStat, Storage};

/// Whether a power cut could explain the file's length. Write-back stops at page boundaries. Any
/// other length must come from one of our own writes, after which we set the modification time
/// back, so that it differs from the ctime. `truncate` and an interrupted copy leave the two equal.
fn has_length_of_a_power_cut(stat: &InodeStat) -> bool {
    stat.len.is_multiple_of(PAGE as u64) || stat.modified != stat.changed
}

/// Whether the header, the index or a chunk lies in a gap. It decodes no chunk.
fn needs_a_gap(gapped: &Arc<Gapped>) -> Result<bool> {
    let is_explained = |error| match error {
        Error::Damaged(_) => Ok(gapped.take_met()),
        other => Err(other),
    };
    // A log ends where its bytes do, so a gap there explains no damage.
    let has_log = |len| match identify(&**gapped, len, Marker::read(&**gapped)?) {
        Ok(Verdict::Backing(header)) => Ok(matches!(header.tail, Tail::Log { .. })),
        Ok(_) | Err(Error::Damaged(_)) => Ok(false),
        Err(error) => Err(error),
    };
    let coded = match Form::open(&(gapped.clone() as _), &Cache::new(0), Settings::default) {
        Ok(Form::Coded(coded)) => coded,
        Ok(_) => return Ok(false),
        Err(error) => return Ok(is_explained(error)? && !has_log(gapped.len()?)?),
    };
    gapped.take_met();
    let has_holes = coded.capabilities().is_raw;
    let mut lacks_chunk = false;
    let surveyed = coded.survey(&mut |extent| {
        let is_data = matches!(extent.kind, ExtentKind::Chunk { .. } | ExtentKind::Fragment { .. });
        lacks_chunk = lacks_chunk || (is_data && !has_holes && gapped.lacks(extent.stored));
    });
    match surveyed.and_then(|()| coded.volume.verify_copy()) {
        Ok(()) => Ok(lacks_chunk),
        Err(error) => Ok(is_explained(error)? || lacks_chunk),
    }
}

/// Whether the file has its full length but lacks some of its bytes. A layout's own holes do not count.
fn has_lost_pages(storage: &Arc<dyn Storage>, stat: &InodeStat) -> Result<bool> {
    Gapped::of(storage, stat.len).map_or(Ok(false), |gapped| needs_a_gap(&gapped))
}

/// How many bytes can be read from the start.
fn whole_start(coded: &Coded) -> Result<u64> {
    let block_size = u64::from(coded.settings().block_size());
    let (mut block, mut whole) = (vec![0; block_size as usize], 0);
    while whole < coded.size() {
        let read = coded.next_data(whole).and_then(|data| {
            whole = data.map_or(coded.size(), |data| data.start);
            coded.read(whole, &mut block[..(coded.size() - whole).min(block_size) as usize])
        });
        match read {
            Ok(()) => whole = coded.size().min(whole + block_size),
            Err(Error::Damaged(_)) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(whole)
}

impl BackingFile {
    /// Like [`Self::create`], for a file that may get its name before its first sync.
    pub(crate) fn create_unsynced(
        storage: Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
    ) -> Result<Self> {
        Self::create_as(storage, settings, cache, true)
    }

    /// Opens a file, whose inode has `stat`, with the handling of [`Self::create_unsynced`]. A file
    /// that a power cut has torn ends before its first lost block. `if_blank` gives the settings
    /// for a file that has no header.
    pub(crate) fn open_unsynced(
        storage: Arc<dyn Storage>,
        stat: &InodeStat,
        cache: &Cache,
        if_blank: impl Fn() -> Settings,
    ) -> Result<Self> {
        let form = match Form::open(&storage, cache, &if_blank) {
            Ok(Form::Coded(mut coded)) if coded.volume.marker.may_be_torn(stat) => {
                let is_suspect = match coded.volume.is_cut_short() {
                    true => has_length_of_a_power_cut(stat),
                    false => stat.len > PAGE as u64 && has_lost_pages(&storage, stat)?,
                };
                if is_suspect {
                    // A sparse copy has gaps where the bytes were zeros all along.
                    let whole = whole_start(&coded)?;
                    if whole < coded.size() || !structural_faults(&coded).is_empty() {
                        coded.end_at(whole);
                    }
                }
                Form::Coded(coded)
            }
            Err(error @ Error::Damaged(_)) => {
                let marker = Marker::read(&*storage)?;
                if !(marker.may_be_torn(stat) && has_lost_pages(&storage, stat)?) {
                    return Err(error);
                }
                let header = Header::empty(if_blank(), layout::root_len(if_blank()));
                let mut coded = Coded::open(&storage, header, marker, 0, cache)?.0;
                coded.end_at(0);
                Form::Coded(Box::new(coded))
            }
            other => other?,
        };
        Ok(Self { marks_unsynced: true, ..Self::opened(storage, cache, form) })
    }

    /// Whether a power cut has torn the file, so that it shows less than was written to it.
    pub(crate) fn is_torn(&self) -> bool {
        self.coded().is_some_and(|coded| coded.is_torn)
    }

    /// Renews the mark's timestamp, so that the file still counts as torn after a change to its ctime.
    pub(crate) fn stay_torn(&mut self) -> Result<()> {
        Ok(self.form.marker_mut().begin_unsynced(&*self.storage)?)
    }

    /// Rewrites a torn file to hold only the part that it shows. Only a change to its bytes may call this.
    pub(super) fn repair_if_torn(&mut self) -> Result<()> {
        match &mut self.form {
            Form::Coded(coded) if coded.is_torn && coded.size() == 0 => self.set_size(0),
            Form::Coded(coded) if coded.is_torn => {
                coded.volume.overlook_cut();
                let settings = coded.settings();
                self.rewrite(settings, OnDamage::Fail, &|_| Ok(()))
                    .inspect_err(|_| self.stale = true)
            }
            _ => Ok(()),
        }
    }

    /// Whether the file is intact but still marked as unsynced. [`Self::note_synced`] clears that.
    pub(crate) fn awaits_first_sync(&self) -> bool {
        self.marks_unsynced && self.form.marker().is_unsynced() && !self.is_torn()
    }

    /// Whether its commits skip their syncs.
    pub(crate) fn skips_syncs(&self) -> bool {
        self.coded().is_some_and(|coded| !coded.volume.is_durable())
    }

    /// Records that a sync, of the file or of its whole filesystem, has covered every commit that
    /// skipped its own sync.
    pub(crate) fn note_synced(&mut self) {
        self.require_syncs();
        if self.awaits_first_sync() && !self.skips_syncs() {
            _ = self.form.marker_mut().end_unsynced(&*self.storage);
        }
    }
}
