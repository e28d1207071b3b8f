//! Adding up what a store holds and takes, for `pleatfs status`, which never waits for that.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::Jobs;
use super::walk::{Entry, Walker};
use crate::error::{Error, Result};
use crate::file::{BackingFile, Holder};
use crate::format::PAGE;
use crate::fs::ROOT;
use crate::fs::scheduler::Chore;
use crate::store::UNDER_WAY;
use crate::sys;

const NOTE: &str = "user.pleatfs.tally";
/// A count that takes less than this is made for each request, and is not kept for the next mount.
const QUICK: Duration = Duration::from_millis(250);
/// Otherwise it is good for this many times as long as it took.
const GOOD_FOR: u32 = 50;
/// A file of this size is opened, to see how much of it is holes.
const MAY_BE_SPARSE: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    /// Regular files, with hard links counted once.
    pub files: u64,
    pub logical_size: u64,
    /// The disk space of the whole store.
    pub disk_after: u64,
    /// The logical bytes that take no space, since equal ones are stored.
    pub shared: u64,
    /// The logical bytes that are in packs.
    pub with_parity: u64,
    /// How much more of the disk the files would take if they were plain.
    growth: u64,
    /// In seconds of the epoch.
    pub counted_at: u64,
    took: Duration,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tallied {
    pub last: Option<Tally>,
    pub is_counting: bool,
}

impl Tally {
    /// About how much free space `uncompress` takes. The packs go last.
    pub fn needed_to_uncompress(&self) -> u64 {
        self.growth.saturating_add(self.growth.min(UNDER_WAY))
    }

    fn is_good(&self) -> bool {
        let age = Duration::from_secs(sys::second_now().abs_diff(self.counted_at));
        self.took >= QUICK && age / GOOD_FOR < self.took
    }
}

impl Jobs {
    /// With `refreshes`, this begins a count unless the last one is still good.
    pub(in crate::fs) fn tallied(&self, refreshes: bool) -> Tallied {
        let (shared, mut state) = (&self.shared, self.tallied.lock());
        state.last = state.last.or_else(|| shared.inodes.pool.recall(NOTE));
        if refreshes && !state.is_counting && !state.last.is_some_and(|last| last.is_good()) {
            state.is_counting = self.check_not_quiesced().is_ok();
            shared.scheduler.schedule(Chore::Count, Duration::ZERO);
        }
        *state
    }

    pub(in crate::fs) fn count(&self) {
        let (shared, counted) = (&self.shared, self.add_up().ok());
        let mut state = self.tallied.lock();
        let was_kept = state.last.is_some_and(|last| last.took >= QUICK);
        *state = Tallied { last: counted.or(state.last), is_counting: false };
        drop(state);
        if let Some(tally) = counted.filter(|tally| was_kept || tally.took >= QUICK)
            && !shared.mode().read_only
        {
            _ = shared.freeze.enter().map(|_pass| shared.inodes.pool.leave_note(NOTE, &tally));
        }
    }

    fn add_file(&self, walker: &Walker, entry: &Entry, tally: &mut Tally) -> Result<()> {
        let node = walker.look_up(entry.parent.node.id, &entry.name)?;
        let data_len =
            || self.files.get(node.id)?.inspect_for_maintenance().scan(BackingFile::data_len);
        let data = if node.size < MAY_BE_SPARSE { Ok(node.size) } else { data_len() };
        let plain = data.unwrap_or(node.size).next_multiple_of(PAGE as u64);
        // A plain file stays as it is, with its holes.
        if node.size != entry.stat.st_size as u64 || entry.stat.st_blocks == 0 {
            let growth = plain.saturating_sub(entry.stat.st_blocks as u64 * 512);
            tally.growth = tally.growth.saturating_add(growth);
        }
        tally.files += 1;
        tally.logical_size = tally.logical_size.saturating_add(node.size);
        Ok(())
    }

    /// What cannot be read is left out.
    fn add_up(&self) -> Result<Tally> {
        let (shared, pool) = (&self.shared, &self.shared.inodes.pool);
        let (start, go_on) = (shared.clock().now(), || self.check_not_quiesced());
        let mut walker = Walker::new(shared, &self.names);
        walker.lifts_modes = false;
        let (mut tally, mut linked) = (Tally::default(), HashSet::new());
        walker.walk(walker.top(ROOT)?, |listing| {
            let (Ok(listing), mut below) = (listing, Vec::new()) else { return Ok(Vec::new()) };
            tally.disk_after += listing.stat.st_blocks as u64 * 512;
            let listed = walker.each_name(&listing, |name| {
                match go_on().map(|()| walker.entry(&listing.parent, &listing.dir, name))? {
                    Ok(entry) if walker.stops_at(&entry) => {}
                    Ok(entry) if entry.kind().is_dir() => {
                        below.extend((!entry.is_reserved).then_some(entry))
                    }
                    Ok(entry @ Entry { stat, .. })
                        if stat.st_nlink < 2 || linked.insert((stat.st_dev, stat.st_ino)) =>
                    {
                        tally.disk_after += stat.st_blocks as u64 * 512;
                        if entry.kind().is_file() && !entry.is_reserved {
                            _ = self.add_file(&walker, &entry, &mut tally);
                        }
                    }
                    _ => {}
                }
                Ok(())
            });
            if let Err(Error::Cancelled) = listed { Err(Error::Cancelled) } else { Ok(below) }
        })?;
        let holdings = pool.holdings(&go_on)?;
        Ok(Tally {
            disk_after: tally.disk_after + pool.on_disk(),
            // The packs may still have the bytes of removed files.
            shared: holdings.shared.min(tally.logical_size),
            with_parity: holdings.members.min(tally.logical_size),
            counted_at: sys::second_now(),
            took: shared.clock().since(start),
            ..tally
        })
    }
}
