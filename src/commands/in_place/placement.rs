//! What state a directory is in, and the steps that are the same wherever its store lies.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::mounted::{Mounted, is_in_place};
use super::nested::{self, HOME, Nested, STORE};
use super::placeholder::is_placeholder;
use super::sibling::{self, Sibling, has_entries};
use super::store::Store;
use super::strays::Clearing;
use crate::commands::common::output::{quoted, shell_word};
use crate::commands::common::paths::{is_stale, resolve};
use crate::commands::unmount::unmount_at;
use crate::store::{Access, StoreLock, live_mount_at};
use crate::sys::{self, Dir};

/// A directory that is not mounted, by where its store lies.
pub(in crate::commands) enum Placement {
    Nested(Nested),
    Sibling(Sibling),
}

pub(in crate::commands) enum State {
    Ordinary,
    /// A run was interrupted while all files were plain. [`Placement::make_ordinary`] recovers from that.
    Interrupted(Placement),
    Unmounted(Placement),
    Mounted(Box<Mounted>),
}

impl State {
    /// `directory` has no symlinks in it. A stale mount on it, whose daemon is gone, is unmounted.
    pub fn of(directory: &Path) -> Result<Self> {
        // `is_stale` also triggers an automount.
        if is_stale(directory) && live_mount_at(directory).is_some_and(|mount| is_in_place(&mount))
        {
            unmount_at(directory)?;
        }
        match live_mount_at(directory) {
            Some(mount) => {
                Ok(Mounted::of(&mount)?.map_or(Self::Ordinary, |it| Self::Mounted(it.into())))
            }
            None => Self::on_disk(directory),
        }
    }

    /// Like [`Self::of`], for a directory with no pleatfs mount on it.
    pub fn on_disk(directory: &Path) -> Result<Self> {
        if let Ok(nested) = Nested::at(directory)
            && let Some(stage) = nested.stage()?
        {
            let placement = Placement::Nested(nested);
            return Ok(match stage.can_be_mounted() {
                true => Self::Unmounted(placement),
                false => Self::Interrupted(placement),
            });
        }
        let Some(sibling) = Sibling::of(directory) else { return Ok(Self::Ordinary) };
        Ok(match sibling.stage()? {
            Some(sibling::Stage::Adopted) => Self::Unmounted(Placement::Sibling(sibling)),
            Some(sibling::Stage::Beside) => Self::Interrupted(Placement::Sibling(sibling)),
            None => Self::Ordinary,
        })
    }
}

impl Placement {
    /// The compressed directory that `mount STORE MOUNTPOINT` means, if it means one. It fails where
    /// a forgotten line in /etc/fstab would hide the files of a directory that is ordinary again.
    pub fn to_mount(store: &Path, mountpoint: &Path) -> Result<Option<Self>> {
        let names_sibling = Sibling::of(mountpoint).is_some_and(|it| it.hidden == store);
        if !names_sibling && store != mountpoint && store != mountpoint.join(HOME).join(STORE) {
            return Ok(None);
        }
        match State::on_disk(mountpoint)? {
            // The fstab line of an adopted directory goes on working once its store is nested.
            State::Unmounted(nested @ Self::Nested(_)) => Ok(Some(nested)),
            State::Unmounted(sibling) if is_placeholder(mountpoint) => Ok(Some(sibling)),
            _ if store == mountpoint || !(is_placeholder(store) || has_entries(mountpoint)) => {
                Ok(None)
            }
            _ => bail!(
                "{} is not adopted or compressed, and a mount would hide its files; run `pleatfs compress {}`",
                quoted(mountpoint),
                shell_word(mountpoint)
            ),
        }
    }

    pub fn directory(&self) -> &Path {
        match self {
            Self::Nested(nested) => &nested.directory,
            Self::Sibling(sibling) => &sibling.directory,
        }
    }

    pub fn store(&self) -> Result<Store> {
        match self {
            Self::Nested(nested) => nested.store(),
            Self::Sibling(sibling) => sibling.store(),
        }
    }

    /// Locks the store. Fails if another process moved or dissolved the store while we waited for the lock.
    pub fn lock(&self, access: Access) -> Result<StoreLock> {
        let store = self.store()?;
        let lock = StoreLock::acquire(&store.route(), access)?;
        let is_compressed = match self {
            Self::Nested(nested) => nested.stage()?.is_some_and(nested::Stage::can_be_mounted),
            Self::Sibling(sibling) => sibling.stage()? == Some(sibling::Stage::Adopted),
        };
        if !(is_compressed && lock.is_on(store.open()?)?) {
            bail!(
                "another pleatfs process has just moved its store, or made it an ordinary directory"
            );
        }
        if access == Access::Write {
            self.note_writer()?;
        }
        Ok(lock)
    }

