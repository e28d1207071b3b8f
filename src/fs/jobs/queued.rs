//! The daemon's own passes: over the whole store after the mount, and over each directory that has changed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::classifier::Classifier;
use super::converting::Reclaiming;
use super::job::Watch;
use super::pass::Pass;
use super::run::Run;
use super::state::Jobs;
use super::worker::Worker;
use crate::error::{Error, Result};
use crate::fs::scheduler::Chore;
use crate::parallel::{Priority, at_priority};

/// The pause after a pass is this many times as long as its walk took.
const REST_FOR_WALK: u32 = 10;
const RETRY_AFTER: Duration = Duration::from_secs(1);

impl Jobs {
    pub(in crate::fs) fn do_queued(&self) {
        let (shared, now) = (&self.shared, self.shared.clock().now());
        let Some(packs) = self.packs.try_lock() else {
            return shared.scheduler.schedule(Chore::Pack, RETRY_AFTER);
        };
        if let Some(end) = self.rests_until.lock().filter(|&end| now < end) {
            return shared.scheduler.schedule(Chore::Pack, end - now);
        }
        let waiting = self.commands_waiting.clone();
        let watch: Watch =
            Arc::new(
                move |_| if waiting.load(Relaxed) > 0 { Err(Error::Cancelled) } else { Ok(()) },
            );
        let options = &shared.options;
        let is_wanted = options.revisit_after().is_some() && !shared.is_uncompressing.load(Relaxed);
        let classifier = is_wanted.then(|| Classifier {
            pack_after: options.pack_after.unwrap_or_default(),
            compresses: options.is_nested,
            ..self.classifier(&self.verdicts.criteria)
        });
        let walking = at_priority(Priority::Idle, || self.take_queued(classifier, watch, false));
        drop(packs);
        *self.rests_until.lock() = Some(shared.clock().now() + walking * REST_FOR_WALK);
    }

    /// At an unmount: the next mount would not know which packs of format 1 have lost members.
    pub(in crate::fs) fn reclaim_queued(&self) {
        let _packs = self.hold_off();
        self.take_queued(None, Arc::new(|_| Ok(())), true);
    }

    /// Visits the queued directories, and returns the time spent on the walk.
    fn take_queued(&self, classifier: Option<Classifier>, watch: Watch, is_last: bool) -> Duration {
        let (shared, start) = (&self.shared, self.shared.clock().now());
        if shared.mode().read_only {
            return Duration::ZERO;
        }
        let run = Run { is_last, ..self.begin(None, true, watch) };
        let taken = shared.pack_queue.take(is_last);
        let whole = taken.iter().find(|(_, queued)| queued.is_recursive && !is_last);
        let worker = classifier.as_ref().map_or(&Reclaiming as &dyn Worker, |it| it);
        let mut pass = Pass::new(&run, worker, self.admission(Duration::ZERO));
        let mut visit_all = || -> Result<()> {
            for (id, _) in whole.map_or(&taken[..], std::slice::from_ref) {
                if let Ok(top) = run.walker.top(*id) {
                    pass.walk(top, whole.is_some())?;
                }
            }
            pass.end_walk(None)?;
            pass.remove_old_packs().and_then(|()| pass.finish(&[]))
        };
        let result = visit_all();
        match (&result, &classifier) {
            (Ok(()), Some(classifier)) if whole.is_some() => self.end_round(&run, classifier),
            (Ok(()) | Err(Error::Cancelled | Error::Frozen), _) => {}
            (Err(error), _) => log::warn!("packing has stopped: {error}"),
        }
        for (path, error) in &run.report.lock().failures {
            let level = if error.is_unreadable() { log::Level::Warn } else { log::Level::Info };
            log::log!(level, "{path:?} stays as it is for now: {error}");
        }
        for (id, queued) in &taken {
            if let Err(Error::Cancelled | Error::Frozen) = result {
                shared.pack_queue.add(*id, RETRY_AFTER, |it| {
                    it.has_waste |= queued.has_waste;
                    it.is_recursive |= queued.is_recursive;
                });
            }
            shared.inodes.let_go(*id);
        }
        shared.clock().since(start).saturating_sub(pass.working)
    }
}
