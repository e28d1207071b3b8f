//! Running the job that a command has sent.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::fs::{Access, FileType};
use rustix::io::Errno;

use super::classifier::Classifier;
use super::collector::Orphans;
use super::converting::{Converting, Reclaiming};
use super::forecast::Forecaster;
use super::job::Phase;
use super::packer::Packing;
use super::pass::Pass;
use super::reading::{Checking, Inspecting};
use super::report::Report;
use super::run::Run;
use super::uncompressing::Uncompressing;
use super::walk::{Entry, Parent, Walker};
use super::worker::Worker;
use crate::error::{Error, Result};
use crate::file::Damage;
use crate::format::PAGE;
use crate::fs::{
    Action, COLD_AFTER, Conversions, Criteria, Job, Jobs, NEEDS_DIRECTORY, NodeId, Patience, ROOT,
    Watch,
};
use crate::pack::Pool;
use crate::store::{Exclusions, StoreMark};
use crate::sys;
use crate::sys::{Caller, Credentials};

enum Top<'a> {
    File(Entry<'a>),
    Directory(Arc<Parent<'a>>),
}

impl Jobs {
    /// Finds `path` below the node `from`, which the kernel has let the asker open.
    fn reach<'a>(&self, walker: &Walker<'a>, from: NodeId, path: &Path) -> Result<Top<'a>> {
        if sys::is_regular(&self.shared.inodes.pin(from)?.stat) {
            let above = self.shared.inodes.ancestry(from, OsStr::to_owned);
            let name = &above.first().ok_or(Errno::NOENT)?.1;
            let parent = walker.top(above.get(1).map_or(ROOT, |parent| parent.0))?;
            return walker.entry(&parent, &*walker.dir(&parent)?, name).map(Top::File);
        }
        let mut top = Top::Directory(walker.top(from)?);
        for name in path {
            let Top::Directory(parent) = top else { return Err(Errno::NOTDIR.into()) };
            let dir = walker.dir(&parent)?;
            walker.check(&*dir, Access::EXEC_OK)?;
            let entry = walker.entry(&parent, &dir, self.names.stored_name(&dir, name)?)?;
            top = match entry.kind() {
                FileType::Directory => Top::Directory(walker.enter(&entry)?),
                FileType::RegularFile => Top::File(entry),
                _ => return Err(Error::Invalid("neither a regular file nor a directory".into())),
            };
        }
        Ok(top)
    }

    /// `has_packs` says that the packs of the subtree are the job's to change.
    fn converting(&self, asked: Option<Conversions>, has_packs: bool) -> Converting {
        let adds = has_packs && asked.is_some_and(|asked| asked.pack);
        let cold_after = match asked {
            Some(Conversions { cold: true, .. }) => Duration::ZERO,
            _ => self.shared.options.cold_after.unwrap_or(COLD_AFTER),
        };
        let codec = asked.and_then(|asked| asked.rule.codec).filter(|_| adds);
        Converting {
            asked,
            packing: has_packs.then_some(Packing { codec, default_codec: None }),
            admission: adds.then(|| self.admission(cold_after)),
            is_store: self.shared.options.is_store,
        }
    }

    /// Runs `job` for `caller`. A file that fails is named in the report, and the work goes on.
    pub fn run(&self, from: NodeId, job: &Job, caller: Caller, watch: Watch) -> Result<Report> {
        let (shared, action) = (&self.shared, &job.action);
        let mut run = self.begin(Some(caller.uid), action.writes(), watch);
        let is_stranger = !caller.runs_this_process();
        run.walker.stranger = is_stranger.then(|| Credentials::of(caller));
        run.walker.lifts_modes = run.writes || matches!(action, Action::Uncompress { .. });
        run.walker.is_store = !matches!(action, Action::Estimate(_));
        if let Action::Compress { criteria, .. } | Action::Estimate(criteria) = action {
            run.walker.excluded = Exclusions::new(&criteria.exclude)?;
        }
        let top = self.reach(&run.walker, from, job.path.as_ref())?;
        let (is_single, is_whole) = match &top {
            Top::File(entry) => {
                run.top = run.path(entry);
                (true, false)
            }
            Top::Directory(parent) => {
                run.top = shared.inodes.path_of(parent.node.id);
                run.report.get_mut().inspected.rule = parent.inherited.rule;
                (false, parent.node.id == ROOT)
            }
        };
        if matches!(action, Action::Compact { prunes: true }) && (!is_whole || is_stranger) {
            return Err(Error::Invalid(
                "--prune takes a whole store, and whoever mounts it".into(),
            ));
        }
        let has_packs = run.writes && !is_single && !is_stranger;
        let mut classifier = None;
        let worker: &dyn Worker = match *action {
            Action::Inspect { map } => &Inspecting { is_single, map },
            Action::Check { may_be_restored } => &Checking { is_single, may_be_restored },
            Action::Convert(Conversions { pack: true, .. }) if is_single => {
                return Err(Error::Invalid(NEEDS_DIRECTORY.into()));
            }
            Action::Compact { .. } => &self.converting(None, has_packs),
            Action::Convert(asked) if !(asked.pack && is_stranger) => {
                &self.converting(Some(asked), has_packs)
            }
            Action::Convert(_) => return Err(Error::only_the_mounter()),
            _ if is_stranger => return Err(Error::only_the_mounter()),
            Action::Compress { ref criteria, all } => {
                classifier.insert(Classifier { all, ..self.classifier(criteria) })
            }
            Action::Estimate(ref criteria) => {
                &Classifier { forecaster: Some(Forecaster::default()), ..self.classifier(criteria) }
            }
            Action::Uncompress { phase, is_owner_only } => &Uncompressing { phase, is_owner_only },
            Action::Reclaim { .. } => &Reclaiming,
        };
        let pool = &shared.inodes.pool;
        let counts_pool = worker.counts_space() && run.walker.is_store && (is_whole || has_packs);
        // An empty pool may have been made for this very job.
        let before = if counts_pool && (!run.writes || pool.has_packs().unwrap_or(false)) {
            pool.on_disk()
        } else {
            0
        };
        let done = self.carry_out(&run, worker, (top, is_whole), job);
        let done = done.and_then(|()| self.tend_pool(&run, action, is_whole && !is_stranger));
        if let Action::Estimate(Criteria { packs: true, .. }) = action {
            run.usage.lock().replace_bytes(None, 0, PAGE as u64);
        } else if counts_pool {
            let goes =
                matches!(action, Action::Uncompress { .. }) && !pool.has_packs().unwrap_or(true);
            let after = if goes {
                0
            } else if run.writes {
                pool.on_disk()
            } else {
                before
            };
            // A part of the store is credited with what the pool has lost, and charged with what it has gained.
            let apart = if is_whole { 0 } else { before.min(after) };
            let usage = &mut *run.usage.lock();
            usage.add_bytes(None, before - apart);
            usage.replace_bytes(None, before - apart, after - apart);
        }
        match done {
            Err(Error::Cancelled) => run.report.lock().is_partial = true,
            other => other?,
        }
        let is_complete = {
            let it = run.report.lock();
            !it.is_partial && it.failures.is_empty()
        };
        match (action, &classifier) {
            _ if !is_whole || !is_complete => {}
            (Action::Compress { criteria, .. }, Some(classifier))
                if *criteria == self.verdicts.criteria =>
            {
                shared.pack_queue.end_sweep();
                self.end_round(&run, classifier)
            }
            (Action::Convert(Conversions { plain: true, .. }), _)
                if has_packs && !shared.options.is_nested =>
            {
                let _pass = run.past_freezes(|| shared.freeze.enter())?;
                StoreMark::remove_from(shared.inodes.root())?
            }
            _ => {}
        }
        // So `status` has figures at once, and they are not those from before the job.
        if is_whole
            && shared.kernel.connected().is_some()
            && run.report.lock().changed > 0
            && classifier.is_some()
        {
            self.count();
        }
        Ok(run.take_report())
    }

    fn carry_out<'a>(
        &self,
        run: &Run<'a>,
        worker: &dyn Worker<'a>,
        (top, is_whole): (Top<'a>, bool),
        job: &Job,
    ) -> Result<()> {
        let (shared, action) = (&self.shared, &job.action);
        if shared.freeze.is_thawed() {
            // A file for which this fails is worked on as the daemon has it.
            _ = self.janitor.syncer.collect_writes(Patience::Full(None));
        }
        let changes_packs = run.writes && worker.packing().is_some();
        if run.writes {
            if shared.mode().read_only {
                return Err(Errno::ROFS.into());
            }
            shared.release_reserves(true);
        }
        if changes_packs {
            self.janitor.settle_closed();
        }
        let packs = changes_packs.then(|| self.hold_off());
        if changes_packs && matches!(action, Action::Compress { .. } | Action::Uncompress { .. }) {
            shared.is_uncompressing.store(matches!(action, Action::Uncompress { .. }), Relaxed);
        }
        if matches!(action, Action::Check { .. }) {
            shared.inodes.pool.close_all();
        }
        let mut pass = Pass::new(run, worker, self.admission(Duration::ZERO));
        match top {
            Top::File(entry) => pass.take_file(entry),
            Top::Directory(top) => {
                pass.walk(top, !matches!(action, Action::Reclaim { is_recursive: false, .. }))
            }
        }?;
        let may_convert = !matches!(action, Action::Inspect { .. } | Action::Check { .. });
        let whole_store = Walker::new(shared, &self.names);
        let searches = may_convert && !is_whole && shared.options.is_store;
        pass.end_walk(searches.then_some(&whole_store))?;
        drop(packs);
        pass.finish(&job.enclosed)?;
        if changes_packs {
            let _packs = self.hold_off();
            pass.remove_old_packs()?;
            self.janitor.syncer.sync_changes()?;
        }
        Ok(())
    }

    /// What a job has left to do about the pool. `is_whole` says that it is the mounter's, for all of the store.
    fn tend_pool(&self, run: &Run, action: &Action, is_whole: bool) -> Result<()> {
        let (shared, pool, go_on) = (&self.shared, &self.shared.inodes.pool, || run.go_on());
        let is_mounted = shared.kernel.connected().is_some();
        let in_turn = |work: &dyn Fn() -> Result<()>| {
            run.past_freezes(|| shared.freeze.enter().and_then(|_pass| work()))
        };
        let collect = |orphans| {
            let _packs = (orphans != Orphans::Ignore).then(|| self.hold_off());
            in_turn(&|| self.collect(orphans, &go_on))
        };
        let tended = match action {
            _ if !pool.exists() || !run.walker.is_store => Ok(()),
            Action::Check { .. } if is_whole => {
                let mut faults = pool.scrub(&go_on)?;
                if is_mounted
                    && !faults.is_empty()
                    && !shared.mode().read_only
                    && shared.freeze.is_thawed()
                {
                    _ = collect(Orphans::Ignore);
                    faults = pool.scrub(&go_on)?;
                }
                let damaged =
                    |(id, error)| (Pool::path_of(id).into(), vec![Damage::new(None, &error)]);
                run.report.lock().damaged.extend(faults.into_iter().map(damaged));
                Ok(())
            }
            _ if !run.writes => Ok(()),
            Action::Uncompress { phase: Phase::Convert, .. }
                if is_whole && !is_mounted && run.report.lock().failures.is_empty() =>
            {
                collect(Orphans::Report).and_then(|()| match pool.has_packs()? {
                    true => Err(Error::Unsafe("some files are still packed".into())),
                    false => pool.move_out_set_apart(),
                })
            }
            Action::Uncompress { .. } => Ok(()),
            Action::Reclaim { released, mends, .. } => {
                pool.put_back(released.iter().copied());
                let faults = if *mends { pool.scrub(&go_on)? } else { Vec::new() };
                match Vec::from_iter(faults.iter().map(|fault| fault.0)) {
                    faulty if faulty.is_empty() => collect(Orphans::Ignore),
                    faulty => {
                        let packs = self.hold_off();
                        let set_apart = in_turn(&|| self.set_apart_lost(&faulty, &go_on));
                        drop(packs);
                        set_apart.and(collect(Orphans::FreeDamaged))
                    }
                }
            }
            _ => collect(match action {
                Action::Compact { prunes: true } if is_whole => Orphans::Free,
                Action::Compact { prunes: false } if is_whole => Orphans::Report,
                _ => Orphans::Ignore,
            })
            .map(|()| _ = shared.freeze.is_thawed().then(|| self.remove_empty_pool())),
        };
        match tended {
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            Err(error) => run.note_pack_failure(&run.top, &error),
            Ok(()) => {}
        }
        Ok(())
    }
}
