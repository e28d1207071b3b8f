//! A store inside its directory, under the mount: the steps that move the files there, and back.
//!
//! A mount point cannot be exchanged, nor can anything be made beside it if its parent is closed.
//! So the entries are moved one by one, while the directory is sealed or its mount holds requests.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, CWD, FlockOperation, Mode};
use rustix::io::Errno;
use rustix::mount::OpenTreeFlags;

use super::config::Config;
use super::manifest::Manifest;
use super::others::check_unused;
use super::placeholder::{ROLE_XATTR, mark_as_placeholder};
use super::seal::{SEALED, UNLISTED, seal, set_mode, unseal};
use super::store::{CONFIG_FILE, Store};
use super::top_attributes::{self, Saved};
use super::{marks, strays};
use crate::commands::common::output::quoted;
use crate::store::is_hidden;
use crate::sys::{self, Dir, xattr};

/// The directory that holds the store and the files below.
pub(super) const HOME: &str = ".pleatfs";
pub(super) const STORE: &str = "store";
/// The manifest, while entries are on their way into the store or out of it.
const MOVING_IN: &str = "moving-in";
const MOVING_OUT: &str = "moving-out";
/// It is there while only the owner has written to the store, who cannot compress others' files.
const OWNER_ONLY: &str = "owner-only";

/// For root, who can list the directory.
const NOTICE: &str = "PLEATFS-NOT-MOUNTED.txt";
const NOTICE_TEXT: &str = "\
This directory is compressed by pleatfs, and is not mounted. Its files are in .pleatfs.

To get them back:  pleatfs mount DIRECTORY
To rename or remove a directory that root has compressed, first:  chattr -i DIRECTORY
";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// All entries are in the directory, and it has yet to get its mode and times back.
    Emptied,
    MovingIn,
    Compressed,
    /// All files are plain, and have no attributes of ours.
    MovingOut,
}

pub(in crate::commands) struct Nested {
    pub(super) directory: PathBuf,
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
    /// `directory` has no links in it, and no pleatfs mount on it.
    pub(super) fn at(directory: &Path) -> Result<Self, Errno> {
        let mut top = Dir::open(directory)?;
        if sys::FilesystemKind::of(&top).is_ok_and(|kind| kind.is_automount()) {
            top = open_beneath_automount(directory)?;
        }
        Ok(Self { directory: directory.into(), top })
    }

    fn home(&self) -> Result<Dir, Errno> {
        sys::as_owner(&self.top, || self.top.child(HOME.as_ref()))
    }

    pub(super) fn store(&self) -> Result<Store> {
        Ok(Store::new(self.directory.join(HOME).join(STORE), self.home()?, true))
    }

    fn entries(&self) -> Result<Vec<OsString>> {
        let mut names = self.top.names_as_owner()?;
        let is_disk_root = sys::is_disk_mount_point(&self.directory);
        names.retain(|name| !stays_at_top(name, is_disk_root) && !is_hidden(name));
        Ok(names)
    }

    /// `None` for an ordinary directory, even if it has something of its own called `.pleatfs`.
    pub(super) fn stage(&self) -> Result<Option<Stage>> {
        let top = sys::stat(&self.top)?;
        let is_sealed = Mode::from_raw_mode(top.st_mode) == SEALED;
        let emptied = Saved::is_on(&self.top).then_some(Stage::Emptied);
        let home = self.home().and_then(|home| home.stat(".".as_ref()).map(|stat| (home, stat)));
        let (home, owner) = match home {
            Ok((home, stat)) => (home, stat.st_uid),
            Err(Errno::ACCESS) if is_sealed => {
                bail!("it is not mounted, and only root and the user who compressed it can open it")
            }
            Err(_) => return Ok(emptied),
        };
        // In a directory like /tmp anybody could have put it there.
        if ![0, top.st_uid, rustix::process::geteuid().as_raw()].contains(&owner) {
            return Ok(None);
        }
        let has = |name: &str| home.stat(name.as_ref()).is_ok();
        let is_store = || {
            emptied.is_none()
                || home
                    .child(STORE.as_ref())
                    .and_then(|it| it.names())
                    .is_ok_and(|it| !it.is_empty())
        };
        Ok(match (has(STORE), has(CONFIG_FILE)) {
            _ if has(MOVING_OUT) => Some(Stage::MovingOut),
            (true, true) if has(MOVING_IN) => Some(Stage::MovingIn),
            (true, true) => Some(Stage::Compressed),
            // Only the store has come back from a backup.
            (true, false) if is_store() && (is_sealed || self.entries()?.is_empty()) => {
                Some(Stage::Compressed)
            }
            _ => emptied,
        })
    }

