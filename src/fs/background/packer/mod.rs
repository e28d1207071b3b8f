//! Packing the small files of directories, and giving back the space of members that have left.
//!
//! A [`Run`] surveys each directory, plans its new packs, builds them, and commits them by the batch.

mod build;
mod commit;
mod plan;
mod run;
mod survey;
mod walk;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use self::run::{GoOn, Run, Version};
use super::scheduler::Job;
use crate::error::{Error, Result};
use crate::fs::files::OpenFiles;
use crate::fs::freeze::Stage;
use crate::fs::requests::names::Names;
use crate::fs::{NodeId, Shared};
use crate::parallel::{Priority, at_priority};
use crate::store::{Exclusions, Outcome, Packing};
use crate::sys;
use crate::sys::lock_order::{self, Rank};

/// The pause after a background run is this many times as long as its surveys took.
const REST_FOR_SURVEY: u32 = 10;

pub(in crate::fs) struct Packer {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    names: Arc<Names>,
    /// Held for a whole run, since another run would take a new pack for one that has lost its
    /// members. The value is the earliest time for the next background run.
    running: lock_order::Mutex<Option<Instant>>,
    commands_waiting: AtomicU64,
    no_gain: Mutex<LruCache<Version, ()>>,
}

impl Packer {
    pub fn new(shared: Arc<Shared>, files: Arc<OpenFiles>, names: Arc<Names>) -> Self {
        let (running, no_gain) =
            (lock_order::Mutex::new(Rank::Packer, None), Mutex::new(LruCache::new(1 << 15)));
        Self { shared, files, names, running, commands_waiting: 0.into(), no_gain }
    }

    /// Waits for the current run to end, and blocks new runs until the result is dropped.
    pub fn hold_off(&self) -> impl Sized {
        self.commands_waiting.fetch_add(1, Relaxed);
        let running = self.running.lock();
        self.commands_waiting.fetch_sub(1, Relaxed);
        running
    }

    fn run<'a>(&'a self, packing: &'a Packing, go_on: GoOn<'a>) -> Result<Run<'a>> {
        if self.shared.mode().read_only {
            return Err(Errno::ROFS.into());
        }
        let (packed, surveying) = Default::default();
        Ok(Run {
            shared: &self.shared,
            files: &self.files,
            names: &self.names,
            no_gain: &self.no_gain,
            packing,
            store_owner: sys::stat(self.shared.inodes.root())?.st_uid,
            excluded: Exclusions::new(&packing.excluded)?,
            go_on,
            packed,
            surveying,
        })
    }

    /// Packs `dir` for a command. `progress` is called with the number of logical bytes done.
    pub fn pack(
        &self,
        dir: NodeId,
        packing: &Packing,
        progress: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<Outcome> {
        let (_running, done) = (self.hold_off(), AtomicU64::new(0));
        let go_on = || {
            self.shared.freeze.check_before(Stage::Quieting)?;
            if self.shared.scheduler.is_quiesced() {
                Err(Error::Cancelled)
            } else {
                progress(done.load(Relaxed))
            }
        };
        let run = self.run(packing, &go_on)?;
        let visited = run
            .visit_all(&[(dir, packing.is_recursive)], &|bytes| _ = done.fetch_add(bytes, Relaxed));
        self.shared.inodes.packs.close();
        visited?;
        self.shared.disks.sync_filesystems()?;
        Ok(Outcome::Packed(run.packed.into_inner()))
    }

    pub fn do_queued(&self) {
        let (shared, now) = (&self.shared, self.shared.clock().now());
        let Some(mut rested) = self.running.try_lock() else {
            return shared.scheduler.schedule(Job::Pack, Duration::from_secs(1));
        };
        if let Some(end) = rested.filter(|&end| now < end) {
            return shared.scheduler.schedule(Job::Pack, end - now);
        }
        let go_on = || {
            shared.freeze.check_before(Stage::Quieting)?;
            let is_in_the_way =
                shared.scheduler.is_quiesced() || self.commands_waiting.load(Relaxed) > 0;
            if is_in_the_way { Err(Error::Cancelled) } else { Ok(()) }
        };
        let packing = Packing {
            adds: shared.options.pack_after.is_some(),
            unchanged_for: shared.options.pack_after.unwrap_or_default(),
            ..Packing::default()
        };
        let surveying = at_priority(Priority::Idle, || self.take_queued(&packing, &go_on, false));
        *rested = Some(shared.clock().now() + surveying * REST_FOR_SURVEY);
    }

    /// Reclaims all queued waste at unmount: the next mount would not know which packs have lost members.
    pub fn reclaim_queued(&self) {
        let _running = self.hold_off();
        self.take_queued(&Packing::default(), &|| Ok(()), true);
    }

    /// Processes queued directories, and returns the time spent on surveys.
    fn take_queued(&self, packing: &Packing, go_on: GoOn, is_last: bool) -> Duration {
        let Ok(run) = self.run(packing, go_on) else { return Duration::ZERO };
        let (queue, taken) = (&self.shared.pack_queue, self.shared.pack_queue.take(is_last));
        let dirs: Vec<_> =
            taken.iter().map(|(id, it)| (*id, it.is_recursive && !is_last)).collect();
        let result = run.visit_all(&dirs, &|_| {});
        self.shared.inodes.packs.close();
        for (id, queued) in taken {
            if let Err(Error::Cancelled | Error::Frozen) = result {
                queue.add(id, Duration::from_secs(1), |it| {
                    (it.has_waste, it.is_recursive) =
                        (it.has_waste | queued.has_waste, it.is_recursive | queued.is_recursive)
                });
            }
            self.shared.inodes.let_go(id);
        }
        match result {
            Ok(()) | Err(Error::Cancelled | Error::Frozen) => {}
            Err(error) => log::warn!("packing has stopped: {error}"),
        }
        run.surveying.into_inner()
    }
}
