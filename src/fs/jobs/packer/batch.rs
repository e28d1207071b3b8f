//! Gathering the files that are to be packed, and putting those together that can share a pack.

use std::collections::HashMap;
use std::mem::take;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::sample::Duplicates;
use crate::budget;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::MAX_MEMBER;
use crate::fs::files::PATIENCE;
use crate::fs::jobs::forecast::Forecaster;
use crate::fs::jobs::run::{Met, Run};
use crate::layout::COLD_CODEC;
use crate::pack::Hash;
use crate::parallel::{Priority, at_priority, priority};
use crate::storage::map_sharing_syncs;
use crate::store::likeness;

/// How many files, or logical bytes, share the three syncs of one commit.
const BATCH: (usize, u64) = (4096, 64 << 20);
/// How many files wait for the end of the walk, at most.
const MOST_WAITING: usize = 1 << 15;
/// A store's first pack takes some blocks whatever it holds, so fewer files than fill these stay as they are.
const WORTH_A_POOL: u64 = 48 << 10;
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub(in crate::fs::jobs) struct Packing {
    /// It goes before a directory's rule.
    pub codec: Option<Codec>,
    /// It comes after a directory's rule, and before the mount's.
    pub default_codec: Option<Codec>,
}

/// A file that may be packed.
pub(in crate::fs::jobs) struct Offer<'a> {
    pub file: Met<'a>,
    pub size: u64,
    /// All its paths, if it has several.
    pub paths: Vec<PathBuf>,
    /// It is packed even if it does not shrink.
    pub is_wanted: bool,
    pub outcome: Outcome,
}

#[derive(Default)]
pub(in crate::fs::jobs) enum Outcome {
    #[default]
    Left,
    /// It does not shrink, and this is the hash of its first piece.
    Incompressible(Hash),
    Joined(Joined),
}

pub(in crate::fs::jobs) struct Joined {
    /// Its part of the packs' disk space.
    pub share: u64,
    /// The disk space of its stub.
    pub on_disk: u64,
}

impl<'a> Offer<'a> {
    pub fn new(file: Met<'a>, size: u64, paths: Vec<PathBuf>) -> Self {
        // It is in a pack of format 1, which cannot go before it has.
        let is_wanted = file.marker.is_some_and(|marker| marker.names_a_member());
        Self { file, size, paths, is_wanted, outcome: Outcome::Left }
    }

    pub fn owner(&self) -> u32 {
        self.file.entry.stat.st_uid
    }

    pub fn into_joined(self) -> (Met<'a>, u64, Option<Joined>) {
        (self.file, self.size, if let Outcome::Joined(it) = self.outcome { Some(it) } else { None })
    }
}

pub(in crate::fs::jobs) struct Packer<'r, 'a> {
    pub(super) run: &'r Run<'a>,
    packing: Packing,
    small: Vec<Offer<'a>>,
    small_size: u64,
    /// They wait for the end of the walk, and so have the space that the small ones have freed.
    large: Vec<Offer<'a>>,
    /// They wait too, and are packed if another has turned up that begins in the same way.
    incompressible: Vec<Offer<'a>>,
    /// With one, nothing is changed.
    forecaster: Option<&'r Forecaster>,
    duplicates: Duplicates,
}

impl<'r, 'a> Packer<'r, 'a> {
    pub fn new(run: &'r Run<'a>, packing: Packing, forecaster: Option<&'r Forecaster>) -> Self {
        let (small, small_size, large, incompressible, duplicates) = Default::default();
        Self { run, packing, small, small_size, large, incompressible, forecaster, duplicates }
    }

    /// Takes files of one directory. Like ones are to share a chunk.
    pub fn add(&mut self, mut offers: Vec<Offer<'a>>) {
        offers.sort_by(|a, b| likeness(&a.file.entry.name).cmp(&likeness(&b.file.entry.name)));
        for offer in offers {
            if offer.size > MAX_MEMBER {
                self.large.push(offer);
            } else {
                self.small_size += offer.size;
                self.small.push(offer);
            }
        }
    }

    /// Packs what is due, or at the walk's end all. Returns the files that it is done with.
    pub fn flush(&mut self, is_end: bool) -> (Vec<Offer<'a>>, Result<()>) {
        let (mut done, mut result) = (Vec::new(), Ok(()));
        let is_crowded = self.large.len() + self.incompressible.len() >= MOST_WAITING;
        if is_end || self.small.len() >= BATCH.0 || self.small_size >= BATCH.1 {
            self.small_size = 0;
            let small = take(&mut self.small);
            result = self.pack(small, &mut done);
        }
        if is_end || is_crowded {
            let large = take(&mut self.large);
            result = result.and_then(|()| self.pack(large, &mut done));
            let (equal, lone) = self.take_equal();
            done.extend(lone);
            result = result.and_then(|()| self.pack(equal, &mut done));
        }
        (done, result)
    }