    /// Keeps other runs of `compress` and `uncompress` away, as a lock of the directory does.
    fn claim(&self) -> Result<OwnedFd> {
        let claim = sys::as_owner(&self.top, || self.top.readable())?;
        match rustix::fs::flock(&claim, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => {
                bail!("another program has locked it; wait for that to finish")
            }
            _ => Ok(claim),
        }
    }

    /// Runs `work` with the seal off. Without root, the directory has `mode` meanwhile.
    fn unsealed<T>(&self, mode: Mode, work: impl FnOnce() -> Result<T>) -> Result<T> {
        unseal(&self.top, mode)?;
        let done = work();
        let sealed = self.seal();
        done.and_then(|done| sealed.map(|()| done))
    }

    pub(super) fn seal(&self) -> Result<()> {
        let is_roots =
            sys::is_root() && self.home().and_then(sys::stat).is_ok_and(|it| it.st_uid == 0);
        match seal(&self.top, is_roots) {
            Err(Errno::ROFS) => Ok(()),
            other => other.context("cannot close the directory under the mount"),
        }
    }

    /// Fails if an ordinary directory has a name that we need.
    pub(super) fn check_names_free(&self) -> Result<()> {
        match [HOME, NOTICE].into_iter().find(|name| self.top.stat(name.as_ref()).is_ok()) {
            Some(name) => bail!("{} is in the way; rename it", quoted(&self.directory.join(name))),
            None => Ok(()),
        }
    }

    /// Why the entries of an ordinary directory cannot all be moved, if they cannot.
    pub(super) fn obstacle(&self) -> Result<Option<String>> {
        Ok(Manifest::of(&self.top, self.entries()?)?.obstacle(&self.top))
    }

    fn make_home(&self) -> Result<Dir> {
        rustix::fs::mkdirat(&self.top, HOME, Mode::RWXU)?;
        let home = self.home()?;
        set_mode(&home, Mode::RWXU)?;
        Ok(home)
    }

    /// Takes an ordinary directory, whose lock the caller holds, to [`Stage::MovingIn`], or else
    /// leaves it as it was.
    pub(super) fn begin_moving_in(&self, config: &Config) -> Result<()> {
        Saved::note(&self.top, &self.top)?;
        let begin = || {
            set_mode(&self.top, SEALED)?;
            // A program may have come in since the first look.
            check_unused(&self.directory)?;
            let names = self.entries()?;
            unseal(&self.top, UNLISTED)?;
            let home = self.make_home()?;
            rustix::fs::mkdirat(&home, STORE, Mode::RWXU)?;
            let store = self.store()?;
            top_attributes::copy(&self.top, &store.open()?)?;
            set_mode(store.open()?, Mode::RWXU)?;
            Manifest::of(&self.top, names)?.write(&home, MOVING_IN)?;
            set_mode(&self.top, SEALED)?;
            home.sync_disk()?;
            store.set_config(config)
        };
        begin().inspect_err(|_| _ = self.restore())
    }

