//! The jobs that do to each file what the user has asked for: `convert` and `compact`.

use std::time::UNIX_EPOCH;

use rustix::fs::Access;

use super::classifier::Admission;
use super::job::Conversions;
use super::packer::{Marked, Packing};
use super::report::Reason;
use super::run::{Met, Need, Run};
use super::verdicts::version_of;
use super::worker::{Route, Worker};
use crate::error::Result;
use crate::file::Holder;
use crate::store::Operation;
use crate::sys;

pub(super) struct Converting {
    /// `None` compacts.
    pub asked: Option<Conversions>,
    /// `None` unless the packs are the job's to change.
    pub packing: Option<Packing>,
    pub admission: Option<Admission>,
    /// Whether the tree is known to be a store. If not, other programs read its plain files.
    pub is_store: bool,
}

impl<'a> Worker<'a> for Converting {
    fn packing(&self) -> Option<Packing> {
        self.packing
    }

    fn reads_marks(&self) -> bool {
        self.admission.is_some()
    }

    fn migrates(&self) -> bool {
        self.asked.is_none_or(|asked| asked.pack)
    }

    fn route(&self, run: &Run<'a>, file: &Met<'a>, marked: Option<&Marked>) -> Route {
        let modified = sys::mtime(&file.entry.stat).unwrap_or(UNIX_EPOCH);
        if self.asked.is_some_and(|asked| !asked.is_old_enough(modified)) {
            return Route::Skip;
        }
        let is_coded = |it: &&Marked| !it.marker.is_absent() && !it.marker.is_plain();
        let marked = marked.filter(|marked| self.is_store || is_coded(marked));
        let size = || {
            let admission = self.admission.as_ref()?;
            let size = admission.size_to_pack(run, file, marked?)?;
            admission.wait_for(run, &file.entry.stat, size).is_none().then_some(size)
        };
        size().map_or(Route::Alone, |size| Route::Pack { size, is_new: true })
    }

    fn work(&self, run: &Run<'a>, file: &Met<'a>) -> Result<()> {
        let operation =
            self.asked.map_or(Operation::Compact, |asked| asked.operation(file.entry.inherited()));
        let to_plain = self.asked.is_some_and(|asked| asked.plain);
        let compresses = self.asked.is_some() && run.writes && !to_plain;
        let access = if run.writes { Access::WRITE_OK } else { Access::READ_OK };
        run.with_file(file, Need::Access(access), |open, observer| {
            let mut reader = open.inspect_for_maintenance();
            if compresses && !self.is_store && reader.look(|it| Ok(it.settings().is_none()))? {
                run.report.lock().leave_plain(Reason::NoStore);
            } else if run.rewrite(file, open, operation, observer)?.changed && to_plain {
                run.verdicts.remember(version_of(&sys::stat(reader.storage(false)?.file())?));
            }
            Ok(())
        })
    }
}

/// Only does away with packs of format 1.
pub(super) struct Reclaiming;

impl<'a> Worker<'a> for Reclaiming {
    fn packing(&self) -> Option<Packing> {
        Some(Packing::default())
    }

    fn counts_space(&self) -> bool {
        false
    }

    fn route(&self, _: &Run<'a>, _: &Met<'a>, _: Option<&Marked>) -> Route {
        Route::Skip
    }

    fn work(&self, _: &Run<'a>, _: &Met<'a>) -> Result<()> {
        Ok(())
    }
}
