//! What the steps of one run of the packer share.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::budget;
use crate::error::{Error, Result};
use crate::fs::files::{OpenFiles, PATIENCE};
use crate::fs::requests::names::Names;
use crate::fs::{NodeId, ROOT, Shared};
use crate::parallel::{Priority, at_priority, priority};
use crate::storage::map_sharing_syncs;
use crate::store::{Exclusions, Packed, Packing};
use crate::sys;

/// Device, inode number and ctime, which identify a file for as long as it is unchanged.
pub(super) type Version = (u64, u64, u64);
pub(super) type GoOn<'a> = &'a (dyn Fn() -> Result<()> + Sync);

/// Holds one lookup count on a node until it is dropped.
pub(super) struct Looked<'a> {
    pub names: &'a Names,
    pub id: NodeId,
    pub is_regular: bool,
    pub size: u64,
}

impl Drop for Looked<'_> {
    fn drop(&mut self) {
        if self.id != ROOT {
            self.names.forget(self.id, 1);
        }
    }
}

pub(super) struct Run<'a> {
    pub shared: &'a Shared,
    pub files: &'a Arc<OpenFiles>,
    pub names: &'a Names,
    /// The files that have been found not to shrink.
    pub no_gain: &'a Mutex<LruCache<Version, ()>>,
    pub packing: &'a Packing,
    pub store_owner: u32,
    pub excluded: Exclusions,
    pub go_on: GoOn<'a>,
    pub packed: Mutex<Packed>,
    pub surveying: Mutex<Duration>,
}

impl<'a> Run<'a> {
    pub fn look_up(&self, dir: NodeId, name: &OsStr) -> Result<Looked<'a>> {
        self.names.lookup(dir, name).map(|found| self.looked(found))
    }

    pub fn looked(&self, found: crate::fs::Attributes) -> Looked<'a> {
        let (is_regular, size) = (sys::is_regular(&found.stat), found.stat.st_size as u64);
        Looked { names: self.names, id: found.id, is_regular, size }
    }

    /// Only its owner and root can read a pack. So in a user's store, which that user may mount, the files
    /// of others stay out of packs.
    pub fn may_pack_for(&self, owner: u32) -> bool {
        sys::has_rights_of(owner) && [0, owner].contains(&self.store_owner)
    }

    pub fn is_excluded(&self, path: impl Fn() -> std::path::PathBuf) -> bool {
        self.excluded.cover(&path) || self.shared.options.excluded.cover(&path)
    }

    pub fn leaves_alone(&self, dir: NodeId, name: &OsStr, version: Version) -> bool {
        self.no_gain.lock().contains_key(&version)
            || self.is_excluded(|| self.shared.inodes.path_of(dir).join(name))
    }

    pub fn note_failure(&self, path: &Path, error: &Error) {
        let level = if error.is_unreadable() { log::Level::Warn } else { log::Level::Info };
        log::log!(level, "cannot pack {path:?}: {error}");
        self.packed
            .lock()
            .failure
            .get_or_insert_with(|| format!("{}: {error}", Path::new(".").join(path).display()));
    }

    pub fn side_by_side<T: Sync, U: Send>(
        &self,
        items: &[T],
        map: impl Fn(&T) -> U + Sync,
    ) -> Vec<U> {
        let priority = priority();
        let threads = if priority == Priority::Idle { 1 } else { budget::cores() };
        map_sharing_syncs(items, threads, self.shared.clock().real(PATIENCE), |item| {
            at_priority(priority, || map(item))
        })
    }
}