    fn note_writer(&self) -> Result<()> {
        match self {
            Self::Nested(nested) if sys::is_root() => nested.end_owner_only(),
            _ => Ok(()),
        }
    }

    /// Makes the mount point ready, under the store's lock. Returns what to tell the user of files
    /// that were written there.
    pub fn take_in_strays(&self, clearing: Clearing) -> Result<Vec<String>> {
        match self {
            Self::Nested(nested) => nested.take_in_strays(clearing),
            Self::Sibling(sibling) => {
                sibling.ensure_placeholder().and_then(|()| sibling.take_in_strays(clearing))
            }
        }
    }

    /// Runs `mount`, which has to call [`Self::finish_moving_in`] before it serves a request.
    pub fn mounting<T>(&self, mount: impl FnOnce() -> Result<T>) -> Result<T> {
        let Self::Nested(nested) = self else { return mount() };
        nested.open_for_mounting()?;
        mount().inspect_err(|_| _ = nested.seal())
    }

    /// Brings all of the directory's entries into the store, whose lock the caller holds.
    pub fn finish_moving_in(&self) -> Result<()> {
        match self {
            Self::Nested(nested) => nested.finish_moving_in(),
            Self::Sibling(_) => Ok(()),
        }
    }

    /// Makes the directory an ordinary one again. Every file in its store must be plain.
    pub(super) fn dissolve(&self, lock: StoreLock) -> Result<()> {
        match self {
            Self::Sibling(sibling) => {
                sibling.exchange().and_then(|()| sibling.remove_placeholder())
            }
            Self::Nested(nested) => match nested.store()?.detour_out(&nested.directory)? {
                Some(sibling) => {
                    nested.give_to_sibling(&sibling.hidden)?;
                    Self::Sibling(sibling).dissolve(lock)
                }
                None => {
                    nested.begin_moving_out()?;
                    drop(lock);
                    nested.finish_moving_out()
                }
            },
        }
    }

    /// Recovers from [`State::Interrupted`], and leaves an ordinary directory.
    pub(super) fn make_ordinary(&self) -> Result<()> {
        match self {
            Self::Nested(nested) => nested.finish_moving_out(),
            Self::Sibling(sibling) => {
                let _lock = StoreLock::acquire(&sibling.directory, Access::Write)?;
                match sibling.stage()? {
                    Some(sibling::Stage::Beside) => sibling.remove_placeholder(),
                    None => Ok(()),
                    Some(_) => bail!("another pleatfs process has adopted it meanwhile"),
                }
            }
        }
    }
}

impl Store {
    /// If a nested store has an entry that we cannot move, the sibling that it must become in order to be
    /// dissolved: a sibling is exchanged whole, so no entry moves.
    pub(super) fn detour_out(&self, directory: &Path) -> Result<Option<Sibling>> {
        let Some(obstacle) = self.obstacle_to_moving_out(directory)? else { return Ok(None) };
        Sibling::of(directory).filter(|it| it.check_possible().is_ok()).map(Some).context(obstacle)
    }
}

/// If `path` is, or lies in, a compressed directory that is not mounted: that directory's store, and the
/// corresponding path within the store.
pub(in crate::commands) fn locate(path: &Path, access: Access) -> Result<Option<(Store, PathBuf)>> {
    let Ok(path) = resolve(path) else { return Ok(None) };
    for directory in path.ancestors() {
        let placement = match State::on_disk(directory)? {
            State::Unmounted(placement) => placement,
            State::Interrupted(Placement::Nested(nested))
                if Dir::open(&nested.directory.join(HOME)).is_ok() =>
            {
                bail!("{}", interrupted(directory))
            }
            _ => continue,
        };
        let below = path.strip_prefix(directory)?;
        let below = match &placement {
            Placement::Nested(nested) if nested.stage()? == Some(nested::Stage::MovingIn) => {
                bail!("{}", interrupted(directory))
            }
            Placement::Nested(_) => {
                below.strip_prefix(Path::new(HOME).join(STORE)).unwrap_or(below)
            }
            // Not adopted: the directory has its own files, and a store just happens to
            // have the sibling's name.
            Placement::Sibling(_) if has_entries(directory) && !is_placeholder(directory) => {
                continue;
            }
            Placement::Sibling(_) => below,
        };
        if access == Access::Write {
            placement.note_writer()?;
        }
        return Ok(Some((placement.store()?, below.into())));
    }
    Ok(None)
}

pub(in crate::commands) fn interrupted(directory: &Path) -> String {
    format!(
        "a run on {} was interrupted; `pleatfs compress {1}` or `pleatfs uncompress {1}` finishes it",
        quoted(directory),
        shell_word(directory)
    )
}
