//! One walk through the store, which opens only the files that may have data old enough to cool.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, FileType, Statx, StatxFlags, StatxTimestamp};

use super::file::{FileCooler, Next};
use crate::error::Result;
use crate::format::PAGE;
use crate::fs::requests::names::Names;
use crate::fs::{NodeId, ROOT};
use crate::parallel::aside;
use crate::store::own_prefix;
use crate::sys::{self, Dir, DirStream};

/// A smaller backing file has no old part worth cooling by itself.
const HAS_PARTS_FROM: u64 = 16 << 10;

type Inode = (u32, u32, u64);

/// When a sweep began, and the files that looked due and are not done.
pub(super) type LastSweep = (SystemTime, HashSet<Inode>);

pub(super) struct Sweep<'a> {
    cooler: &'a FileCooler,
    names: &'a Names,
    began: SystemTime,
    last: Option<&'a LastSweep>,
    left: HashSet<Inode>,
    /// The time spent reading directories.
    walking: Duration,
    was_called_off: bool,
}

fn time(stamp: StatxTimestamp) -> SystemTime {
    sys::join_time(stamp.tv_sec, stamp.tv_nsec).unwrap_or(UNIX_EPOCH)
}

/// The next batch of entries whose names have no layout prefix. `None` at the end.
fn next_entries(dir: &Dir, stream: &mut DirStream) -> Option<Vec<(OsString, Statx)>> {
    let batch = stream.next_batch().ok().filter(|batch| !batch.is_empty())?;
    // A bind mount may lead back into our own mount, and the daemon must not send itself requests.
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
    let look = |name: OsString| {
        let found =
            rustix::fs::statx(dir, &name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME);
        Some((name, found.ok()?))
    };
    let wanted = batch.into_iter().filter(|it| !it.is_dot() && own_prefix(&it.name).is_none());
    Some(wanted.filter_map(|entry| look(entry.name)).collect())
}

impl<'a> Sweep<'a> {
    pub fn after(cooler: &'a FileCooler, names: &'a Names, last: Option<&'a LastSweep>) -> Self {
        // A file's times come from a clock that may be a tick behind.
        let began = cooler.shared.clock().wall() - Duration::from_millis(20);
        Self {
            cooler,
            names,
            began,
            last,
            left: HashSet::new(),
            walking: Duration::ZERO,
            was_called_off: false,
        }
    }

    fn is_called_off(&mut self) -> bool {
        self.was_called_off |= self.cooler.shared.scheduler.is_quiesced();
        self.was_called_off
    }

    /// Runs the sweep. Returns its result and the time spent reading directories, or `None` if cancelled.
    pub fn run(mut self) -> Option<(LastSweep, Duration)> {
        let mut directories = vec![ROOT];
        while let Some(id) = directories.pop() {
            if let Err(error) = self.visit(id, &mut directories) {
                let path = self.cooler.shared.inodes.path_of(id);
                log::info!("{path:?} cannot be searched for cold data: {error}");
            }
            if id != ROOT {
                self.names.forget(id, 1);
            }
        }
        (!self.was_called_off).then_some(((self.began, self.left), self.walking))
    }

    /// Cools the files of a directory that are due, and adds its subdirectories, looked up, to `below`.
    fn visit(&mut self, id: NodeId, below: &mut Vec<NodeId>) -> Result<()> {
        let dir = self.cooler.shared.inodes.steady().dir(id)?;
        let mut stream = dir.stream()?;
        loop {
            let start = self.cooler.shared.clock().now();
            let entries = aside(|| next_entries(&dir, &mut stream));
            self.walking += self.cooler.shared.clock().since(start);
            let Some(entries) = entries.filter(|_| !self.is_called_off()) else {
                return Ok(());
            };
            for (name, found) in entries {
                match FileType::from_raw_mode(found.stx_mode.into()) {
                    FileType::Directory => {
                        below.extend(self.names.lookup(id, &name).map(|it| it.id))
                    }
                    FileType::RegularFile if found.stx_size > PAGE as u64 => {
                        self.consider(id, &name, &found)
                    }
                    _ => {}
                }
            }
        }
    }

    fn consider(&mut self, dir: NodeId, name: &OsStr, found: &Statx) {
        let (cooler, inode) =
            (self.cooler, (found.stx_dev_major, found.stx_dev_minor, found.stx_ino));
        let (touched, age) = (time(found.stx_ctime), cooler.age);
        let changed = time(found.stx_mtime).min(touched);
        let is_done =
            |(then, left): &LastSweep| touched.max(changed + age) < *then && !left.contains(&inode);
        if self.last.is_some_and(is_done) || self.is_called_off() {
            return;
        }
        let young_for = (changed + age).duration_since(cooler.shared.clock().wall()).ok();
        if let Some(delay) = young_for {
            cooler.sweep_within(delay);
        }
        let keeps_changing = sys::btime(found).is_none_or(|born| born + age / 4 < changed);
        if young_for.is_some() && !(keeps_changing && found.stx_size >= HAS_PARTS_FROM) {
            return;
        }
        let Ok(node) = self.names.lookup(dir, name) else { return };
        if let Next::Within(delay) = cooler.cool(node.id, young_for.is_none()) {
            self.left.insert(inode);
            cooler.sweep_within(delay);
        }
        self.names.forget(node.id, 1);
    }
}
