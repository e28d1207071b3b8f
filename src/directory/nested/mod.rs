//! A store inside its directory, under the mount.
//!
//! A mount point cannot be exchanged, and nothing can be made beside a directory whose parent is
//! not writable. So the entries are moved one by one, while the directory is sealed or its mount
//! makes requests wait.

mod moving_in;
mod moving_out;

pub(super) use self::moving_out::obstacle_to_moving_out;
use super::Home;
use super::home::CONFIG_FILE;
use super::home::HOME;
use super::home::OWNER_ONLY;
use super::home::STORE;
use crate::store::Access;
use crate::store::StoreLock;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, CWD, Mode};
use rustix::io::Errno;
use rustix::mount::OpenTreeFlags;

use super::manifest::Manifest;
use super::placeholder::role_of;
use super::seal::{SEALED, UNLISTED, seal, unseal};
use super::strays::{self, Clearing};
use super::top_attributes::Saved;
use crate::store::is_hidden;
use crate::sys::{self, Dir};

/// The manifest, while entries are on their way into the store or out of it.
const MOVING_IN: &str = "moving-in";
const MOVING_OUT: &str = "moving-out";

/// A file that explains the unmounted state to root, who can list the sealed directory.
const NOTICE: &str = "PLEATFS-NOT-MOUNTED.txt";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// All entries are in the directory, whose mode and timestamps have yet to be restored.
    Restoring,
    MovingIn,
    Compressed,
    /// All files are plain, and the store can no longer be mounted.
    MovingOut,
}

impl Stage {
    pub fn can_be_mounted(self) -> bool {
        matches!(self, Self::MovingIn | Self::Compressed)
    }
}

pub(crate) struct Nested {
    pub directory: PathBuf,
    /// The directory itself, whatever is mounted over it later.
    top: Dir,
}

/// Opens a directory that an automount covers, in a copy of its parent's mount. Only root can.
fn open_beneath_automount(path: &Path) -> Result<Dir, Errno> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    Dir::from_fd(rustix::mount::open_tree(CWD, parent, flags)?).child(name)
}

/// Whether `name` in the directory is ours or fsck's, and never goes into the store.
fn stays_at_top(name: &OsStr, is_disk_root: bool) -> bool {
    name == HOME || name == NOTICE || (is_disk_root && name == "lost+found")
}

fn remove_if_there(dir: &Dir, name: impl AsRef<OsStr>, flags: AtFlags) -> Result<(), Errno> {
    match rustix::fs::unlinkat(dir, name.as_ref(), flags) {
        Err(Errno::NOENT) => Ok(()),
        other => other,
    }
}

impl Nested {
    /// `directory` has no symlinks in it, and no pleatfs mount on it.
    pub fn at(directory: &Path) -> Result<Self, Errno> {
        let mut top = Dir::open(directory)?;
        if sys::FilesystemKind::of(&top).is_ok_and(|kind| kind.is_automount()) {
            top = open_beneath_automount(directory)?;
        }
        Ok(Self { directory: directory.into(), top })
    }

    fn home_dir(&self) -> Result<Dir, Errno> {
        sys::as_owner(&self.top, || self.top.child(HOME.as_ref())).or_else(|errno| {
            let is_denied = [Errno::ACCESS, Errno::ROFS].contains(&errno);
            is_denied.then(|| sys::enter_read_only(&self.top, HOME)).flatten().ok_or(errno)
        })
    }

    pub fn home(&self) -> Result<Home> {
        Ok(Home::new(&self.directory, self.home_dir()?))
    }

    /// Locks the store. Fails if another process moved or dissolved it while we waited for the lock.
    pub fn lock(&self, access: Access) -> Result<StoreLock> {
        let home = self.home()?;
        let lock = StoreLock::acquire(&home.route(), access)?;
        if !(self.stage()?.is_some_and(Stage::can_be_mounted) && lock.is_on(home.open()?)?) {
            bail!(
                "another pleatfs process has just moved its store, or made it an ordinary directory"
            );
        }
        self.note_user(access).map(|()| lock)
    }

    fn entries(&self) -> Result<Vec<OsString>> {
        let mut names = self.top.names_as_owner()?;
        let is_disk_root = sys::is_disk_mount_point(&self.directory);
        names.retain(|name| !stays_at_top(name, is_disk_root) && !is_hidden(name));
        Ok(names)
    }

