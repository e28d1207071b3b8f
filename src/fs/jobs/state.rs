//! What the jobs of one filesystem share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::classifier::{Admission, Classifier};
use super::collector::Collector;
use super::cooler::Cooler;
use super::run::{Meter, Run};
use super::scrubber::Scrubbed;
use super::tally::Tallied;
use super::verdicts::{Round, Verdicts};
use super::walk::Walker;
use crate::error::{Error, Result};
use crate::fs::{COLD_AFTER, Criteria, Janitor, Names, OpenFiles, Shared, Watch};
use crate::sys;
use crate::sys::lock_order;
use crate::sys::lock_order::Rank;

pub(crate) struct Jobs {
    pub(super) shared: Arc<Shared>,
    pub(super) files: Arc<OpenFiles>,
    pub(super) names: Arc<Names>,
    pub(super) janitor: Arc<Janitor>,
    cooler: Option<Cooler>,
    pub(super) verdicts: Verdicts,
    /// Held by a pass that changes packs. Another would take a new pack for one that has lost its members.
    pub(super) packs: lock_order::Mutex<()>,
    pub(super) collector: Mutex<Collector>,
    pub(super) scrubbed: Mutex<Option<Scrubbed>>,
    pub(super) tallied: Mutex<Tallied>,
    pub(super) commands_waiting: Arc<AtomicU64>,
    /// The earliest time for the daemon's next pass.
    pub(super) rests_until: Mutex<Option<Instant>>,
}

impl Jobs {
    pub(in crate::fs) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        names: Arc<Names>,
        janitor: Arc<Janitor>,
    ) -> Self {
        let cooler = |age| Cooler::new(shared.clone(), files.clone(), names.clone(), age);
        Self {
            cooler: shared.options.cold_after.map(cooler),
            verdicts: Verdicts::load(&shared),
            packs: lock_order::Mutex::new(Rank::Packer, ()),
            collector: Mutex::default(),
            scrubbed: Mutex::default(),
            tallied: Mutex::default(),
            commands_waiting: Arc::default(),
            rests_until: Mutex::default(),
            shared,
            files,
            names,
            janitor,
        }
    }

    pub(in crate::fs) fn cool(&self) {
        self.cooler.iter().for_each(Cooler::sweep);
    }

    /// Waits for the pass that is changing packs, and keeps others from that until the result is dropped.
    pub(in crate::fs) fn hold_off(&self) -> impl Sized {
        self.commands_waiting.fetch_add(1, Relaxed);
        let packs = self.packs.lock();
        self.commands_waiting.fetch_sub(1, Relaxed);
        packs
    }

    /// Fails if the daemon's own reading has to stop, for a freeze, a reload or an unmount.
    pub(super) fn check_not_quiesced(&self) -> Result<()> {
        let is_quiet = self.shared.scheduler.is_quiesced() || !self.shared.freeze.is_thawed();
        if is_quiet { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(super) fn begin(&self, asker: Option<u32>, writes: bool, watch: Watch) -> Run<'_> {
        let (top, report, usage, unpacked_in) = Default::default();
        Run {
            shared: &self.shared,
            files: &self.files,
            janitor: &self.janitor,
            verdicts: &self.verdicts,
            walker: Walker::new(&self.shared, &self.names),
            meter: Arc::new(Meter { done: 0.into(), total: 0.into(), watch }),
            asker,
            writes,
            is_last: false,
            top,
            report,
            usage,
            unpacked_in,
        }
    }

    pub(super) fn admission(&self, cold_after: Duration) -> Admission {
        let inodes = &self.shared.inodes;
        let device = sys::stat(inodes.root()).map_or(0, |top| top.st_dev);
        Admission { pool_owner: inodes.pool.owner().unwrap_or(u32::MAX), device, cold_after }
    }

    /// The classifier as `compress` has it.
    pub(super) fn classifier(&self, criteria: &Criteria) -> Classifier {
        Classifier {
            defaults: criteria.defaults,
            admission: criteria
                .packs
                .then(|| self.admission(criteria.cold_after.unwrap_or(COLD_AFTER))),
            pack_after: Duration::ZERO,
            compresses: true,
            all: false,
            forecaster: None,
            round: Round::begin(),
        }
    }

    /// `run` has been through all of the store, with the mount's own criteria.
    pub(super) fn end_round(&self, run: &Run, classifier: &Classifier) {
        if run.report.lock().pack_failure.is_none() {
            self.verdicts.end(&classifier.round, &self.shared);
        }
    }
}
