//! Walking directories, and building and committing their packs in batches.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::build::{Built, PackDir};
use super::plan::{Unit, plan};
use super::run::{Looked, Run};
use super::survey::{MOST_ENTRIES, Survey};
use crate::error::{Error, Result};
use crate::fs::{NodeId, ROOT};
use crate::layout::COLD_CODEC;
use crate::store::{is_locked_for_writing, parse_codec};
use crate::sys::{self, Dir, FilesystemKind};

/// How many files, or logical bytes, share the three syncs of one commit.
const BATCH: (usize, u64) = (4096, 64 << 20);
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Batch<'a> {
    units: Vec<(Arc<PackDir<'a>>, Unit)>,
    files: usize,
    size: u64,
}

impl<'a> Run<'a> {
    /// Packs each directory of `tops`, recursively if it is paired with `true`.
    pub(super) fn visit_all(&self, tops: &[(NodeId, bool)], progress: &dyn Fn(u64)) -> Result<()> {
        let look_up = |id| match id {
            ROOT => Some(Looked { names: self.names, id, is_regular: false, size: 0 }),
            _ => self.names.look_up_again(id).ok().map(|found| self.looked(found)),
        };
        let mut pending: Vec<_> = tops
            .iter()
            .filter_map(|&(id, is_recursive)| Some((look_up(id)?, is_recursive)))
            .collect();
        let (mut batch, mut seen) = (Batch::default(), HashSet::new());
        while let Some((node, is_recursive)) = pending.pop() {
            // Finish the batch first: a second survey of a directory would take its new packs for empty.
            if !seen.insert(node.id) {
                self.carry_out(std::mem::take(&mut batch).units)?;
            }
            let (id, mut below, mut stop) = (node.id, Vec::new(), None);
            let mut add = |pack_dir: &Arc<PackDir<'a>>, unit: Unit| {
                (batch.files, batch.size) =
                    (batch.files + unit.files.len().max(1), batch.size + unit.size);
                batch.units.push((pack_dir.clone(), unit));
                if batch.files >= BATCH.0 || batch.size >= BATCH.1 {
                    let Batch { units, size, .. } = std::mem::take(&mut batch);
                    stop = self.carry_out(units).err();
                    progress(size);
                    seen = [id].into();
                }
                if stop.is_some() { Err(Error::Cancelled) } else { Ok(()) }
            };
            match self.visit(node, is_recursive.then_some(&mut below), &mut add) {
                Err(error @ (Error::Cancelled | Error::Frozen)) => {
                    return Err(stop.unwrap_or(error));
                }
                Err(error) if !error.is_stale() && !error.is(Errno::NOENT) => {
                    self.note_failure(&self.shared.inodes.path_of(id), &error)
                }
                _ => {}
            }
            pending.extend(below.into_iter().map(|node| (node, true)));
        }
        self.carry_out(batch.units)
    }

    /// Gives `add` what there is to do in one directory.
    fn visit(
        &self,
        node: Looked<'a>,
        below: Option<&mut Vec<Looked<'a>>>,
        add: &mut dyn FnMut(&Arc<PackDir<'a>>, Unit) -> Result<()>,
    ) -> Result<()> {
        let (shared, id, node) = (self.shared, node.id, Arc::new(node));
        let (dir, start) = (shared.inodes.steady().dir(id)?, shared.clock().now());
        let stat = sys::stat(&*dir)?;
        // A directory that is locked for writing is another store, which somebody else has mounted.
        if stat.st_nlink == 0 || (id != ROOT && dir.readable().is_ok_and(is_locked_for_writing)) {
            return Ok(());
        }
        let is_ours = sys::has_rights_of(stat.st_uid) && sys::protecting_flags(&*dir).is_empty();
        let inherited = shared.rules.inherited_in(id, None);
        let adds_after = (is_ours && self.packing.adds && inherited.allow_cooling())
            .then_some(self.packing.unchanged_for);
        let chosen = parse_codec(self.packing.codec.as_deref())?.or(inherited.rule.codec);
        let codec = chosen.or(shared.options.policy.codec).unwrap_or(COLD_CODEC);
        let mut survey = Survey::begin(self, &dir)?;
        let generation = survey.generation;
        let (mut size, mut working) = (0, Duration::ZERO);
        let mut add_all = |units: Vec<Unit>, size| {
            if !units.is_empty() && !FilesystemKind::of(&*dir)?.honours_syncfs() {
                return Err(Error::Unsafe(
                    "packs need a local filesystem that honours syncfs".into(),
                ));
            }
            let pack_dir = Arc::new(PackDir { node: node.clone(), codec, generation, size });
            units.into_iter().try_for_each(|unit| add(&pack_dir, unit))
        };
        if !survey.packs.is_empty() || adds_after.is_some() || below.is_some() {
            survey.add_files(self, (id, &dir), adds_after, |loose| {
                let start = shared.clock().now();
                size += loose.iter().map(|it| it.size).sum::<u64>();
                let added = add_all(plan(&BTreeMap::new(), loose, false), size);
                working += shared.clock().since(start);
                added
            })?;
        }
        *self.surveying.lock() += shared.clock().since(start).saturating_sub(working);
        if let Some(below) = below {
            let found = survey.directories.iter().filter_map(|name| self.look_up(id, name).ok());
            below.extend(found.filter(|it| !it.is_regular));
        }
        if !is_ours {
            return Ok(());
        }
        if let Some(delay) = survey.due_in {
            shared.pack_queue.add(id, delay, |_| {});
        }
        let loose = std::mem::take(&mut survey.loose);
        size += survey
            .packs
            .values()
            .map(|it| it.live)
            .chain(loose.iter().map(|it| it.size))
            .sum::<u64>();
        if let Some((name, error)) = &survey.doubt {
            if !plan(&survey.packs, Vec::new(), self.packing.is_thorough).is_empty() {
                self.note_failure(&shared.inodes.path_of(id).join(name), error);
            }
            survey.packs.clear();
        }
        let mut units = plan(&survey.packs, loose, self.packing.is_thorough);
        while !units.is_empty() {
            add_all(self.next_with_members(&survey, &dir, &mut units)?, size)?;
        }
        Ok(())
    }

    /// Takes as many of `units` as fit in memory, and adds the members of the packs that they replace.
    fn next_with_members(
        &self,
        survey: &Survey,
        dir: &Arc<Dir>,
        units: &mut Vec<Unit>,
    ) -> Result<Vec<Unit>> {
        let mut members = 0;
        let fitting = units.iter().take_while(|unit| {
            members += unit.members;
            members - unit.members < MOST_ENTRIES
        });
        let mut taken: Vec<_> = units.drain(..fitting.count()).collect();
        let numbered = taken.iter().enumerate().filter(|(_, unit)| unit.members > 0);
        let by_pack: BTreeMap<u64, usize> = numbered
            .flat_map(|(at, unit)| unit.replaces.iter().map(move |it| (it.0, at)))
            .collect();
        if !by_pack.is_empty() {
            survey.each_member(self, dir, |pack, entry| {
                if let Some(&at) = by_pack.get(&pack) {
                    taken[at].files.push(entry);
                }
            })?;
        }
        Ok(taken)
    }

    /// Builds and commits `units`. Those that hit a full disk are retried once the others have freed space.
    fn carry_out(&self, mut units: Vec<(Arc<PackDir<'a>>, Unit)>) -> Result<()> {
        while !units.is_empty() {
            let results = self.side_by_side(&units, |(pack_dir, unit)| self.build(pack_dir, unit));
            let has_built = results.iter().any(|result| matches!(result, Ok(Some(_))));
            let (mut batch, mut again, mut stop) = (Vec::<Built>::new(), Vec::new(), Ok(()));
            for (result, (pack_dir, unit)) in results.into_iter().zip(units) {
                match result {
                    Ok(built) => batch.extend(built),
                    Err(error @ (Error::Cancelled | Error::Frozen)) => stop = Err(error),
                    Err(error) if error.is_disk_full() && has_built => again.push((pack_dir, unit)),
                    Err(error) if error.is_stale() || error.is(Errno::NOENT) => {}
                    Err(error) => {
                        self.note_failure(&self.shared.inodes.path_of(pack_dir.node.id), &error);
                        if error.is_disk_full() {
                            self.shared.pack_queue.add(pack_dir.node.id, RETRY_AFTER, |_| {});
                        }
                    }
                }
            }
            // Even after a cancellation, commit the packs that are built, since they take space already.
            self.commit(&batch).and(stop)?;
            units = again;
        }
        Ok(())
    }
}
