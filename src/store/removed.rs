//! Hidden links for files that are removed while in use, on a network filesystem. GlusterFS will
//! not open an inode that has no name, nor change its attributes.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, Stat};
use rustix::io::Errno;

use crate::sys::Dir;

/// The directory of those links. It is at the top of the store, and exists only while a daemon needs it.
pub(super) const REMOVED_DIR: &str = ".pleatfs-removed-7b1e0c54";

/// The removed files of the store with this top directory.
pub(crate) struct Removed {
    top: Arc<Dir>,
    /// While the store is frozen, the names to unlink after the thaw.
    put_off: Mutex<Option<Vec<OsString>>>,
}

/// A hidden hard link, which is unlinked when this is dropped.
pub(crate) struct SpareName {
    removed: Arc<Removed>,
    name: OsString,
}

impl Removed {
    pub fn new(top: Arc<Dir>) -> Arc<Self> {
        Arc::new(Self { top, put_off: Mutex::default() })
    }

    fn dir(&self) -> Result<Dir, Errno> {
        self.top.child(REMOVED_DIR.as_ref())
    }

    /// Gives a spare name to the file `entry` of `dir`, which `stat` describes.
    pub fn keep(
        self: &Arc<Self>,
        dir: &Dir,
        entry: &OsStr,
        stat: &Stat,
    ) -> Result<SpareName, Errno> {
        let home = self.dir().or_else(|_| {
            rustix::fs::mkdirat(&*self.top, REMOVED_DIR, Mode::RWXU).and_then(|()| self.dir())
        })?;
        rustix::fs::linkat(dir, entry, home, stat.st_ino.to_string(), AtFlags::empty())?;
        Ok(self.inherit(stat))
    }

    /// The spare name that the file with `stat` has been given.
    pub fn inherit(self: &Arc<Self>, stat: &Stat) -> SpareName {
        SpareName { removed: self.clone(), name: stat.st_ino.to_string().into() }
    }

    fn unlink(&self, name: &OsStr) {
        _ = self.dir().and_then(|home| rustix::fs::unlinkat(home, name, AtFlags::empty()));
    }

    /// Defers all unlinking until [`Self::thaw`].
    pub fn freeze(&self) {
        self.put_off.lock().get_or_insert_default();
    }

    pub fn thaw(&self) {
        self.put_off.lock().take().into_iter().flatten().for_each(|name| self.unlink(&name));
    }
}

impl Drop for SpareName {
    fn drop(&mut self) {
        match &mut *self.removed.put_off.lock() {
            Some(names) => names.push(std::mem::take(&mut self.name)),
            None => self.removed.unlink(&self.name),
        }
    }
}

/// Deletes all removed files of the store `top`. No daemon must be serving the store.
pub(super) fn clear_removed(top: &Dir) {
    let Ok(home) = top.child(REMOVED_DIR.as_ref()) else { return };
    for name in home.names().unwrap_or_default() {
        _ = rustix::fs::unlinkat(&home, &name, AtFlags::empty());
    }
    _ = rustix::fs::unlinkat(top, REMOVED_DIR, AtFlags::REMOVEDIR);
}

/// Clears the removed files when a writer takes the store, and again when it leaves.
#[derive(Debug)]
pub(super) struct Clearance(pub Dir);

impl Clearance {
    pub fn of(top: Dir) -> Self {
        clear_removed(&top);
        Self(top)
    }
}

impl Drop for Clearance {
    fn drop(&mut self) {
        clear_removed(&self.0);
    }
}
