//! One pass over a subtree, which takes each file to the packer or to the job's worker.
//!
//! Small files are worked on in batches during the walk. Large ones wait for its end, so that they have the
//! space that the others have freed, and the total is known.

use std::cmp::Reverse;
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::classifier::Admission;
use super::links::Links;
use super::packer::{Marked, Offer, Packer, Survey};
use super::run::{Met, Run};
use super::walk::{Entry, Listing, MOST_ENTRIES, Parent, Unlisted, Walker};
use super::worker::{Route, Worker};
use crate::error::{Error, Result};
use crate::fs::files::PATIENCE;
use crate::parallel::{at_priority, priority};
use crate::store::{LARGE_FILE, Pace, Sharing, map_files};
use crate::sys::Dir;

/// How many files are gathered before they are worked on.
const BATCH: usize = 4096;

pub(super) struct Pass<'r, 'a> {
    run: &'r Run<'a>,
    worker: &'r dyn Worker<'a>,
    packer: Option<Packer<'r, 'a>>,
    /// Whether directories are counted one by one.
    has_branches: bool,
    links: Links<'a>,
    /// Which members of packs of format 1 can move to the pool.
    admission: Admission,
    /// The directories that have such packs.
    with_old_packs: Vec<Arc<Parent<'a>>>,
    small: Vec<Met<'a>>,
    large: Vec<Met<'a>>,
    /// The time that has gone into work, and not into the walk.
    pub working: Duration,
}

impl<'r, 'a> Pass<'r, 'a> {
    pub fn new(run: &'r Run<'a>, worker: &'r dyn Worker<'a>, admission: Admission) -> Self {
        let (links, with_old_packs, small, large, working) = Default::default();
        let packer = worker.packing().map(|packing| Packer::new(run, packing, worker.forecaster()));
        let has_branches = worker.forecaster().is_some();
        Self {
            run,
            worker,
            packer,
            has_branches,
            links,
            admission,
            with_old_packs,
            small,
            large,
            working,
        }
    }

    /// Takes a file that is the whole subtree.
    pub fn take_file(&mut self, entry: Entry<'a>) -> Result<()> {
        let dir = self.run.walker.dir(&entry.parent)?;
        self.meet(&dir, entry, None).map(drop)
    }

    pub fn walk(&mut self, top: Arc<Parent<'a>>, is_recursive: bool) -> Result<()> {
        let (run, top_id) = (self.run, top.node.id);
        run.walker.walk(top, |listing| {
            let mut below = Vec::new();
            let visited = listing.and_then(|listing| {
                let (id, owner) = (listing.parent.node.id, listing.stat.st_uid);
                if id == top_id && self.worker.counts_space() {
                    run.usage.lock().add_top(listing.stat.st_blocks as u64 * 512);
                }
                self.visit(&listing, &mut below).map_err(|error| Unlisted {
                    path: run.shared.inodes.path_of(id),
                    owner,
                    error,
                })
            });
            match visited {
                Err(Unlisted { error: error @ (Error::Cancelled | Error::Frozen), .. }) => {
                    return Err(error);
                }
                Err(unlisted) => self.worker.miss(run, unlisted),
                Ok(()) => {}
            }
            Ok(if is_recursive { below } else { Vec::new() })
        })
    }

    fn visit(&mut self, listing: &Listing<'a>, below: &mut Vec<Entry<'a>>) -> Result<()> {
        let (run, dir) = (self.run, &listing.dir);
        let is_surveyed = self.packer.is_some() || self.worker.reads_marks();
        let mut survey = is_surveyed.then(|| Survey::begin(&run.walker, listing)).transpose()?;
        survey.take_if(|survey| survey.packs.is_empty() && !self.worker.reads_marks());
        let mut loose = Vec::new();
        run.walker.each_name(listing, |name| {
            run.past_freezes(|| run.go_on())?;
            let mut entry = match run.walker.entry(&listing.parent, dir, name) {
                Ok(entry) => entry,
                Err(error) => {
                    survey.iter_mut().for_each(|survey| survey.note_doubt(name, &error));
                    let (path, owner) =
                        (run.walker.path(&listing.parent, name), listing.stat.st_uid);
                    self.worker.miss(run, Unlisted { path, owner, error });
                    return Ok(());
                }
            };
            let marked =
                survey.as_mut().filter(|_| !entry.kind().is_dir()).and_then(|it| it.add(dir, name));
            if run.walker.stops_at(&entry) {
                run.report.lock().mounts.push(run.shown(&run.path(&entry)));
            } else if entry.kind().is_dir() && entry.is_reserved {
                // The pool is counted as a whole.
            } else if entry.kind().is_dir() {
                let mut usage = run.usage.lock();
                if self.has_branches {
                    entry.branch = Some(usage.branch(entry.branch, name));
                }
                if self.worker.counts_space() {
                    usage.add(dir, &entry);
                }
                below.push(entry);
            } else {
                loose.extend(self.meet(dir, entry, marked)?);
            }
            if loose.len() >= MOST_ENTRIES { self.offer(take(&mut loose)) } else { Ok(()) }
        })?;
        let Some(survey) = survey else { return Ok(()) };
        self.worker.end_directory(run, listing, &survey);
        if run.writes && self.packer.is_some() && !survey.packs.is_empty() {
            self.with_old_packs.push(listing.parent.clone());
        }
        self.offer(loose)
    }

