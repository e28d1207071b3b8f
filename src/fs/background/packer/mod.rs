//! Packing the small files of directories, and giving back the space of members that have left.
//!
//! A [`Run`] surveys each directory, plans its new packs, builds them, and commits them by the batch.

mod build;
mod commit;
mod plan;
mod run;
mod survey;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use self::build::{Built, Site};
use self::plan::{Unit, plan};
use self::run::{GoOn, Looked, Run, Version};
use self::survey::Survey;
use super::scheduler::Job;
use crate::error::{Error, Result};
use crate::fs::files::OpenFiles;
use crate::fs::freeze::Stage;
use crate::fs::requests::names::Names;
use crate::fs::{NodeId, ROOT, Shared};
use crate::layout::COLD_CODEC;
use crate::parallel::{Priority, at_priority};
use crate::store::{Exclusions, Outcome, Packing, is_locked_for_writing, parse_codec};
use crate::sys::lock_order::{self, Rank};
use crate::sys::{self, FilesystemKind};

/// The files that share the three syncs of a commit, and the logical bytes.
const BATCH: (usize, u64) = (4096, 64 << 20);
/// The rest after a run in the background is this many times as long as its surveys.
const REST_FOR_SURVEY: u32 = 10;
const RETRY_AFTER: Duration = Duration::from_secs(60);

pub(in crate::fs) struct Packer {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    names: Arc<Names>,
    /// Held for a whole run, since a new pack looks like one that has lost its members. With the end of the rest.
    turn: lock_order::Mutex<Option<Instant>>,
    commands_waiting: AtomicU64,
    no_gain: Mutex<LruCache<Version, ()>>,
}

impl Packer {
    pub fn new(shared: Arc<Shared>, files: Arc<OpenFiles>, names: Arc<Names>) -> Self {
        let (turn, no_gain) =
            (lock_order::Mutex::new(Rank::Packer, None), Mutex::new(LruCache::new(1 << 15)));
        Self { shared, files, names, turn, commands_waiting: 0.into(), no_gain }
    }

