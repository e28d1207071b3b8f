//! The steps that bring the entries of a nested store back into their directory.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use rustix::fs::{AtFlags, CWD, FlockOperation, Mode};
use rustix::io::Errno;

use super::{
    MOVING_IN, MOVING_OUT, Manifest, NOTICE, Nested, STORE, Stage, remove_if_there, stays_at_top,
};
use crate::console::quoted;
use crate::directory::home::CONFIG_FILE;
use crate::directory::placeholder::mark_as_placeholder;
use crate::directory::seal::{SEALED, UNLISTED, set_mode, unseal};
use crate::directory::top_attributes::Saved;
use crate::directory::{Clearing, top_attributes, xattrs};
use crate::pack::{POOL_NAME, Pool};
use crate::store::{clear_hidden, is_hidden};
use crate::sys;
use crate::sys::Dir;

impl Nested {
    /// Takes an `flock` on the directory, which keeps other runs of `compress` and `uncompress` away.
    fn claim(&self) -> Result<OwnedFd> {
        let claim = sys::as_owner(&self.top, || self.top.readable())?;
        match rustix::fs::flock(&claim, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => {
                bail!("another program has locked it; wait for that to finish")
            }
            _ => Ok(claim),
        }
    }

    /// The reverse of [`Self::take_sibling`]. It leaves the `.pleatfs` directory behind, empty.
    pub fn give_to_sibling(&self, sibling: &Path) -> Result<()> {
        let (_claim, home, store) = (self.claim()?, self.home_dir()?, self.home()?.open()?);
        set_mode(&home, Mode::RWXU)?;
        unseal(&self.top, Mode::RWXU)?;
        let give = || {
            remove_if_there(&self.top, NOTICE, AtFlags::empty())?;
            Saved::remove(&self.top)?;
            self.remove_files(&home)?;
            mark_as_placeholder(&self.top)?;
            let give = || rustix::fs::renameat(&home, STORE, CWD, sibling);
            Ok(sys::with_mode_lifted(&store, give)?)
        };
        give().inspect_err(|_| _ = self.seal())
    }

    /// Goes to [`Stage::MovingOut`]. All files are plain, and the caller holds the store's lock.
    pub fn begin_moving_out(&self) -> Result<()> {
        let (_claim, home, store) = (self.claim()?, self.home_dir()?, self.home()?);
        set_mode(&home, Mode::RWXU)?;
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
            names.retain(|name| !is_hidden(name) && name != POOL_NAME);
            Manifest::of(&top, names)?.write(&home, MOVING_OUT)
        };
        begin().inspect_err(|_| _ = self.seal())
    }

    /// Makes the directory an ordinary one, from [`Stage::MovingOut`] or [`Stage::Restoring`].
    pub fn finish_moving_out(&self) -> Result<()> {
        let _claim = self.claim()?;
        match self.stage()? {
            Some(Stage::MovingOut) => self.move_out().and_then(|()| self.restore()),
            Some(Stage::Restoring) => self.restore(),
            None => Ok(()),
            Some(_) => bail!("another pleatfs process has compressed it meanwhile"),
        }
    }

    pub fn pool(&self) -> Result<Pool> {
        Ok(Pool::of(Arc::new(self.home()?.open()?), drop))
    }

    fn move_out(&self) -> Result<()> {
        let (home, store) = (self.home_dir()?, self.home()?);
        let top = store.open()?;
        set_mode(&top, Mode::RWXU)?;
        self.take_in_strays(Clearing::Completely)?;
        self.pool()?.remove_if_empty()?;
        xattrs::clear(&store.route(), &home)?;
        unseal(&self.top, UNLISTED)?;
        remove_if_there(&self.top, NOTICE, AtFlags::empty())?;
        Manifest::read(&home, MOVING_OUT)?.move_all(&top, &self.top)?;
        clear_hidden(&top);
        Manifest::of(&top, top.names()?)?.move_all(&top, &self.top)?;
        top_attributes::copy(&top, &self.top)?;
        unseal(&self.top, UNLISTED)?;
        home.sync_disk()?;
        // With a config and no manifest, the empty store would count as the directory's content.
        remove_if_there(&home, CONFIG_FILE, AtFlags::empty())?;
        home.sync()?;
        Ok(remove_if_there(&home, MOVING_OUT, AtFlags::empty())?)
    }
}

/// Why some entry of the store at `top` cannot be moved out, or `None` if all can. Fails if no entry can be
/// moved, or if one has a name that is reserved at the top.
pub(in crate::directory) fn obstacle_to_moving_out(
    top: &Dir,
    directory: &Path,
) -> Result<Option<String>> {
    if !sys::protecting_flags(top).is_empty() {
        bail!("it is immutable or append-only, which `chattr -ia` ends");
    }
    let mut names = top.names_as_owner()?;
    names.retain(|name| name != POOL_NAME);
    let is_disk_root = sys::is_disk_mount_point(directory);
    if let Some(name) = names.iter().find(|name| stays_at_top(name, is_disk_root)) {
        bail!("{} at its top is in the way; rename it for now", quoted(name.as_ref()));
    }
    let own = top_attributes::obstacle_to_copying(&sys::stat(top)?);
    Ok(Manifest::of(top, names)?.drop_immovable(top).or(own))
}