    /// Returns a file that is to be packed, with its size and whether it has changed since it was judged.
    fn meet(
        &mut self,
        dir: &Dir,
        entry: Entry<'a>,
        marked: Option<Marked>,
    ) -> Result<Option<(Met<'a>, u64, bool)>> {
        let (run, is_linked) = (self.run, entry.stat.st_nlink > 1 && !entry.kind().is_dir());
        if let Err(error) = run.walker.check_link(dir, &entry) {
            self.worker.mislinked(run, run.path(&entry), error);
            return Ok(None);
        }
        if is_linked && !self.links.count(run, &entry) {
            self.links.prefer(run, entry);
            return Ok(None);
        }
        let counts = self.worker.counts_space();
        let footprint = if counts { run.usage.lock().add(dir, &entry) } else { Default::default() };
        if !entry.kind().is_file() || entry.is_reserved {
            return Ok(None);
        }
        let marker = marked.as_ref().map(|marked| marked.marker);
        let file = Met { entry, footprint, sharing: Sharing::Unknown, marker };
        // No release has packed a file with several links, so a tool has made those.
        let migrates = run.writes && !is_linked && self.packer.is_some() && self.worker.migrates();
        let route = match marked.as_ref().and_then(|marked| marked.member) {
            Some(member)
                if !member.is_pooled && migrates && self.admission.allows(&file.entry.stat) =>
            {
                Route::Pack { size: member.size, is_new: true }
            }
            _ => self.worker.route(run, &file, marked.as_ref()),
        };
        match route {
            Route::Pack { size, .. } if is_linked => self.links.hold(run, file, Some(size)),
            Route::Skip => {}
            Route::Done => run.report.lock().files += 1,
            Route::Pack { size, is_new } => return Ok(Some((file, size, is_new))),
            Route::Alone if is_linked => self.links.hold(run, file, None),
            Route::Alone => self.queue(file)?,
        }
        Ok(None)
    }

    /// Gives the packer the `loose` files of a directory.
    fn offer(&mut self, loose: Vec<(Met<'a>, u64, bool)>) -> Result<()> {
        // Files that have stayed out of packs get another chance only beside a new one.
        if let Some(packer) = self.packer.as_mut().filter(|_| loose.iter().any(|it| it.2)) {
            packer.add(
                loose
                    .into_iter()
                    .map(|(file, size, _)| Offer::new(file, size, Vec::new()))
                    .collect(),
            );
        }
        self.flush_packs(false)
    }

    /// Has the packer do what is due. A file that has not joined a pack is worked on alone.
    fn flush_packs(&mut self, is_end: bool) -> Result<()> {
        let (Some(packer), run) = (&mut self.packer, self.run) else { return Ok(()) };
        let start = run.shared.clock().now();
        let (done, result) = packer.flush(is_end);
        self.working += run.shared.clock().since(start);
        let mut rest = Vec::new();
        for (file, size, joined) in done.into_iter().map(Offer::into_joined) {
            let Some(new) = joined else {
                rest.push(file);
                continue;
            };
            run.usage.lock().replace(&file.entry, &file.footprint, new.on_disk);
            run.meter.total.fetch_add(size, Relaxed);
            run.meter.done.fetch_add(size, Relaxed);
            let mut report = run.report.lock();
            (report.files, report.changed) = (report.files + 1, report.changed + 1);
            report.add_sizes(size, new.share);
        }
        result?;
        rest.retain(|file| self.worker.takes_unpacked(run, file));
        rest.into_iter().try_for_each(|file| self.queue(file))
    }

    fn queue(&mut self, file: Met<'a>) -> Result<()> {
        self.run.meter.total.fetch_add(file.len(), Relaxed);
        let (files, most) = match file.len() < LARGE_FILE {
            true => (&mut self.small, BATCH),
            false => (&mut self.large, 16 * BATCH),
        };
        files.push(file);
        if files.len() < most {
            return Ok(());
        }
        let files = take(files);
        self.work(files)
    }

    /// Works on `files`, and returns those that have met a full disk.
    fn attempt(&self, files: Vec<Met<'a>>) -> Vec<(Met<'a>, Error)> {
        let (run, worker, priority) = (self.run, self.worker, priority());
        let work = |file: &Met<'a>| {
            match run.past_freezes(|| run.go_on()).and_then(|()| worker.work(run, file)) {
                Ok(()) => run.report.lock().files += 1,
                Err(Error::Cancelled | Error::Frozen) if run.go_on().is_err() => {}
                Err(error) if error.is_disk_full() => return Some(error),
                Err(error) => worker.fail(run, file, error),
            }
            run.meter.done.fetch_add(file.len(), Relaxed);
            None
        };
        let errors = if run.asker.is_none() || worker.forecaster().is_some() {
            files.iter().map(work).collect()
        } else {
            let patience = run.shared.clock().real(PATIENCE);
            let pace = if run.writes { Pace::Syncing(patience) } else { Pace::Busy };
            map_files(&files, Met::len, pace, |file| at_priority(priority, || work(file)))
        };
        files.into_iter().zip(errors).filter_map(|(file, error)| Some((file, error?))).collect()
    }