    /// Splits the files that do not shrink into those that may have a duplicate, and the rest.
    fn take_equal(&mut self) -> (Vec<Offer<'a>>, Vec<Offer<'a>>) {
        let hash = |offer: &Offer| match offer.outcome {
            Outcome::Incompressible(hash) => hash,
            _ => Hash::default(),
        };
        let (mut counts, pool) = (HashMap::<_, u32>::new(), &self.run.shared.inodes.pool);
        self.incompressible
            .iter()
            .for_each(|it| *counts.entry((hash(it), it.size)).or_default() += 1);
        for offer in &mut self.incompressible {
            offer.is_wanted = counts[&(hash(offer), offer.size)] > 1 || pool.may_have(hash(offer));
        }
        take(&mut self.incompressible).into_iter().partition(|offer| offer.is_wanted)
    }

    fn codec(&self, offer: &Offer) -> Codec {
        let Packing { codec, default_codec } = self.packing;
        let codec = codec.or(offer.file.entry.parent.inherited.rule.codec).or(default_codec);
        codec.or(self.run.shared.options.defaults.codec).unwrap_or(COLD_CODEC)
    }

    fn pack(&mut self, offers: Vec<Offer<'a>>, done: &mut Vec<Offer<'a>>) -> Result<()> {
        let mut groups = Vec::<(_, Vec<_>)>::new();
        for offer in offers {
            let kind = (offer.owner(), self.codec(&offer));
            match groups.iter_mut().rfind(|group| group.0 == kind) {
                Some(group) => group.1.push(offer),
                None => groups.push((kind, vec![offer])),
            }
        }
        for ((_, codec), mut offers) in groups {
            let mut rest = &mut offers[..];
            while !rest.is_empty() {
                let count = fitting(rest, BATCH.1).min(BATCH.0);
                let (batch, later) = rest.split_at_mut(count);
                match self.forecaster {
                    Some(forecaster) => self.foresee(forecaster, codec, batch)?,
                    None => self.pack_batch(codec, batch)?,
                }
                rest = later;
            }
            let waits =
                |it: &Offer| matches!(it.outcome, Outcome::Incompressible(_)) && !it.is_wanted;
            let (waiting, others): (Vec<_>, Vec<_>) = offers.into_iter().partition(waits);
            self.incompressible.extend(waiting);
            done.extend(others);
        }
        Ok(())
    }

    pub(super) fn is_worth_it(&self, batch: &[Offer], has_packs: bool) -> bool {
        has_packs
            || batch.iter().any(|offer| offer.is_wanted)
            || batch.iter().map(|offer| offer.file.footprint.bytes).sum::<u64>() >= WORTH_A_POOL
    }

    pub(super) fn duplicates(&mut self) -> &mut Duplicates {
        &mut self.duplicates
    }

    /// A batch that meets a full disk is tried in halves, each of which frees space for the next.
    fn pack_batch(&self, codec: Codec, batch: &mut [Offer<'a>]) -> Result<()> {
        let run = self.run;
        let packed = run.past_freezes(|| {
            let _pass = run.shared.freeze.enter()?;
            self.build(codec, batch).and_then(|built| self.commit(batch, built))
        });
        match packed {
            Err(error @ (Error::Cancelled | Error::Frozen)) => return Err(error),
            Err(error) if error.is_disk_full() && batch.len() >= 64 => {
                let (first, second) = batch.split_at_mut(batch.len() / 2);
                self.pack_batch(codec, first)?;
                if first.iter().any(|offer| matches!(offer.outcome, Outcome::Joined(_))) {
                    self.pack_batch(codec, second)?;
                }
            }
            Err(error) => {
                self.note_failure(&run.path(&batch[0].file.entry), &error);
                for offer in batch.iter().filter(|_| error.is_disk_full()) {
                    run.shared
                        .pack_queue
                        .add_if_sooner(offer.file.entry.parent.node.id, RETRY_AFTER);
                }
            }
            Ok(()) => {}
        }
        Ok(())
    }

    pub(super) fn note_failure(&self, path: &Path, error: &Error) {
        let level = if error.is_unreadable() { log::Level::Warn } else { log::Level::Info };
        log::log!(level, "cannot pack {path:?}: {error}");
        self.run.note_pack_failure(path, error);
    }

    pub(super) fn side_by_side<T: Sync, U: Send>(
        &self,
        items: &[T],
        map: impl Fn(&T) -> U + Sync,
    ) -> Vec<U> {
        let priority = priority();
        let threads = if priority == Priority::Idle { 1 } else { budget::cores() };
        let parts = Vec::from_iter(items.chunks(items.len().div_ceil(8 * threads).max(1)));
        let mapped =
            map_sharing_syncs(&parts, threads, self.run.shared.clock().real(PATIENCE), |part| {
                at_priority(priority, || part.iter().map(&map).collect::<Vec<_>>())
            });
        mapped.into_iter().flatten().collect()
    }
}

/// How many of the first `offers` have no more than `size` bytes together, but at least one.
pub(super) fn fitting(offers: &[Offer], size: u64) -> usize {
    let sums = offers.iter().scan(0, |sum, offer| {
        *sum += offer.size;
        Some(*sum)
    });
    sums.take_while(|&sum| sum <= size).count().max(1)
}
