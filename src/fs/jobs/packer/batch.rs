//! Gathering the planned packs of several directories, and carrying them out together.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::plan::{Unit, next_with_members, plan};
use super::step::{Joined, PackDir, Steps};
use super::survey::Item;
use super::{Reclaim, Survey};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::fs::NodeId;
use crate::fs::jobs::forecast::Forecaster;
use crate::fs::jobs::run::{Met, Run};
use crate::fs::jobs::walk::Listing;
use crate::layout::COLD_CODEC;
use crate::sys;
use crate::sys::FilesystemKind;

/// How many files, or logical bytes, share the three syncs of one commit.
const BATCH: (usize, u64) = (4096, 64 << 20);
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(in crate::fs::jobs) struct Packing {
    pub reclaim: Reclaim,
    /// It goes before a directory's rule.
    pub codec: Option<Codec>,
    /// It comes after a directory's rule, and before the mount's.
    pub default_codec: Option<Codec>,
}

type Planned<'a> = (Arc<PackDir<'a>>, Unit);

pub(in crate::fs::jobs) struct Packer<'r, 'a> {
    steps: Steps<'r, 'a>,
    packing: Packing,
    planned: Vec<Planned<'a>>,
    /// The files and the logical bytes of those.
    load: (usize, u64),
    /// The directories that have been visited since the last flush.
    seen: HashSet<NodeId>,
    forecaster: Option<&'r Forecaster>,
}

impl<'r, 'a> Packer<'r, 'a> {
    /// With a `forecaster` it changes nothing.
    pub fn new(run: &'r Run<'a>, packing: Packing, forecaster: Option<&'r Forecaster>) -> Self {
        let (joined, planned, load, seen) = Default::default();
        Self { steps: Steps { run, joined }, packing, planned, load, seen, forecaster }
    }

    /// Call before each survey. A second one of a directory must not plan the same files again.
    pub fn visit(&mut self, listing: &Listing) -> Result<()> {
        if self.seen.insert(listing.parent.node.id) { Ok(()) } else { self.carry_out() }
    }

    /// Plans packs for the `loose` files, each with its logical size. At the directory's end, its old
    /// packs are planned too.
    pub fn plan<'f>(
        &mut self,
        listing: &Listing<'a>,
        survey: &mut Survey,
        loose: impl Iterator<Item = (&'f Met<'f>, u64)>,
        is_end: bool,
    ) -> Result<()> {
        let (run, dir) = (self.steps.run, &listing.dir);
        let loose = Vec::from_iter(loose.map(|(file, size)| Item::loose(file, size)));
        let has_work = !(loose.is_empty() && survey.packs.is_empty());
        if !has_work
            || !sys::has_rights_of(listing.stat.st_uid)
            || !sys::protecting_flags(&**dir).is_empty()
        {
            return Ok(());
        }
        let path = || run.shared.inodes.path_of(listing.parent.node.id);
        let (reclaim, none) = (self.packing.reclaim, BTreeMap::new());
        let mut packs = if is_end && self.forecaster.is_none() { &survey.packs } else { &none };
        let sizes = packs.values().map(|pack| pack.live).chain(loose.iter().map(|file| file.size));
        survey.size += sizes.sum::<u64>();
        if let Some((name, why)) = &survey.doubt {
            if !plan(packs, Vec::new(), reclaim).is_empty() {
                self.steps.note_failure(&path().join(name), &Error::Unsafe(why.clone()));
            }
            packs = &none;
        }
        let mut units = plan(packs, loose, reclaim);
        if !units.is_empty() && !FilesystemKind::of(&**dir)?.honours_syncfs() {
            let reason = "packs need a local filesystem that honours syncfs";
            self.steps.note_failure(&path(), &Error::Unsafe(reason.into()));
            return Ok(());
        }
        let Packing { codec, default_codec, .. } = self.packing;
        let codec = codec.or(listing.parent.inherited.rule.codec).or(default_codec);
        let pack_dir = Arc::new(PackDir {
            parent: listing.parent.clone(),
            branch: listing.branch(),
            codec: codec.or(run.shared.options.defaults.codec).unwrap_or(COLD_CODEC),
            generation: survey.generation,
            size: survey.size,
        });
        while !units.is_empty() {
            for unit in next_with_members((&run.walker, listing, survey), &mut units)? {
                if self.is_due() {
                    self.carry_out()?;
                }
                self.load = (self.load.0 + unit.files.len().max(1), self.load.1 + unit.size);
                self.planned.push((pack_dir.clone(), unit));
                self.seen.insert(pack_dir.id());
            }
        }
        Ok(())
    }

    pub fn is_due(&self) -> bool {
        self.load.0 >= BATCH.0 || self.load.1 >= BATCH.1
    }

    /// Carries out all that is planned. Returns the files that have joined a pack since the last call.
    pub fn flush(&mut self) -> (HashMap<(u64, u64), Joined>, Result<()>) {
        let result = self.carry_out();
        (take(self.steps.joined.get_mut()), result)
    }

    /// Units that meet a full disk are retried once the others have freed space.
    fn carry_out(&mut self) -> Result<()> {
        let (steps, run, mut units) = (&self.steps, self.steps.run, take(&mut self.planned));
        (self.load, self.seen) = Default::default();
        if let Some(forecaster) = self.forecaster {
            return units.iter().try_for_each(|(dir, unit)| steps.foresee(forecaster, dir, unit));
        }
        while !units.is_empty() {
            let build = |(dir, unit): &Planned<'a>| run.past_freezes(|| steps.build(dir, unit));
            let results = steps.side_by_side(&units, build);
            let has_built = results.iter().any(|result| matches!(result, Ok(Some(_))));
            let (mut batch, mut again, mut stop) = (Vec::new(), Vec::new(), Ok(()));
            for (result, (pack_dir, unit)) in results.into_iter().zip(units) {
                match result {
                    Ok(built) => batch.extend(built),
                    Err(error @ (Error::Cancelled | Error::Frozen)) => stop = Err(error),
                    Err(error) if error.is_disk_full() && has_built => again.push((pack_dir, unit)),
                    Err(error) if error.is_stale() || error.is(Errno::NOENT) => {}
                    Err(error) => {
                        steps.note_failure(&run.shared.inodes.path_of(pack_dir.id()), &error);
                        if error.is_disk_full() {
                            run.shared.pack_queue.add(pack_dir.id(), RETRY_AFTER, |_| {});
                        }
                    }
                }
            }
            // Even after a cancellation, commit the packs that are built, since they take space already.
            let _pass = run.past_freezes(|| run.shared.freeze.enter())?;
            steps.commit(&batch).and(stop)?;
            units = again;
        }
        Ok(())
    }
}
