//! Looking after the pool: freeing the members that files have let go of.
//!
//! A member is freed on evidence only: the removal or the rewriting of its file, once a sweep has shown that no
//! copy of its stub is about. That a sweep does not find a member is none, since its stub may be in lost+found.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::state::Jobs;
use crate::console::count;
use crate::error::{Error, Result};
use crate::format::Address;
use crate::fs::PACK_AFTER;
use crate::fs::scheduler::{COLLECT_AFTER, Chore};
use crate::pack::GoOn;
use crate::parallel::{Priority, at_priority};
use crate::store::KEPT_SUFFIX;
use crate::sys;

/// Removals that go on put the work off for no longer than this.
const LONGEST_DELAY: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// What becomes of the members for which the store has no stub, and of whose release nothing is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Orphans {
    /// They are not looked for.
    Ignore,
    /// They stay, and are an error.
    Report,
    /// The damaged ones are freed, since they keep their packs from being healed.
    FreeDamaged,
    Free,
}

#[derive(Default)]
pub(super) struct Collector {
    has_swept: bool,
    /// The members that an inode may stand for even after their release. Only a sweep with no doubt frees them.
    copied: HashSet<Address>,
    /// Since when the work has been put off, and how many members had been released at the last look.
    put_off: Option<(Instant, usize)>,
    /// The owner of the top for which a sweep has last looked whether the packs can be given to them.
    offered_to: Option<u32>,
}

fn missing(members: usize) -> Error {
    Error::Unsafe(format!(
        "the store lacks {} whose bytes are packed. Move any that are in lost+found back into it, \
         or give them up with `pleatfs compact --prune`",
        count(members, "file")
    ))
}

impl Jobs {
    /// Frees and heals all that is due. The caller keeps freezes away, and the packer too unless it ignores orphans.
    pub(super) fn collect(&self, orphans: Orphans, go_on: GoOn) -> Result<()> {
        let (shared, pool) = (&self.shared, &self.shared.inodes.pool);
        if !pool.exists() || shared.mode().read_only {
            return Ok(());
        }
        let mut collector = self.collector.lock();
        let (mut gone, unsure) = pool.take_released();
        collector.copied.extend(unsure);
        let mut attempt = || {
            let mut late = Ok(());
            let top_owner = Some(sys::stat(shared.inodes.root())?.st_uid);
            let new_owner =
                top_owner.filter(|&it| sys::is_root() && pool.owner().is_ok_and(|own| own != it));
            // Only the store of a compressed directory is hidden, so that no stub is copied while it is in use.
            let is_known = shared.options.is_nested
                && collector.has_swept
                && !gone.iter().any(|address| collector.copied.contains(address));
            let is_whole = orphans != Orphans::Ignore
                || pool.needs_sweep()
                || (new_owner.is_some() && new_owner != collector.offered_to)
                || !(gone.is_empty() || is_known);
            if is_whole {
                let (census, recorded) = self.sweep(true, go_on)?;
                gone.retain(|&address| !census.has(address));
                let doubt = census.doubt();
                match doubt {
                    None => collector.copied.clear(),
                    Some(_) => gone.retain(|address| !collector.copied.contains(address)),
                }
                let is_spared = |it| {
                    census.has(it)
                        || gone.contains(&it)
                        || (orphans == Orphans::FreeDamaged && !pool.is_damaged(it))
                };
                let unseen = (orphans != Orphans::Ignore).then(|| pool.unseen(is_spared));
                let unseen = unseen.transpose()?.unwrap_or_default();
                late = match &doubt {
                    _ if unseen.is_empty() => recorded,
                    Some(doubt) => Err(Error::Unsafe(format!(
                        "bytes that no file seems to have are kept, since {doubt}"
                    ))),
                    None if orphans == Orphans::Report => Err(missing(unseen.len())),
                    None => {
                        gone.extend(unseen);
                        recorded
                    }
                };
                if let Some(owner) = new_owner.filter(|_| doubt.is_none())
                    && census.owners.iter().all(|&it| it == owner)
                {
                    pool.give_to(owner)?;
                }
                collector.copied.extend(census.copied);
                (collector.has_swept, collector.offered_to) = (true, new_owner);
            } else if pool.has_moves() {
                late = self.sweep(false, go_on).and_then(|(_, recorded)| recorded);
            }
            if !gone.is_empty() || pool.is_untidy() {
                // The evidence has to be on the disk before the bytes go.
                self.janitor.syncer.sync_changes()?;
                pool.collect(&mut gone, go_on)?;
            }
            late
        };
        let result = attempt();
        pool.put_back(gone);
        pool.trim_released();
        result
    }

