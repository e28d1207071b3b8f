//! What differs from one kind of job to another.

use std::path::PathBuf;

use super::forecast::Forecaster;
use super::packer::{Marked, Packing, Survey};
use super::run::{Met, Run};
use super::walk::{Listing, Unlisted};
use crate::error::{Error, Result};

/// Where a file goes next.
pub(super) enum Route {
    /// The job is not about it.
    Skip,
    /// It needs no more work.
    Done,
    /// Into a pack, or else to [`Worker::work`].
    Pack {
        size: u64,
        /// It has changed since it was last judged.
        is_new: bool,
    },
    /// To [`Worker::work`].
    Alone,
}

pub(super) trait Worker<'a>: Sync {
    /// `None` leaves all packs alone.
    fn packing(&self) -> Option<Packing> {
        None
    }

    /// Whether the members of packs of format 1 move to the pool, if there is [`Self::packing`].
    fn migrates(&self) -> bool {
        true
    }

    /// Whether [`Self::route`] needs a file's mark.
    fn reads_marks(&self) -> bool {
        false
    }

    fn counts_space(&self) -> bool {
        true
    }

    /// For a dry run that takes samples of the files in place of their results.
    fn forecaster(&self) -> Option<&Forecaster> {
        None
    }

    /// Decides without reading the file. A mark that is in doubt comes as `None`.
    fn route(&self, _: &Run<'a>, _: &Met<'a>, _: Option<&Marked>) -> Route {
        Route::Alone
    }

    /// Whether a file that the packer has left out goes to [`Self::work`].
    fn takes_unpacked(&self, _: &Run<'a>, _: &Met<'a>) -> bool {
        true
    }

    fn work(&self, run: &Run<'a>, file: &Met<'a>) -> Result<()>;

    fn end_directory(&self, _: &Run<'a>, _: &Listing<'a>, _: &Survey) {}

    fn fail(&self, run: &Run<'a>, file: &Met<'a>, error: Error) {
        run.fail(&run.path(&file.entry), error);
    }

    /// A name leads to another file than it should.
    fn mislinked(&self, run: &Run<'a>, path: PathBuf, error: Error) {
        run.fail(&path, error);
    }

    /// The walk has not been able to look at something.
    fn miss(&self, run: &Run<'a>, missed: Unlisted) {
        run.fail(&missed.path, missed.error);
    }
}