    /// Waits for the end of a run, and lets no other begin.
    pub fn hold_off(&self) -> impl Sized {
        self.commands_waiting.fetch_add(1, Relaxed);
        let turn = self.turn.lock();
        self.commands_waiting.fetch_sub(1, Relaxed);
        turn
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
            excluded: Exclusions::new(&packing.excluded)?,
            go_on,
            packed,
            surveying,
        })
    }

    /// For a command. `progress` hears how many logical bytes are done.
    pub fn pack(
        &self,
        dir: NodeId,
        packing: &Packing,
        progress: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<Outcome> {
        let (_turn, done) = (self.hold_off(), AtomicU64::new(0));
        let go_on = || {
            self.shared.freeze.check_before(Stage::Quieting)?;
            if self.shared.scheduler.is_quiesced() {
                Err(Error::Cancelled)
            } else {
                progress(done.load(Relaxed))
            }
        };
        let run = self.run(packing, &go_on)?;
        run.visit_all(&[(dir, packing.is_recursive)], &|bytes| _ = done.fetch_add(bytes, Relaxed))?;
        self.shared.disks.sync_filesystems()?;
        Ok(Outcome::Packed(run.packed.into_inner()))
    }

    pub fn do_queued(&self) {
        let (shared, now) = (&self.shared, self.shared.clock().now());
        let Some(mut rested) = self.turn.try_lock() else {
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

    /// The next mount would not know which packs have lost members.
    pub fn reclaim_queued(&self) {
        let _turn = self.hold_off();
        self.take_queued(&Packing::default(), &|| Ok(()), true);
    }

    /// Returns the time that it has spent on surveys.
    fn take_queued(&self, packing: &Packing, go_on: GoOn, is_last: bool) -> Duration {
        let Ok(run) = self.run(packing, go_on) else { return Duration::ZERO };
        let (queue, taken) = (&self.shared.pack_queue, self.shared.pack_queue.take(is_last));
        let dirs: Vec<_> =
            taken.iter().map(|(id, it)| (*id, it.is_recursive && !is_last)).collect();
        let result = run.visit_all(&dirs, &|_| {});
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

impl<'a> Run<'a> {
    /// Deals with each directory, and with those below it if it comes with `true`.
    fn visit_all(&self, tops: &[(NodeId, bool)], progress: &dyn Fn(u64)) -> Result<()> {
        let look_up = |id| match id {
            ROOT => Some(Looked { names: self.names, id, is_regular: false, size: 0 }),
            _ => self.names.look_up_again(id).ok().map(|found| self.looked(found)),
        };
        let mut pending: Vec<_> = tops
            .iter()
            .filter_map(|&(id, is_recursive)| Some((look_up(id)?, is_recursive)))
            .collect();
        let (mut units, mut planned, mut seen) =
            (Vec::new(), (0, 0), std::collections::HashSet::new());
        while let Some((node, is_recursive)) = pending.pop() {
            // A second survey would take the first one's packs for empty.
            if !seen.insert(node.id) {
                self.carry_out(std::mem::take(&mut units))?;
            }
            let (id, mut below) = (node.id, Vec::new());
            let found = match self.visit(node, is_recursive.then_some(&mut below)) {
                Err(error @ (Error::Cancelled | Error::Frozen)) => return Err(error),
                Err(error) if error.is_stale() || error.is(Errno::NOENT) => Vec::new(),
                other => other.unwrap_or_else(|error| {
                    self.note_failure(&self.shared.inodes.path_of(id), &error);
                    Vec::new()
                }),
            };
            pending.extend(below.into_iter().map(|node| (node, true)));
            for (site, unit) in found {
                planned = (planned.0 + unit.files.len().max(1), planned.1 + unit.size);
                units.push((site, unit));
                if planned.0 >= BATCH.0 || planned.1 >= BATCH.1 {
                    self.carry_out(std::mem::take(&mut units))?;
                    progress(planned.1);
                    (planned, seen) = ((0, 0), [id].into());
                }
            }
        }
        self.carry_out(units)
    }

    fn visit(
        &self,
        node: Looked<'a>,
        below: Option<&mut Vec<Looked<'a>>>,
    ) -> Result<Vec<(Arc<Site<'a>>, Unit)>> {
        let (shared, id) = (self.shared, node.id);
        let (dir, start) = (shared.inodes.steady().dir(id)?, shared.clock().now());
        let stat = sys::stat(&*dir)?;
        // That is another store, which somebody else has mounted.
        if stat.st_nlink == 0 || (id != ROOT && dir.readable().is_ok_and(is_locked_for_writing)) {
            return Ok(Vec::new());
        }
        let survey = Survey::of(self, id, &dir, below.is_some());
        *self.surveying.lock() += shared.clock().since(start);
        let Survey { packs, loose, directories, generation, due_in } = survey?;
        if let Some(below) = below {
            let found = directories.iter().filter_map(|name| self.look_up(id, name).ok());
            below.extend(found.filter(|it| !it.is_regular));
        }
        if !sys::has_rights_of(stat.st_uid) || !sys::protecting_flags(&*dir).is_empty() {
            return Ok(Vec::new());
        }
        if !FilesystemKind::of(&*dir)?.honours_syncfs() {
            return match loose.len() {
                0 | 1 => Ok(Vec::new()),
                _ => Err(Error::Unsafe("packs need a local filesystem that honours syncfs".into())),
            };
        }
        if let Some(delay) = due_in {
            shared.pack_queue.add(id, delay, |_| {});
        }
        let size = packs.values().map(|it| it.live()).chain(loose.iter().map(|it| it.size)).sum();
        let chosen = parse_codec(self.packing.codec.as_deref())?
            .or(shared.rules.wishes_in(id, None).rule.codec)
            .or(shared.options.policy.codec);
        let site = Arc::new(Site { node, codec: chosen.unwrap_or(COLD_CODEC), generation, size });
        let units = plan(packs.into_values().collect(), loose, self.packing.is_thorough);
        Ok(units.into_iter().map(|unit| (site.clone(), unit)).collect())
    }

    /// On a full disk, the room that some units free lets the others follow.
    fn carry_out(&self, mut units: Vec<(Arc<Site<'a>>, Unit)>) -> Result<()> {
        while !units.is_empty() {
            let results = self.side_by_side(&units, |(site, unit)| self.build(site, unit));
            let has_built = results.iter().any(|result| matches!(result, Ok(Some(_))));
            let (mut batch, mut again, mut stop) = (Vec::<Built>::new(), Vec::new(), Ok(()));
            for (result, (site, unit)) in results.into_iter().zip(units) {
                match result {
                    Ok(built) => batch.extend(built),
                    Err(error @ (Error::Cancelled | Error::Frozen)) => stop = Err(error),
                    Err(error) if error.is_disk_full() && has_built => again.push((site, unit)),
                    Err(error) if error.is_stale() || error.is(Errno::NOENT) => {}
                    Err(error) => {
                        self.note_failure(&self.shared.inodes.path_of(site.node.id), &error);
                        if error.is_disk_full() {
                            self.shared.pack_queue.add(site.node.id, RETRY_AFTER, |_| {});
                        }
                    }
                }
            }
            // What has been built is used, since it takes room already.
            self.commit(&batch).and(stop)?;
            units = again;
        }
        Ok(())
    }
}