    /// Sets apart the packs among `faulty` whose tables are lost, if no stub names them any more. A read error
    /// that passes thus costs nothing. The caller keeps freezes and the packer away.
    pub(super) fn set_apart_lost(&self, faulty: &[u32], go_on: GoOn) -> Result<()> {
        let pool = &self.shared.inodes.pool;
        let lost = Vec::from_iter(faulty.iter().copied().filter(|&id| pool.is_lost(id)));
        if lost.is_empty() {
            return Ok(());
        }
        let (census, _) = self.sweep(true, go_on)?;
        let mut unused = lost.into_iter().filter(|&id| !census.has_pack(id));
        match census.doubt() {
            None => unused.try_for_each(|id| pool.set_apart(id, KEPT_SUFFIX)),
            Some(doubt) => Err(Error::Unsafe(format!("a lost pack is kept, since {doubt}"))),
        }
    }

    /// Like [`Self::collect`], where nobody waits for the result. Returns whether to try again.
    fn collect_quietly(&self, go_on: GoOn) -> bool {
        let Err(error) = self.collect(Orphans::Ignore, go_on) else { return false };
        let is_passing = matches!(error, Error::Cancelled | Error::Frozen | Error::Busy(_))
            || error.is_disk_full();
        let level = if is_passing { log::Level::Info } else { log::Level::Warn };
        log::log!(level, "the packs stay as they are for now: {error}");
        is_passing
    }

    pub(in crate::fs) fn collect_when_idle(&self) {
        let (shared, now) = (&self.shared, self.shared.clock().now());
        let released = shared.inodes.pool.released_count();
        let mut collector = self.collector.lock();
        let (since, before) = collector.put_off.take().unwrap_or((now, 0));
        if (released > before && now < since + LONGEST_DELAY)
            || shared.is_uncompressing.load(Relaxed)
        {
            collector.put_off = Some((since, released));
            return shared.scheduler.schedule(Chore::Collect, COLLECT_AFTER);
        }
        drop(collector);
        let run = self.begin(None, true, Arc::new(|_| Ok(())));
        let collect = |_pass| at_priority(Priority::Idle, || self.collect_quietly(&|| run.go_on()));
        if shared.freeze.enter().map_or(true, collect) {
            shared.scheduler.schedule(Chore::Collect, RETRY_AFTER);
        }
    }

    /// For a freeze, once nothing else changes the store: a copy is to have no bytes of removed files.
    pub(in crate::fs) fn collect_for_freeze(&self) -> Result<()> {
        match self.collect(Orphans::Ignore, &|| Ok(())) {
            Err(error) if self.shared.inodes.pool.released_count() > 0 => {
                Err(Error::Unsafe(format!("its packs still have bytes of removed files: {error}")))
            }
            _ => Ok(()),
        }
    }

    /// Makes the pool's directory for a mount that packs. Made later, it would move the ctime of the top.
    /// If this fails, so does packing, and says why.
    pub fn make_pool(&self) {
        let (options, pool) = (&self.shared.options, &self.shared.inodes.pool);
        if options.pack_after.is_some()
            && !options.mode.read_only
            && pool.owner().is_ok_and(sys::has_rights_of)
        {
            _ = pool.create();
        }
    }

    /// Gets the pool ready for a mount.
    pub fn open_pool(&self) -> Result<()> {
        let (options, pool) = (&self.shared.options, &self.shared.inodes.pool);
        if let Err(error) = pool.has_packs() {
            let reason =
                format!("its packs cannot be read, so it takes root or their owner: {error}");
            return Err(Error::Denied(reason));
        }
        if options.mode.read_only {
            return Ok(());
        }
        // The top of a new compressed directory has only now got its owner.
        if pool.exists() && !pool.has_packs()? {
            _ = pool.give_to(sys::stat(self.shared.inodes.root())?.st_uid);
        }
        if pool.lacks_marks() {
            _ = self.sweep(true, &|| Ok(()))?;
        }
        if pool.exists() {
            pool.keep_spare();
            self.shared.scheduler.schedule(Chore::Collect, COLLECT_AFTER);
            self.shared.scheduler.schedule(Chore::Scrub, options.pack_after.unwrap_or(PACK_AFTER));
        }
        Ok(())
    }

    /// At an unmount: the next mount would not know which members have been released.
    pub(in crate::fs) fn close_pool(&self) {
        let pool = &self.shared.inodes.pool;
        pool.end_departures();
        if !self.shared.mode().read_only {
            self.collect_quietly(&|| Ok(()));
            self.remove_empty_pool();
        }
    }

    /// One that files may be packed into stays, since making it moves the times of the top.
    pub(super) fn remove_empty_pool(&self) {
        let pool = &self.shared.inodes.pool;
        if self.shared.options.revisit_after().is_none()
            && pool.exists()
            && pool.has_packs().is_ok_and(|has| !has)
        {
            let _packs = self.hold_off();
            _ = pool.remove_if_empty();
        }
    }
}