    /// `None` for an ordinary directory, even if it has something of its own called `.pleatfs`.
    pub fn stage(&self) -> Result<Option<Stage>> {
        let top = sys::stat(&self.top)?;
        let is_sealed = Mode::from_raw_mode(top.st_mode) == SEALED;
        let restoring = Saved::is_on(&self.top).then_some(Stage::Restoring);
        let home =
            self.home_dir().and_then(|home| home.stat(".".as_ref()).map(|stat| (home, stat)));
        let (home, owner) = match home {
            Ok((home, stat)) => (home, stat.st_uid),
            Err(Errno::ACCESS) if is_sealed => {
                bail!("it is not mounted, and only root and the user who compressed it can open it")
            }
            Err(_) => return Ok(restoring),
        };
        // In a directory like /tmp, anybody could have made a `.pleatfs`.
        if ![0, top.st_uid, rustix::process::geteuid().as_raw()].contains(&owner) {
            return Ok(None);
        }
        let has = |name: &str| home.stat(name.as_ref()).is_ok();
        // A store with no config was restored from a backup, or was a sibling until just now.
        let is_bare_store = || -> Result<bool> {
            let names = home.child(STORE.as_ref()).and_then(|store| store.names());
            let is_left_over = restoring.is_some() && names.is_ok_and(|names| names.is_empty());
            let is_mount_point = is_sealed || role_of(&self.top).is_some();
            Ok(!is_left_over && (is_mount_point || self.entries()?.is_empty()))
        };
        Ok(match (has(STORE), has(CONFIG_FILE)) {
            _ if has(MOVING_OUT) => Some(Stage::MovingOut),
            (true, true) if has(MOVING_IN) => Some(Stage::MovingIn),
            (true, true) => Some(Stage::Compressed),
            (true, false) if is_bare_store()? => Some(Stage::Compressed),
            _ => restoring,
        })
    }

    /// Runs `work` with the seal off. Without root, the directory has `mode` meanwhile.
    fn unsealed<T>(&self, mode: Mode, work: impl FnOnce() -> Result<T>) -> Result<T> {
        unseal(&self.top, mode)?;
        let done = work();
        let sealed = self.seal();
        done.and_then(|done| sealed.map(|()| done))
    }

    pub fn seal(&self) -> Result<()> {
        match seal(&self.top) {
            Err(Errno::ROFS) => Ok(()),
            other => other.context("cannot close the directory under the mount"),
        }
    }

    /// Records that the owner, not root, has just compressed the directory, so other users'
    /// files are all plain.
    pub fn note_owner_only(&self) -> Result<()> {
        Ok(self.home_dir()?.replace_file(OWNER_ONLY, b"", Mode::RUSR)?)
    }

    /// Removes that record if root is about to write to the store, and so may compress anybody's files.
    pub(super) fn note_user(&self, access: Access) -> Result<()> {
        let home = self.home_dir()?;
        if access == Access::Write && sys::is_root() && home.stat(OWNER_ONLY.as_ref()).is_ok() {
            remove_if_there(&home, OWNER_ONLY, AtFlags::empty()).and_then(|()| home.sync())?;
        }
        Ok(())
    }

    /// The names that programs have made in the directory while it was not mounted.
    fn strays(&self, store: &Dir) -> Result<Vec<OsString>> {
        let (home, mut names) = (self.home_dir()?, self.entries()?);
        for file in [MOVING_IN, MOVING_OUT].into_iter().filter(|it| home.stat(it.as_ref()).is_ok())
        {
            let manifest = Manifest::read(&home, file)?;
            names.retain(|name| !manifest.contains(name) || store.stat(name).is_ok());
        }
        Ok(names)
    }

    /// Makes the mount point ready, under the store's lock. Returns what to tell the user of files that were
    /// written there.
    pub fn take_in_strays(&self, clearing: Clearing) -> Result<Vec<String>> {
        let store = self.home()?.open()?;
        let names = self.strays(&store)?;
        let take_in = || strays::take_in(&self.directory, &self.top, &names, &store, clearing);
        if names.is_empty() { take_in() } else { self.unsealed(Mode::RWXU, take_in) }
    }

    fn remove_files(&self, home: &Dir) -> Result<()> {
        for name in [CONFIG_FILE, MOVING_IN, OWNER_ONLY, Dir::UNFINISHED_FILE] {
            remove_if_there(home, name, AtFlags::empty())?;
        }
        Ok(())
    }

    /// From [`Stage::Restoring`], removes what is ours and gives the directory its mode and times.
    fn restore(&self) -> Result<()> {
        // If group or others have access, the mode and timestamps were restored already, and
        // may have changed since.
        let is_closed = sys::stat(&self.top)?.st_mode & 0o077 == 0;
        if let Ok(home) = self.home_dir() {
            unseal(&self.top, UNLISTED)?;
            self.remove_files(&home)?;
            remove_if_there(&home, STORE, AtFlags::REMOVEDIR)?;
            remove_if_there(&self.top, HOME, AtFlags::REMOVEDIR)?;
        }
        if let Some(saved) = Saved::on(&self.top).filter(|_| is_closed) {
            saved.give_to(&self.top)?;
        }
        sys::as_owner(&self.top, || self.top.sync())?;
        Saved::remove(&self.top)
    }
}
