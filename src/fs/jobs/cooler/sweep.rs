//! One walk through the store, which opens only the files that may have data old enough to cool.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, StatxFlags};

use super::file::{FileCooler, Next};
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::fs::Names;
use crate::fs::jobs::walk::{Entry, Looked, Walker};
use crate::sys;

/// A smaller backing file has no old part worth cooling by itself.
const HAS_PARTS_FROM: u64 = 16 << 10;

type Inode = (u64, u64);

/// When a sweep began, and the files that looked due and are not done.
pub(super) type LastSweep = (SystemTime, HashSet<Inode>);

pub(super) struct Sweep<'a> {
    cooler: &'a FileCooler,
    walker: Walker<'a>,
    began: SystemTime,
    last: Option<&'a LastSweep>,
}

impl<'a> Sweep<'a> {
    pub fn after(cooler: &'a FileCooler, names: &'a Names, last: Option<&'a LastSweep>) -> Self {
        // A file's times come from a clock that may be a tick behind.
        let began = cooler.shared.clock().wall() - Duration::from_millis(20);
        let mut walker = Walker::new(&cooler.shared, names);
        walker.lifts_modes = false;
        Self { cooler, walker, began, last }
    }

    /// Runs the sweep. Returns its result and the time spent on the walk, or `None` if cancelled.
    pub fn run(self) -> Option<(LastSweep, Duration)> {
        let (shared, start) = (&self.cooler.shared, self.cooler.shared.clock().now());
        let (mut left, mut cooling) = (HashSet::new(), Duration::ZERO);
        let walked = self.walker.each_entry(|entry| {
            if shared.scheduler.is_quiesced() {
                return Err(Error::Cancelled);
            }
            let is_wanted = entry.inherited().prefix.is_none();
            if is_wanted
                && entry.kind().is_file()
                && entry.stat.st_size > PAGE as _
                && !shared.is_uncompressing.load(Relaxed)
                && let Ok(Some((node, is_old))) = self.if_due(entry)
            {
                let start = shared.clock().now();
                if let Next::Within(delay) = self.cooler.cool(node.id, is_old) {
                    left.insert((entry.stat.st_dev, entry.stat.st_ino));
                    self.cooler.sweep_within(delay);
                }
                cooling += shared.clock().since(start);
            }
            Ok(is_wanted)
        });
        let walking = shared.clock().since(start).saturating_sub(cooling);
        walked.ok().map(|()| ((self.began, left), walking))
    }

    /// The file, if it may have data to cool, and whether all its data is old enough.
    fn if_due(&self, entry: &Entry) -> Result<Option<(Looked<'a>, bool)>> {
        let (cooler, stat, age) = (self.cooler, &entry.stat, self.cooler.age);
        let touched = UNIX_EPOCH + Duration::from_nanos(sys::ctime(stat));
        let changed = sys::mtime(stat).unwrap_or(UNIX_EPOCH).min(touched);
        let is_done = |(then, left): &LastSweep| {
            touched.max(changed + age) < *then && !left.contains(&(stat.st_dev, stat.st_ino))
        };
        if self.last.is_some_and(is_done) {
            return Ok(None);
        }
        let young_for = (changed + age).duration_since(cooler.shared.clock().wall()).ok();
        // The packer takes a file that is old as a whole.
        if young_for.is_none() && cooler.shared.options.pack_after.is_some() {
            return Ok(None);
        }
        if let Some(delay) = young_for {
            cooler.sweep_within(delay);
            let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC;
            let dir = self.walker.dir(&entry.parent)?;
            let born =
                sys::btime(&rustix::fs::statx(&*dir, &entry.name, flags, StatxFlags::BTIME)?);
            let keeps_changing = born.is_none_or(|born| born + age / 4 < changed);
            if !keeps_changing || (stat.st_size as u64) < HAS_PARTS_FROM {
                return Ok(None);
            }
        }
        Ok(Some((self.walker.look_up(entry.parent.node.id, &entry.name)?, young_for.is_none())))
    }
}
