//! Which files the classifier has judged as they are now.
//!
//! The store's mark holds a time before which every change has been judged. So a verdict outlasts the mount
//! and ends with the file's next change, and no file is touched to record it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::fs::Stat;

use super::job::Criteria;
use crate::format::Checksum;
use crate::fs::{Options, Shared};
use crate::store::StoreMark;
use crate::sys;

const REMEMBERED: usize = 1 << 15;
/// A file's times come from a clock that may be this far behind.
const TICK: Duration = Duration::from_millis(20);

/// Device, inode number and ctime, which identify a file for as long as it is unchanged.
pub(super) type Version = (u64, u64, u64);

pub(super) fn version_of(stat: &Stat) -> Version {
    (stat.st_dev, stat.st_ino, sys::ctime(stat))
}

fn now() -> u64 {
    sys::nanoseconds(SystemTime::now() - TICK)
}

pub(super) struct Verdicts {
    /// The mount's own. Verdicts under other criteria do not count.
    pub criteria: Criteria,
    fingerprint: u32,
    /// In nanoseconds of the epoch.
    until: AtomicU64,
    /// The later versions that are to stay as they are.
    recent: Mutex<LruCache<Version, ()>>,
}

/// A walk of the whole store, which moves the time on.
pub(super) struct Round {
    until: AtomicU64,
    has_judged: AtomicBool,
}

impl Round {
    pub fn begin() -> Self {
        Self { until: now().into(), has_judged: false.into() }
    }

    pub fn note_judged(&self) {
        self.has_judged.store(true, Relaxed);
    }

    /// The file has to be judged later.
    pub fn defer(&self, stat: &Stat) {
        let changed = sys::mtime(stat).map_or(0, sys::nanoseconds).min(sys::ctime(stat));
        self.until.fetch_min(changed, Relaxed);
    }

    /// Some files could not be looked at.
    pub fn spoil(&self) {
        self.until.store(0, Relaxed);
    }
}

impl Verdicts {
    pub fn load(shared: &Shared) -> Self {
        let Options { defaults, excluded, pack_after, cold_after, is_nested, .. } = &shared.options;
        let (exclude, packs) = (excluded.patterns().into(), pack_after.is_some());
        let text = format!(
            "{defaults} {packs} {is_nested} {cold_after:?} {}",
            excluded.patterns().join("\0")
        );
        let fingerprint = Checksum::of(text.as_bytes()).0;
        // A time in the future means that the clock has been set back.
        let is_valid = |mark: &StoreMark| mark.criteria == fingerprint && mark.judged_until < now();
        let mark = StoreMark::on(shared.inodes.root()).filter(is_valid);
        Self {
            criteria: Criteria { defaults: *defaults, exclude, packs, cold_after: *cold_after },
            fingerprint,
            until: mark.map_or(0, |mark| mark.judged_until).into(),
            recent: Mutex::new(LruCache::new(REMEMBERED)),
        }
    }

    pub fn remember(&self, version: Version) {
        self.recent.lock().insert(version, ());
    }

    /// Whether the inode has been judged as it is.
    pub fn cover_inode(&self, stat: &Stat) -> bool {
        sys::ctime(stat) < self.until.load(Relaxed)
            || self.recent.lock().contains_key(&version_of(stat))
    }

    /// Whether the bytes have been judged as they are. A file that its user has made plain thus stays so.
    pub fn cover_content(&self, stat: &Stat) -> bool {
        sys::mtime(stat).map_or(0, sys::nanoseconds) < self.until.load(Relaxed)
            || self.cover_inode(stat)
    }

    /// If the mark cannot be written, the next mount only judges again.
    pub fn end(&self, round: &Round, shared: &Shared) {
        let judged_until = round.until.load(Relaxed);
        if round.has_judged.load(Relaxed)
            && self.until.fetch_max(judged_until, Relaxed) < judged_until
            && let Ok(_pass) = shared.freeze.enter()
        {
            _ = StoreMark { judged_until, criteria: self.fingerprint }.put_on(shared.inodes.root());
        }
    }
}