    /// Files that are worked on side by side compete for the last blocks, and each that is done frees some. So
    /// those that have failed get another turn, smallest first, in rounds that double while all goes well.
    fn work(&mut self, files: Vec<Met<'a>>) -> Result<()> {
        let (run, clock) = (self.run, self.run.shared.clock());
        let (start, mut round) = (clock.now(), usize::from(files.len() > 1));
        let mut starved = self.attempt(files);
        starved.sort_by_key(|(file, _)| Reverse(file.len()));
        while round > 0 && !starved.is_empty() {
            let smallest = starved.drain(starved.len().saturating_sub(round)..);
            let smallest = Vec::from_iter(smallest.map(|(file, _)| file));
            let (tried, again) = (smallest.len(), self.attempt(smallest));
            round = if again.is_empty() { 2 * tried } else { tried / 2 };
            starved.extend(again);
        }
        for (file, error) in starved {
            run.meter.done.fetch_add(file.len(), Relaxed);
            self.worker.fail(run, &file, error);
        }
        self.working += clock.since(start);
        run.past_freezes(|| run.go_on())
    }

    /// Ends the work that needs the packs to itself. `whole_store` looks for the links that the subtree lacks.
    pub fn end_walk(&mut self, whole_store: Option<&Walker>) -> Result<()> {
        if let Some(walker) = whole_store {
            self.links.search(self.run, walker)?;
        }
        if let Some(packer) = &mut self.packer {
            self.links.take_offers().into_iter().for_each(|offer| packer.add(vec![offer]));
        }
        self.flush_packs(true)?;
        let small = take(&mut self.small);
        self.work(small)
    }

    /// Works on the files that have waited.
    pub fn finish(&mut self, enclosed: &[(u64, u64)]) -> Result<()> {
        self.run.report.lock().linked_outside = self.links.outside();
        take(&mut self.links).release(enclosed).into_iter().try_for_each(|it| self.queue(it))?;
        let mut files = take(&mut self.small);
        files.append(&mut self.large);
        self.work(files)
    }

    /// Removes the packs of format 1 that have lost all their members. The caller keeps other passes away.
    pub fn remove_old_packs(&mut self) -> Result<()> {
        let run = self.run;
        let mut parents = take(&mut *run.unpacked_in.lock());
        parents.extend(take(&mut self.with_old_packs).into_iter().map(|it| (it.node.id, it)));
        if !parents.is_empty() {
            run.janitor.syncer.sync_changes()?;
        }
        for parent in parents.into_values() {
            let path = run.shared.inodes.path_of(parent.node.id);
            let remove = || {
                let listing = run.walker.list(parent.clone(), true)?;
                let mut survey = Survey::begin(&run.walker, &listing)?;
                run.walker.each_name(&listing, |name| {
                    survey.add(&listing.dir, name);
                    run.go_on()
                })?;
                survey.remove_unused(run, &listing)
            };
            match run.past_freezes(remove) {
                Err(error @ (Error::Cancelled | Error::Frozen)) => return Err(error),
                Err(error) if !error.is_stale() => run.note_pack_failure(&path, &error),
                _ => {}
            }
        }
        run.shared.inodes.packs.close();
        Ok(())
    }
}
