//! Deciding whether the kernel may list a directory from its cache.
//!
//! The kernel notices the changes that it has asked for, but only at the start of a listing, and none
//! from outside. So each `opendir` compares the directory's ctime with its ctime when it was cached.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use hashlink::LruCache;
use rustix::fs::Stat;

use crate::fs::NodeId;
use crate::sys;

const REMEMBERED: usize = 1 << 17;
/// A second change within one tick of the store's clock would leave ctime as it is.
const TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(2);

/// What a new handle does with the kernel's copy of its directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ListingCache {
    Bypass,
    /// Make the first copy.
    Fill,
    /// Drop an outdated copy, and make another.
    Replace,
    Use,
}

struct Version {
    changed: u64,
    /// The outdated access time, if the copy was replaced so that a listing would update it. If it is still
    /// the same later, the store keeps no access times, and the copy need not be replaced again.
    outdated_atime: Option<SystemTime>,
    handles: u32,
}

pub(super) struct CachedListings {
    versions: LruCache<NodeId, Version>,
    /// The directories of the handles that use a copy.
    users: HashMap<u64, NodeId>,
}

impl CachedListings {
    pub fn new() -> Self {
        Self { versions: LruCache::new(REMEMBERED), users: HashMap::new() }
    }

    /// For a new `handle` of directory `id`, which has `stat` at `now`. With `relatime`, a listing
    /// has to move an outdated access time.
    pub fn open(
        &mut self,
        (id, handle): (NodeId, u64),
        stat: &Stat,
        relatime: bool,
        now: SystemTime,
    ) -> ListingCache {
        let changed = sys::ctime(stat);
        let tick = if stat.st_ctime_nsec == 0 { COARSE_TICK } else { TICK };
        if changed.abs_diff(sys::nanoseconds(now)) < tick.as_nanos() as u64 {
            return ListingCache::Bypass;
        }
        let outdated_atime =
            sys::atime(stat).filter(|_| relatime && sys::is_atime_outdated(stat, changed, now));
        let is_current = |old: &Version| {
            old.changed == changed
                && (outdated_atime.is_none() || outdated_atime == old.outdated_atime)
        };
        let cache = match self.versions.get_mut(&id) {
            Some(old) if is_current(old) => {
                old.handles += 1;
                ListingCache::Use
            }
            // An earlier handle could add what it has read to the new copy.
            Some(old) if old.handles > 0 => return ListingCache::Bypass,
            _ => match self.versions.insert(id, Version { changed, outdated_atime, handles: 1 }) {
                Some(_) => ListingCache::Replace,
                None => ListingCache::Fill,
            },
        };
        self.users.insert(handle, id);
        cache
    }

    pub fn release(&mut self, handle: u64) {
        if let Some(version) = self.users.remove(&handle).and_then(|id| self.versions.peek_mut(&id))
        {
            version.handles = version.handles.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ListingCache::{Bypass, Fill, Replace, Use};
    use super::*;

    const START: i64 = 1_000_000_000;

    fn directory(changed: i64, accessed: i64) -> Stat {
        let mut stat = rustix::fs::stat("/").unwrap();
        (stat.st_mtime, stat.st_ctime, stat.st_atime) =
            (START + changed, START + changed, START + accessed);
        (stat.st_mtime_nsec, stat.st_ctime_nsec, stat.st_atime_nsec) = (1, 1, 1);
        stat
    }

    fn list(cached: &mut CachedListings, stat: Stat, second: i64) -> ListingCache {
        let cache = cached.open((5, 0), &stat, true, sys::join_time(START + second, 1).unwrap());
        cached.release(0);
        cache
    }

    #[test]
    fn no_copy_is_made_in_the_tick_of_a_change_or_beside_a_handle_from_before_it() {
        let mut cached = CachedListings::new();
        assert_eq!(list(&mut cached, directory(0, 1), 0), Bypass);
        assert_eq!(list(&mut cached, directory(0, 1), 1), Fill);
        assert_eq!(cached.open((5, 7), &directory(0, 1), false, SystemTime::now()), Use);
        assert_eq!(list(&mut cached, directory(2, 3), 4), Bypass);
        cached.release(7);
        assert_eq!(list(&mut cached, directory(2, 3), 4), Replace);
        assert_eq!(list(&mut cached, directory(2, 3), 4), Use);
    }

    #[test]
    fn an_outdated_access_time_costs_one_listing_even_if_it_never_moves() {
        let mut cached = CachedListings::new();
        assert_eq!(list(&mut cached, directory(0, 1), 2), Fill);
        assert_eq!(list(&mut cached, directory(0, 1), 90_000), Replace);
        assert_eq!(list(&mut cached, directory(0, 1), 90_001), Use);
    }
}
