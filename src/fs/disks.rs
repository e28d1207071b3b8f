//! The filesystems that a store spans, and the writes and syncs that have failed on them.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustix::fs::{FileType, OFlags, Stat};
use rustix::io::Errno;

use super::inodes::Identity;
use super::space::Space;
use super::state::{Record, StateLog};
use crate::error::{Error, Result};
use crate::sys::{self, Dir};

/// How many of the files that have lost writes are remembered by name.
const MAX_LOST: usize = 100;

pub(super) struct Disks {
    /// The filesystem of the store's top.
    pub own: Arc<Space>,
    /// All of them, by device number.
    known: Mutex<HashMap<u64, Arc<Space>>>,
    failures: Mutex<Failures>,
    needs_fsyncs: AtomicBool,
    state: Arc<StateLog>,
}

#[derive(Default)]
struct Failures {
    /// Files whose sync has failed, which must never be reported as synced.
    files: HashSet<Identity>,
    /// The error of a sync of a whole disk. The kernel reports it only once.
    disk: Option<Errno>,
    /// The first files of which a write that a program was told had succeeded has been dropped.
    lost: Vec<PathBuf>,
    /// One of those, until its loss is reported.
    lost_lately: Option<PathBuf>,
}

impl Disks {
    pub fn new(root: &Dir, state: Arc<StateLog>) -> Result<Self> {
        // A job can read a file whose directory cannot be listed.
        let top = root.readable().or_else(|_| sys::pin(root))?;
        let own = Arc::new(Space::new(top.into())?);
        Ok(Self {
            known: Mutex::new([(sys::stat(root)?.st_dev, own.clone())].into()),
            failures: Mutex::default(),
            needs_fsyncs: (!own.kind().honours_syncfs()).into(),
            own,
            state,
        })
    }

    /// Takes note of a mount inside the store.
    pub fn add(&self, root: impl AsFd, stat: &Stat) {
        let kind = FileType::from_raw_mode(stat.st_mode);
        if (kind.is_dir() || kind.is_file())
            && !self.known.lock().contains_key(&stat.st_dev)
            && let Ok(file) = sys::reopen(root, OFlags::RDONLY)
            && let Ok(space) = Space::new(file)
        {
            self.needs_fsyncs.fetch_or(!space.kind().honours_syncfs(), Relaxed);
            self.known.lock().entry(stat.st_dev).or_insert(space.into());
        }
    }

    pub fn all(&self) -> Vec<Arc<Space>> {
        self.known.lock().values().cloned().collect()
    }

    /// The filesystem with this device number. A btrfs subvolume has a number of its own, and is no mount.
    pub fn of(&self, device: u64) -> Arc<Space> {
        self.known.lock().get(&device).unwrap_or(&self.own).clone()
    }

    /// How many unwritten bytes the daemon may hold for the filesystems on which space is ample.
    pub fn daemon_share(&self) -> Option<u64> {
        self.known.lock().values().filter_map(|space| space.daemon_share()).min()
    }

    /// The most that the kernel should hold, for space to be ample on as many filesystems as it can be.
    pub fn kernel_share(&self) -> Option<u64> {
        self.all().iter().filter_map(|space| space.kernel_share()).min()
    }

    /// Whether some filesystem ignores `syncfs`, so that each changed file and directory needs an fsync.
    pub fn needs_fsyncs(&self) -> bool {
        self.needs_fsyncs.load(Relaxed)
    }

    /// Syncs every filesystem. Keeps failing once any sync has failed, of a disk or of a file.
    pub fn sync(&self) -> Result<()> {
        self.sync_filesystems()?;
        if self.failures.lock().files.is_empty() { Ok(()) } else { Err(Error::SyncFailed) }
    }

    /// Like [`Self::sync`], but ignores failed syncs of single files.
    pub fn sync_filesystems(&self) -> Result<()> {
        let synced = self.all().into_iter().map(|space| sys::sync_filesystem(&space.top));
        let failed = synced.fold(Ok(()), std::result::Result::and).err();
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

    pub fn note_lost_writes(&self, path: PathBuf) {
        let mut failures = self.failures.lock();
        if failures.lost.len() < MAX_LOST && !failures.lost.contains(&path) {
            failures.lost.push(path.clone());
            self.state.note(Record::Lost(failures.lost.iter().map(Into::into).collect()));
        }
        failures.lost_lately = Some(path);
    }

    /// A file that has lost writes since the last call, as `syncfs` reports an error once.
    pub fn take_late_loss(&self) -> Option<PathBuf> {
        self.failures.lock().lost_lately.take()
    }

    pub fn forget_lost_writes(&self) {
        self.failures.lock().lost.clear();
        self.state.note(Record::Lost(Vec::new()));
    }

    /// The first files that have lost writes since the mount, or since they were last forgotten.
    pub fn lost_writes(&self) -> Vec<PathBuf> {
        self.failures.lock().lost.clone()
    }
}

/// The free blocks on the disk of `file`, the reserved ones included.
pub(super) fn free_blocks(file: &File) -> u64 {
    rustix::fs::fstatvfs(file).map_or(0, |disk| disk.f_bfree)
}
