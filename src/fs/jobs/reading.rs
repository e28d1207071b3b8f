//! The jobs that only read: `info` and `check`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::Access;

use super::packer::Marked;
use super::run::{Met, Need, Run};
use super::worker::{Route, Worker};
use crate::error::{Error, Result};
use crate::file::{Damage, Holder, scrub};
use crate::store::{FileReport, KEPT_SUFFIX, unfilled};
use crate::sys;

pub(super) struct Inspecting {
    /// The top is a file.
    pub is_single: bool,
    pub map: bool,
}

impl<'a> Worker<'a> for Inspecting {
    fn work(&self, run: &Run<'a>, file: &Met<'a>) -> Result<()> {
        let mut found = run.with_file(file, Need::Access(Access::READ_OK), |open, _| {
            run.janitor.bring_up_to_date(open);
            let mut guard = open.inspect_for_maintenance();
            let found = guard.scan(|file| FileReport::of(file, self.map && self.is_single))?;
            // The file's last writes may have been stored just now.
            let blocks = sys::stat(guard.storage(false)?.file())?.st_blocks;
            let growth = (blocks - file.entry.stat.st_blocks) * 512;
            let disk_after = file.footprint.bytes.saturating_add_signed(growth as _);
            Ok(FileReport { disk_after, ..found })
        })?;
        run.usage.lock().replace_bytes(None, file.footprint.bytes, found.disk_after);
        found.disk_after += if found.packed { found.stored_size } else { 0 };
        if found.algorithm.is_none() {
            found.disk_before = found.disk_after;
        }
        let inspected = &mut run.report.lock().inspected;
        inspected.add(&found);
        inspected.file = self.is_single.then_some(found);
        Ok(())
    }
}

pub(super) struct Checking {
    /// The top is a file.
    pub is_single: bool,
    pub may_be_restored: bool,
}

/// Reads all of a file, and adds it to the report if it is damaged.
pub(super) fn verify(run: &Run, file: &Met, may_be_restored: bool) -> Result<()> {
    let damage = run.with_file(file, Need::Ownership, |open, observer| {
        let storage = open.inspect_for_maintenance().storage(false)?;
        // In a mount the page cache could hide for months what the disk has lost.
        if run.shared.kernel.connected().is_some() {
            crate::storage::Storage::drop_cache(&*storage);
        }
        let mut damage: Vec<Damage> = scrub(storage.clone(), || open.hold_still(), &*observer)?;
        if damage.is_empty() && may_be_restored && unfilled::is_unfilled(&*storage)? {
            damage.push(unfilled::damage());
        }
        Ok(damage)
    })?;
    if !damage.is_empty() {
        let path = run.path(&file.entry);
        run.report.lock().damaged.push((run.shown(&path), damage));
        run.shared.incidents.note_damage(path);
    } else {
        run.shared.incidents.note_sound(|| run.path(&file.entry));
    }
    Ok(())
}

impl<'a> Worker<'a> for Checking {
    fn counts_space(&self) -> bool {
        false
    }

    fn route(&self, _: &Run<'a>, file: &Met<'a>, _: Option<&Marked>) -> Route {
        let is_kept = file.entry.name.as_bytes().ends_with(KEPT_SUFFIX.as_bytes());
        if is_kept && !self.is_single { Route::Skip } else { Route::Alone }
    }

    fn work(&self, run: &Run<'a>, file: &Met<'a>) -> Result<()> {
        verify(run, file, self.may_be_restored)
    }

    fn mislinked(&self, run: &Run<'a>, path: PathBuf, error: Error) {
        run.report.lock().damaged.push((run.shown(&path), vec![Damage::new(None, &error)]));
        run.shared.incidents.note_damage(path);
    }
}
