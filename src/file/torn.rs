//! A file that a power cut caught before its first sync.
//!
//! Such a file is short or has gaps on any filesystem, and programs expect that. A backing file that
//! something else cut or punched looks the same and is damaged. The time in its mark tells the two
//! apart: a power cut leaves the inode as it was while the file was being written, and any later
//! change moves ctime. Before a mount moves it, it dates the mark of a torn file anew.

use std::fs::File;
use std::sync::Arc;

use rustix::fs::Stat;

use super::check::structural_faults;
use super::coded::Coded;
use super::rewrite::OnDamage;
use super::{BackingFile, Cache, Form};
use crate::error::{Error, Result};
use crate::format::{Algorithm, Header, Mark, PAGE, Settings, Tail, Verdict, identify};
use crate::journal::Volume;
use crate::layout::{self, ExtentKind};
use crate::storage::{FileStorage, Gapped, MARK_XATTR, Storage};
use crate::sys::{self, xattr};

/// A mount puts a file on the disk well within this many seconds of making it.
const UNSYNCED_FOR: u64 = 60;

/// Whether the inode, which has `stat`, was last changed while it may not have been on the disk.
pub(super) fn was_left_unsynced(mark: Option<Mark>, stat: &Stat) -> bool {
    let since = mark.and_then(Mark::unsynced_since);
    since.is_some_and(|since| (stat.st_ctime as u64) <= since.saturating_add(UNSYNCED_FOR))
}

/// Write-back stops between pages. Any other length is one that a save left, and a save sets the
/// modification time back, which `truncate` and a broken-off copy do not.
fn has_length_of_a_power_cut(stat: &Stat) -> bool {
    let was_saved = (stat.st_mtime, stat.st_mtime_nsec) != (stat.st_ctime, stat.st_ctime_nsec);
    (stat.st_size as u64).is_multiple_of(PAGE as u64) || was_saved
}

/// The file, if it has gaps that a power cut can have left. A layout's own holes look the same.
fn with_unsynced_gaps(storage: &Arc<FileStorage>, stat: &Stat) -> Result<Option<Arc<Gapped>>> {
    let is_excused = was_left_unsynced(Mark::of(&**storage)?, stat);
    Ok(is_excused.then(|| Gapped::of(storage, stat.st_size as u64)).flatten())
}

/// Whether the header, the index or a chunk lies in a gap. It decodes no chunk.
fn needs_a_gap(gapped: &Arc<Gapped>) -> Result<bool> {
    let is_explained = |error| match error {
        Error::Damaged(_) => Ok(gapped.take_met()),
        other => Err(other),
    };
    // A log ends where its bytes do, so a gap there explains no damage.
    let has_log = |len| match identify(&**gapped, len) {
        Ok(Verdict::Backing(header)) => Ok(matches!(header.tail, Tail::Log { .. })),
        Ok(_) | Err(Error::Damaged(_)) => Ok(false),
        Err(error) => Err(error),
    };
    let coded = match Form::open(&(gapped.clone() as _), &Cache::new(0), Settings::default) {
        Ok(Form::Coded(coded)) => coded,
        Ok(Form::Plain(_)) => return Ok(false),
        Err(error) => return Ok(is_explained(error)? && !has_log(gapped.len()?)?),
    };
    gapped.take_met();
    // Layout 0 keeps the user's holes among its data.
    let has_holes = coded.settings().algorithm() == Algorithm::Uncompressed;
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

/// Whether a power cut has left the file its length, and not all of its bytes.
fn has_lost_pages(storage: &Arc<FileStorage>, stat: &Stat) -> Result<bool> {
    with_unsynced_gaps(storage, stat)?.map_or(Ok(false), |gapped| needs_a_gap(&gapped))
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
    /// Like [`Self::create`], for a file that may have its name before it has had a sync.
    pub(crate) fn create_unsynced(
        storage: Arc<dyn Storage>,
        settings: Settings,
        cache: &Cache,
    ) -> Result<Self> {
        let mut file = Self::create_marked(storage, settings, cache, Mark::unsynced_from_now())?;
        (file.dates_marks, file.mark_may_be_dated) = (true, true);
        Ok(file)
    }

    /// Opens a file, whose inode has `stat`, to be treated as [`Self::create_unsynced`] does. If a
    /// power cut has torn it, it ends before its first lost block. The settings are for a file that
    /// has no header.
    pub(crate) fn open_unsynced(
        file: &Arc<FileStorage>,
        stat: &Stat,
        cache: &Cache,
        if_blank: impl Fn() -> Settings,
    ) -> Result<Self> {
        let storage: Arc<dyn Storage> = file.clone();
        let form = match Form::open(&storage, cache, &if_blank) {
            Ok(Form::Coded(mut coded)) => {
                let is_suspect = match coded.volume.is_cut_short() {
                    true => {
                        has_length_of_a_power_cut(stat)
                            && was_left_unsynced(Mark::of(&*storage)?, stat)
                    }
                    false => stat.st_size as u64 > PAGE as u64 && has_lost_pages(file, stat)?,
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
            Err(Error::Damaged(_)) if has_lost_pages(file, stat)? => {
                let header = Header::empty(if_blank(), layout::root_len(if_blank()));
                let volume = Volume::open(storage.clone(), header, 0)?.volume;
                let mut coded = Coded::new(storage.clone(), volume, cache);
                coded.end_at(0);
                Form::Coded(Box::new(coded))
            }
            other => other?,
        };
        let mut file = Self::new(storage, cache, form, file.modified());
        (file.dates_marks, file.mark_may_be_dated) = (true, true);
        Ok(file)
    }

    /// Like [`Self::peek_size`], for a file that [`Self::open_unsynced`] is to open.
    pub(crate) fn peek_unsynced_size(file: &Arc<FileStorage>, stat: &Stat) -> Result<Option<u64>> {
        let size = Self::peek_size(&**file, stat.st_size as u64)?;
        Ok(if size.is_some() && with_unsynced_gaps(file, stat)?.is_some() { None } else { size })
    }

    /// Whether it shows less than was written to it before a power cut.
    pub(crate) fn is_torn(&self) -> bool {
        self.coded().is_some_and(|coded| coded.is_torn)
    }

    /// Lets a torn file stay one through a change that is about to move the ctime of its `inode`.
    pub(crate) fn redate_mark(inode: &File) -> Result<()> {
        let set = || xattr::set(inode, MARK_XATTR, Mark::unsynced_from_now().text().as_bytes());
        Ok(sys::past_mode_and_flags(inode, set)?)
    }

    /// Stores a torn file as the short one that it shows, so that it can be changed again.
    pub(crate) fn mend_if_torn(&mut self) -> Result<()> {
        match &mut self.form {
            Form::Coded(coded) if coded.is_torn && coded.size() == 0 => self.set_size(0),
            Form::Coded(coded) if coded.is_torn => {
                coded.volume.overlook_cut();
                let settings = coded.settings();
                self.rewrite(settings, 0, OnDamage::Fail).inspect_err(|_| self.stale = true)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn mark_of_emptied(&mut self) -> Mark {
        self.mark_may_be_dated = self.dates_marks;
        if self.dates_marks { Mark::unsynced_from_now() } else { Mark::Backing }
    }

    /// After a sync nothing excuses a short file, unless it was short before.
    pub(super) fn undate_mark(&mut self) {
        if !self.is_torn()
            && std::mem::take(&mut self.mark_may_be_dated)
            && let Ok(Some(mark)) = Mark::of(&*self.storage)
            && mark.unsynced_since().is_some()
        {
            _ = Mark::backing(mark.summary(), None).set(&*self.storage);
        }
    }
}
