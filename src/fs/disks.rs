//! The filesystems that a store spans, and the writes and syncs that have failed on them.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::fs::{FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::inodes::Identity;
use super::reserve::Reserve;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::sys::{self, Dir, FilesystemKind};

/// With less free space than this, what `statfs` says is checked by a trial write.
const LITTLE_SPACE: u64 = 1 << 20;

pub(super) struct Disks {
    /// An open file on each filesystem, by device number.
    known: Mutex<HashMap<u64, Arc<File>>>,
    reserves: Mutex<HashMap<u64, Reserve>>,
    failures: Mutex<Failures>,
    needs_fsyncs: AtomicBool,
}

#[derive(Default)]
struct Failures {
    /// Files whose sync has failed, which must never be reported as synced.
    files: HashSet<Identity>,
    /// The error of a sync of a whole disk. The kernel reports it only once.
    disk: Option<Errno>,
    /// Whether a write that a program was told had succeeded has been dropped.
    lost_writes: bool,
    /// Like `lost_writes`, but cleared when the loss is reported.
    lost_lately: bool,
}

impl Disks {
    pub fn new(root: &Dir) -> Result<Self> {
        let known = [(sys::stat(root)?.st_dev, Arc::new(root.readable()?.into()))];
        Ok(Self {
            known: Mutex::new(known.into()),
            reserves: Mutex::default(),
            failures: Mutex::default(),
            needs_fsyncs: (!FilesystemKind::of(root)?.honours_syncfs()).into(),
        })
    }

    /// Takes note of a mount inside the store.
    pub fn add(&self, root: impl AsFd, stat: &Stat) {
        let kind = FileType::from_raw_mode(stat.st_mode);
        if (kind.is_dir() || kind.is_file())
            && !self.known.lock().contains_key(&stat.st_dev)
            && let Ok(file) = sys::reopen(root, OFlags::RDONLY)
        {
            let is_honoured = FilesystemKind::of(&file).is_ok_and(FilesystemKind::honours_syncfs);
            self.needs_fsyncs.fetch_or(!is_honoured, Relaxed);
            self.known.lock().insert(stat.st_dev, Arc::new(file));
        }
    }

    /// Whether some filesystem ignores `syncfs`, so that each changed file and directory needs an fsync.
    pub fn needs_fsyncs(&self) -> bool {
        self.needs_fsyncs.load(Relaxed)
    }

    /// Fills the reserves, or gives them up if the store is read-only or closed.
    pub fn keep_reserves(&self, is_writable: bool) {
        let (known, mut reserves) = (self.known.lock().clone(), self.reserves.lock());
        reserves.retain(|_, _| is_writable);
        for (device, top) in known.into_iter().filter(|_| is_writable) {
            if !reserves.contains_key(&device) {
                reserves.extend(Reserve::on(&top).map(|reserve| (device, reserve)));
            }
        }
        reserves.values().for_each(Reserve::fill);
    }

    /// Runs `free`, which is to free space. If the disk is too full, releases the reserves and retries.
    pub fn freeing<T>(&self, mut free: impl FnMut() -> Result<T>) -> Result<T> {
        match free() {
            Err(error) if error.is_disk_full() && !self.reserves.lock().is_empty() => {
                self.reserves.lock().values().for_each(Reserve::release);
                let result = free();
                self.keep_reserves(true);
                result
            }
            other => other,
        }
    }

    /// Syncs every filesystem. Keeps failing once any sync has failed, of a disk or of a file.
    pub fn sync(&self) -> Result<()> {
        self.sync_filesystems()?;
        if self.failures.lock().files.is_empty() { Ok(()) } else { Err(Error::SyncFailed) }
    }

    /// Like [`Self::sync`], but ignores failed syncs of single files.
    pub fn sync_filesystems(&self) -> Result<()> {
        let known: Vec<_> = self.known.lock().values().cloned().collect();
        let failed =
            known.iter().map(rustix::fs::syncfs).fold(Ok(()), std::result::Result::and).err();
        let mut failures = self.failures.lock();
        failures.disk = failures.disk.or(failed);
        failures.disk.map_or(Ok(()), |errno| Err(errno.into()))
    }

    pub fn has_failed_sync(&self, file: Identity) -> bool {
        self.failures.lock().files.contains(&file)
    }

    pub fn note_failed_sync(&self, file: Identity) {
        self.failures.lock().files.insert(file);
    }

    /// Forgets a file's failed sync. The file is emptied or deleted, so the lost data no longer matters.
    pub fn forgive(&self, file: Identity) {
        self.failures.lock().files.remove(&file);
    }

    pub fn note_lost_writes(&self) {
        let mut failures = self.failures.lock();
        (failures.lost_writes, failures.lost_lately) = (true, true);
    }

    /// True once for any loss, as `syncfs` reports an error once.
    pub fn take_late_loss(&self) -> bool {
        std::mem::take(&mut self.failures.lock().lost_lately)
    }

    pub fn has_lost_writes(&self) -> bool {
        self.failures.lock().lost_writes
    }
}

/// The free blocks on the disk of `file`, the reserved ones included.
pub(super) fn free_blocks(file: &File) -> u64 {
    rustix::fs::fstatvfs(file).map_or(0, |disk| disk.f_bfree)
}

/// Fails if the disk of `file` is known to have no space at all. `dir` gives a directory on it.
pub(super) fn check_space(file: &File, dir: impl FnOnce() -> Option<Arc<Dir>>) -> Result<()> {
    let is_short = rustix::fs::fstatvfs(file)
        .is_ok_and(|disk| disk.f_blocks > 0 && sys::free_bytes(&disk, false) < LITTLE_SPACE);
    // Root has a reserve that `statfs` does not give exactly, and btrfs only estimates.
    let flags = OFlags::WRONLY | OFlags::TMPFILE;
    let trial =
        is_short.then(dir).flatten().map(|dir| dir.open_with(".".as_ref(), flags, Mode::empty()));
    match trial.and_then(|trial| Some(rustix::io::write(trial.ok()?, &[1; PAGE]))) {
        Some(Err(errno @ (Errno::NOSPC | Errno::DQUOT))) => Err(errno.into()),
        _ => Ok(()),
    }
}
