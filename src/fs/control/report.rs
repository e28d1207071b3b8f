//! What a daemon tells `pleatfs status`. Building the report never blocks on a busy file.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::fs::Shared;
use crate::fs::files::OpenFiles;
use crate::fs::incidents::Troubles;
use crate::store::free_space;
use crate::sys::{self, MountEntry};

/// No list has more entries than this.
const MAX_LISTED: usize = 100;

/// The daemon of an earlier release sends fewer fields.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MountReport {
    pub pid: u32,
    pub version: String,
    pub options: Vec<String>,
    pub is_frozen: bool,
    /// The bytes that are only in the daemon's memory. The kernel may cache more for files with writers.
    pub unsaved_bytes: u64,
    pub open_for_writing: usize,
    /// The files that refuse writes, each with the reason.
    pub stalled: Vec<(OsString, String)>,
    /// The files that are being worked on, each with the kind of work.
    pub at_work: Vec<(OsString, String)>,
    /// How many files have work waiting.
    pub waiting: usize,
    /// The files that have lost writes which had been accepted.
    pub lost: Vec<OsString>,
    /// How many packs have been written anew for bad blocks.
    pub healed: u64,
    /// The bytes that the daemon's user can still write to the store's disk.
    pub available: Option<u64>,
    pub troubles: Troubles,
    pub store: Option<StoreAddress>,
}

/// Where a daemon's store is now.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoreAddress {
    path: OsString,
    /// The daemon's descriptor of its top directory.
    pub descriptor: i32,
    /// That directory's device and inode number.
    pub identity: (u64, u64),
    pub is_deleted: bool,
    /// The `f_flag` of its filesystem.
    pub disk_flags: u64,
    /// Whether the mount covers the store, so that no path leads to the store.
    pub is_nested: bool,
}

impl StoreAddress {
    fn of(shared: &Shared) -> Option<Self> {
        let top = shared.inodes.root();
        let stat = sys::stat(top).ok()?;
        Some(Self {
            path: sys::path_of(top).ok()?.into(),
            descriptor: top.as_fd().as_raw_fd(),
            identity: (stat.st_dev, stat.st_ino),
            disk_flags: rustix::fs::fstatvfs(top).ok()?.f_flag.bits(),
            is_deleted: stat.st_nlink == 0,
            is_nested: shared.options.is_nested,
        })
    }
}

impl MountReport {
    pub(in crate::fs) fn of(shared: &Shared, files: &OpenFiles, clear: bool) -> Self {
        let mut report = Self {
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            options: shared.remounted.lock().1.clone(),
            is_frozen: !shared.freeze.is_thawed(),
            lost: shared.disks.lost_writes().into_iter().map(Into::into).collect(),
            healed: shared.inodes.pool.healed(),
            available: free_space(shared.inodes.root()).ok(),
            troubles: shared.incidents.list(clear),
            store: StoreAddress::of(shared),
            ..Self::default()
        };
        if clear {
            shared.disks.forget_lost_writes();
        }
        for open in files.all() {
            let (pending, path) = (open.pending(), || shared.inodes.path_of(open.id).into());
            if pending.unsaved_since.is_some() {
                report.unsaved_bytes += open.unsaved_bytes();
            }
            report.open_for_writing += usize::from(open.has_writers());
            report.stalled.extend(open.refusal().map(|error| (path(), error.to_string())));
            match open.work() {
                Some(work) => report.at_work.push((path(), work.into())),
                None => report.waiting += usize::from(pending.any()),
            }
        }
        if report.stalled.is_empty()
            && !shared.mode().read_only
            && shared.disks.all().iter().any(|space| space.is_full())
        {
            report.stalled.push((".".into(), "the disk is full, and writes are refused".into()));
        }
        report.stalled.truncate(MAX_LISTED);
        report.at_work.truncate(MAX_LISTED);
        report
    }

    /// The present path of the store of `mount`, whose daemon has sent this.
    pub fn store_path(&self, mount: &MountEntry) -> PathBuf {
        match &self.store {
            // Under an automount, the daemon does not know the store's true path.
            Some(StoreAddress { is_nested: true, path, .. }) => {
                let mut names: Vec<_> = Path::new(path).iter().rev().take(2).collect();
                names.reverse();
                mount.target.iter().chain(names).collect()
            }
            Some(StoreAddress { is_deleted: false, path, .. }) => path.into(),
            _ => mount.source.clone(),
        }
    }

    /// Removes file names and errors, for a user who may have no right to see the files.
    pub(in crate::fs) fn without_names(mut self) -> Self {
        self.stalled.iter_mut().chain(&mut self.at_work).for_each(|(path, _)| path.clear());
        self.lost.iter_mut().for_each(OsString::clear);
        self.troubles.errors.clear();
        self.troubles.damaged = self.troubles.damaged.iter().map(|_| OsString::new()).collect();
        self
    }
}