    /// Makes a sibling store, whose lock the caller holds, the nested one of its empty placeholder.
    pub(super) fn take_sibling(&self, sibling: &Store) -> Result<()> {
        let (home, store) = (self.make_home()?, sibling.open()?);
        let take = || rustix::fs::renameat(CWD, &sibling.path, &home, STORE);
        sys::as_owner_of_attributes(&store, take)
            .inspect_err(|_| _ = remove_if_there(&self.top, HOME, AtFlags::REMOVEDIR))
            .with_context(|| format!("cannot move {} into it", quoted(&sibling.path)))?;
        self.store()?.ensure_config()?;
        home.sync_disk()?;
        self.seal()
    }

    /// The reverse of [`Self::take_sibling`]. What is left of the home is empty.
    pub(super) fn give_to_sibling(&self, sibling: &Path) -> Result<()> {
        let (_claim, home, store) = (self.claim()?, self.home()?, self.store()?.open()?);
        unseal(&self.top, Mode::RWXU)?;
        let give = || {
            remove_if_there(&self.top, NOTICE, AtFlags::empty())?;
            Saved::remove(&self.top)?;
            self.remove_files(&home)?;
            mark_as_placeholder(&self.top)?;
            let give = || rustix::fs::renameat(&home, STORE, CWD, sibling);
            Ok(sys::as_owner_of_attributes(&store, give)?)
        };
        give().inspect_err(|_| _ = self.seal())
    }

    /// A directory that its owner has just compressed has only plain files of other users.
    pub(super) fn note_owner_only(&self) -> Result<()> {
        Ok(self.home()?.replace_file(OWNER_ONLY, b"", Mode::RUSR)?)
    }

    /// Root is about to write to the store, and may compress anybody's files.
    pub(super) fn end_owner_only(&self) -> Result<()> {
        let home = self.home()?;
        if home.stat(OWNER_ONLY.as_ref()).is_ok() {
            remove_if_there(&home, OWNER_ONLY, AtFlags::empty()).and_then(|()| home.sync())?;
        }
        Ok(())
    }

    /// The names that programs have made in the directory while it was not mounted.
    fn strays(&self, store: &Dir) -> Result<Vec<OsString>> {
        let (home, mut names) = (self.home()?, self.entries()?);
        for file in [MOVING_IN, MOVING_OUT].into_iter().filter(|it| home.stat(it.as_ref()).is_ok())
        {
            let manifest = Manifest::read(&home, file)?;
            names.retain(|name| !manifest.contains(name) || store.stat(name).is_ok());
        }
        Ok(names)
    }

    pub(super) fn take_in_strays(&self, read_only: bool) -> Result<Option<String>> {
        let store = self.store()?.open()?;
        let names = self.strays(&store)?;
        let take_in = || strays::take_in(&self.directory, &self.top, &names, &store, read_only);
        if names.is_empty() { take_in() } else { self.unsealed(Mode::RWXU, take_in) }
    }

    /// Lets a user without root mount on it. [`Self::finish_moving_in`] seals it again.
    pub(super) fn open_for_mounting(&self) -> Result<()> {
        Ok(if sys::is_root() { Ok(()) } else { unseal(&self.top, UNLISTED) }?)
    }

    /// Goes to [`Stage::Compressed`], with the directory sealed. The caller holds the store's lock.
    pub(super) fn finish_moving_in(&self) -> Result<()> {
        let (home, store) = (self.home()?, self.store()?.open()?);
        if home.stat(MOVING_IN.as_ref()).is_ok() {
            self.unsealed(UNLISTED, || {
                Manifest::read(&home, MOVING_IN)?.move_all(&self.top, &store)?;
                Saved::on(&self.top).map_or(Ok(()), |saved| saved.give_to(&store))?;
                home.sync_disk()?;
                remove_if_there(&home, MOVING_IN, AtFlags::empty())?;
                Ok(home.sync()?)
            })?;
        }
        if sys::as_owner(&self.top, || self.top.pin(NOTICE.as_ref())).is_ok() {
            return self.seal();
        }
        // The mount is good without these, as on a full or read-only disk.
        _ = self.unsealed(UNLISTED, || {
            Saved::remove(&self.top)?;
            _ = xattr::remove(&self.top, ROLE_XATTR);
            Ok(self.top.write_file(NOTICE, NOTICE_TEXT.as_bytes(), Mode::from_raw_mode(0o444))?)
        });
        self.seal()
    }

