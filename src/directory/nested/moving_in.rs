//! The steps that bring a directory's entries into its nested store.

use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, CWD, Mode};

use super::{HOME, MOVING_IN, Manifest, NOTICE, Nested, STORE, remove_if_there};
use crate::client::check_unused;
use crate::console::quoted;
use crate::directory::config::Config;
use crate::directory::placeholder::ROLE_XATTR;
use crate::directory::seal::{SEALED, UNLISTED, set_mode, unseal};
use crate::directory::top_attributes;
use crate::directory::top_attributes::Saved;
use crate::sys::{self, Dir, xattr};

const NOTICE_TEXT: &str = "\
This directory is compressed by pleatfs, and is not mounted.

The files under .pleatfs are not the real ones. They are compressed, or are
empty stubs of what is packed. Do not copy them out singly, edit or delete them.

To use the directory again:   pleatfs mount DIRECTORY
To copy the real files out:   pleatfs get --salvage DIRECTORY . DESTINATION

The second needs no FUSE, and works on a copy, a snapshot or a damaged disk.
";

impl Nested {
    /// Fails if an ordinary directory has a name that we need.
    pub fn check_names_free(&self) -> Result<()> {
        match [HOME, NOTICE].into_iter().find(|name| self.top.stat(name.as_ref()).is_ok()) {
            Some(name) => bail!("{} is in the way; rename it", quoted(&self.directory.join(name))),
            None => Ok(()),
        }
    }

    /// Why some entry of an ordinary directory cannot be moved, or `None` if all can.
    pub fn obstacle(&self) -> Result<Option<String>> {
        Ok(Manifest::of(&self.top, self.entries()?)?.drop_immovable(&self.top))
    }

    fn make_home(&self) -> Result<Dir> {
        rustix::fs::mkdirat(&self.top, HOME, Mode::RWXU)?;
        let home = self.home_dir()?;
        set_mode(&home, Mode::RWXU)?;
        Ok(home)
    }

    /// Takes an ordinary directory, whose lock the caller holds, to [`super::Stage::MovingIn`], or else
    /// leaves it as it was.
    pub fn begin_moving_in(&self, config: &Config) -> Result<()> {
        Saved::note(&self.top, &self.top)?;
        let begin = || {
            set_mode(&self.top, SEALED)?;
            // A program may have started to use the directory since the first check.
            check_unused(&self.directory)?;
            let names = self.entries()?;
            unseal(&self.top, UNLISTED)?;
            let home = self.make_home()?;
            rustix::fs::mkdirat(&home, STORE, Mode::RWXU)?;
            let store = self.home()?;
            top_attributes::copy(&self.top, &store.open()?)?;
            set_mode(store.open()?, Mode::RWXU)?;
            Manifest::of(&self.top, names)?.write(&home, MOVING_IN)?;
            set_mode(&self.top, SEALED)?;
            home.sync_disk()?;
            store.store_config(config)
        };
        begin().inspect_err(|_| _ = self.restore())
    }

    /// Moves a sibling store into its empty placeholder, where it becomes a nested store. The caller
    /// holds the store's lock. A store with no config gets the `known` options.
    pub fn take_sibling(&self, sibling: &Path, known: Vec<String>) -> Result<()> {
        let (home, store) = (self.make_home()?, Dir::open(sibling)?);
        let take = || rustix::fs::renameat(CWD, sibling, &home, STORE);
        sys::with_mode_lifted(&store, take)
            .inspect_err(|_| _ = remove_if_there(&self.top, HOME, AtFlags::REMOVEDIR))
            .with_context(|| format!("cannot move {} into it", quoted(sibling)))?;
        self.home()?.ensure_config(known)?;
        home.sync_disk()?;
        self.seal()
    }

    /// Runs `mount`, which has to call [`Self::finish_moving_in`] before it serves a request. Until then the
    /// directory is open enough for a user without root to mount on it.
    pub fn mounting<T>(&self, mount: impl FnOnce() -> Result<T>) -> Result<T> {
        if !sys::is_root() {
            unseal(&self.top, UNLISTED)?;
        }
        mount().inspect_err(|_| _ = self.seal())
    }

    /// Goes to [`super::Stage::Compressed`], with the directory sealed. The caller holds the store's lock.
    pub fn finish_moving_in(&self) -> Result<()> {
        let (home, store) = (self.home_dir()?, self.home()?.open()?);
        if home.stat(MOVING_IN.as_ref()).is_ok() {
            self.unsealed(UNLISTED, || {
                Manifest::read(&home, MOVING_IN)?.move_all(&self.top, &store)?;
                Saved::on(&self.top).map_or(Ok(()), |saved| saved.give_to(&store))?;
                home.sync_disk()?;
                remove_if_there(&home, MOVING_IN, AtFlags::empty())?;
                Ok(home.sync()?)
            })?;
        }
        // The owner's `rsync --delete` opens the directory by itself, and would go on into the store.
        if Mode::from_raw_mode(sys::stat(&home)?.st_mode) != UNLISTED {
            _ = set_mode(&home, UNLISTED);
        }
        if sys::as_owner(&self.top, || self.top.pin(NOTICE.as_ref())).is_ok() {
            return self.seal();
        }
        // The mount works without these steps, which fail on a full or read-only disk.
        _ = self.unsealed(UNLISTED, || {
            Saved::remove(&self.top)?;
            _ = xattr::remove(&self.top, ROLE_XATTR);
            Ok(self.top.write_file(NOTICE, NOTICE_TEXT.as_bytes(), Mode::from_raw_mode(0o444))?)
        });
        self.seal()
    }
}