    /// Goes to [`Stage::MovingOut`]. All files are plain, and the caller holds the store's lock.
    pub(super) fn begin_moving_out(&self) -> Result<()> {
        let (_claim, home, store) = (self.claim()?, self.home()?, self.store()?);
        if home.stat(MOVING_IN.as_ref()).is_ok() {
            rustix::fs::renameat(&home, MOVING_IN, &home, MOVING_OUT)?;
            return Ok(home.sync()?);
        }
        let top = store.open()?;
        unseal(&self.top, SEALED)?;
        let begin = || {
            Saved::note(&top, &self.top)?;
            mark_as_placeholder(&home)?;
            let mut names = top.names_as_owner()?;
            names.retain(|name| !is_hidden(name));
            Manifest::of(&top, names)?.write(&home, MOVING_OUT)
        };
        begin().inspect_err(|_| _ = self.seal())
    }

    /// Makes the directory an ordinary one, from [`Stage::MovingOut`] or [`Stage::Emptied`].
    pub(super) fn finish_moving_out(&self) -> Result<()> {
        let _claim = self.claim()?;
        match self.stage()? {
            Some(Stage::MovingOut) => self.move_out().and_then(|()| self.restore()),
            Some(Stage::Emptied) => self.restore(),
            None => Ok(()),
            Some(_) => bail!("another pleatfs process has compressed it meanwhile"),
        }
    }

    fn move_out(&self) -> Result<()> {
        let (home, store) = (self.home()?, self.store()?);
        let top = store.open()?;
        set_mode(&top, Mode::RWXU)?;
        self.take_in_strays(false)?;
        marks::clear(&store.route(), &home)?;
        unseal(&self.top, UNLISTED)?;
        remove_if_there(&self.top, NOTICE, AtFlags::empty())?;
        Manifest::read(&home, MOVING_OUT)?.move_all(&top, &self.top)?;
        crate::store::clear_hidden(&top);
        Manifest::of(&top, top.names()?)?.move_all(&top, &self.top)?;
        top_attributes::copy(&top, &self.top)?;
        unseal(&self.top, UNLISTED)?;
        home.sync_disk()?;
        // With a config and no manifest, the empty store would count as the directory's content.
        remove_if_there(&home, CONFIG_FILE, AtFlags::empty())?;
        home.sync()?;
        Ok(remove_if_there(&home, MOVING_OUT, AtFlags::empty())?)
    }

    fn remove_files(&self, home: &Dir) -> Result<()> {
        for name in [CONFIG_FILE, MOVING_IN, OWNER_ONLY, Dir::UNFINISHED_FILE] {
            remove_if_there(home, name, AtFlags::empty())?;
        }
        Ok(())
    }

    /// From [`Stage::Emptied`], removes what is ours and gives the directory its mode and times.
    fn restore(&self) -> Result<()> {
        // One that others can enter has got them already, and may have been used since.
        let is_closed = sys::stat(&self.top)?.st_mode & 0o077 == 0;
        if let Ok(home) = self.home() {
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

impl Store {
    /// Whether the files of other users are known to be plain.
    pub(super) fn is_owner_only(&self) -> bool {
        self.is_nested && self.route().with_file_name(OWNER_ONLY).exists()
    }

    /// Why the entries of a nested store cannot all be moved out, if they cannot. A name that the
    /// directory has for itself is an error.
    pub(super) fn obstacle_to_moving_out(&self, directory: &Path) -> Result<Option<String>> {
        let top = self.open()?;
        let names = top.names_as_owner()?;
        let is_disk_root = sys::is_disk_mount_point(directory);
        if let Some(name) = names.iter().find(|name| stays_at_top(name, is_disk_root)) {
            bail!("{} at its top is in the way; rename it for now", quoted(name.as_ref()));
        }
        Ok(Manifest::of(&top, names)?.obstacle(&top))
    }
}
