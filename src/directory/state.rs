//! What state a directory is in.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::home::{HOME, store_in};
use super::placeholder::is_placeholder;
use super::sibling::{Sibling, has_entries};
use super::{Home, Mounted, Nested, is_in_place, nested, sibling};
use crate::client::unmount_at;
use crate::console::{quoted, shell_word};
use crate::paths::{is_stale, resolve};
use crate::store::{Access, StoreLock, live_mount_at};
use crate::sys::{Dir, MountEntry};

pub(crate) enum State {
    Ordinary,
    /// A run was interrupted while all files were plain.
    Interrupted(Unfinished),
    /// Its store lies beside it, mounted or not.
    Adopted(Sibling),
    Unmounted(Nested),
    Mounted(Mounted),
}

pub(crate) enum Unfinished {
    Nested(Nested),
    Sibling(Sibling),
}

impl State {
    /// `directory` has no symlinks in it. A stale mount on it, whose daemon is gone, is unmounted.
    pub fn of(directory: &Path) -> Result<Self> {
        let adopted =
            |mount: &MountEntry| Sibling::of(directory).filter(|it| it.is_source_of(mount));
        let is_its_own = |mount| is_in_place(&mount) || adopted(&mount).is_some();
        // `is_stale` also triggers an automount.
        if is_stale(directory) && live_mount_at(directory).is_some_and(is_its_own) {
            unmount_at(directory)?;
        }
        let Some(mount) = live_mount_at(directory) else { return Self::on_disk(directory) };
        Ok(match adopted(&mount) {
            Some(sibling) => Self::Adopted(sibling),
            None => Mounted::of(&mount)?.map_or(Self::Ordinary, Self::Mounted),
        })
    }

    /// Like [`Self::of`], for a directory with no pleatfs mount on it.
    pub fn on_disk(directory: &Path) -> Result<Self> {
        if let Ok(nested) = Nested::at(directory)
            && let Some(stage) = nested.stage()?
        {
            return Ok(match stage.can_be_mounted() {
                true => Self::Unmounted(nested),
                false => Self::Interrupted(Unfinished::Nested(nested)),
            });
        }
        let Some(sibling) = Sibling::of(directory) else { return Ok(Self::Ordinary) };
        Ok(match sibling.stage()? {
            Some(sibling::Stage::Adopted) => Self::Adopted(sibling),
            Some(sibling::Stage::Beside) => Self::Interrupted(Unfinished::Sibling(sibling)),
            None => Self::Ordinary,
        })
    }
}

impl Unfinished {
    pub(super) fn make_ordinary(&self) -> Result<()> {
        match self {
            Self::Nested(nested) => nested.finish_moving_out(),
            Self::Sibling(sibling) => {
                let _lock = StoreLock::acquire(&sibling.directory, Access::Write)?;
                match sibling.stage()? {
                    Some(sibling::Stage::Beside) => sibling.remove_placeholder(),
                    None => Ok(()),
                    Some(_) => bail!("another pleatfs process has compressed it meanwhile"),
                }
            }
        }
    }
}

/// The compressed directory that `mount STORE MOUNTPOINT` means, if it means one. It fails where a
/// forgotten line in /etc/fstab would hide the files of a directory that is ordinary again.
pub(crate) fn to_mount(store: &Path, mountpoint: &Path) -> Result<Option<Nested>> {
    let names_sibling = Sibling::of(mountpoint).is_some_and(|it| it.hidden == store);
    if !names_sibling && store != mountpoint && store != store_in(mountpoint) {
        return Ok(None);
    }
    match State::on_disk(mountpoint)? {
        // An adopted directory's line would otherwise mount a new, empty store over the one that has moved.
        State::Unmounted(nested) => Ok(Some(nested)),
        State::Adopted(_) if is_placeholder(mountpoint) => Ok(None),
        _ if store == mountpoint || !(is_placeholder(store) || has_entries(mountpoint)) => Ok(None),
        _ => bail!(
            "{} is not compressed, and a mount would hide its files; run `pleatfs compress {}`",
            quoted(mountpoint),
            shell_word(mountpoint)
        ),
    }
}

/// If `path` is, or lies in, a compressed directory that is not mounted: that directory's home, and the
/// corresponding path within the store.
pub(crate) fn locate(path: &Path, access: Access) -> Result<Option<(Home, PathBuf)>> {
    let Ok(path) = resolve(path) else { return Ok(None) };
    for directory in path.ancestors() {
        let nested = match State::on_disk(directory)? {
            State::Unmounted(nested) if nested.stage()? != Some(nested::Stage::MovingIn) => nested,
            State::Unmounted(nested) | State::Interrupted(Unfinished::Nested(nested))
                if Dir::open(&nested.directory.join(HOME)).is_ok()
                    || nested.stage()? == Some(nested::Stage::MovingIn) =>
            {
                bail!(interrupted(directory))
            }
            // If it has files of its own, a store just happens to have the sibling's name.
            State::Adopted(_) if is_placeholder(directory) || !has_entries(directory) => {
                bail!(adopted(directory))
            }
            _ => continue,
        };
        let below = path.strip_prefix(directory)?;
        let below = below.strip_prefix(store_in("".as_ref())).unwrap_or(below);
        nested.note_user(access)?;
        return Ok(Some((nested.home()?, below.into())));
    }
    Ok(None)
}

pub(crate) fn interrupted(directory: &Path) -> String {
    format!(
        "a run on {} was interrupted; `pleatfs compress {1}` or `pleatfs uncompress {1}` finishes it",
        quoted(directory),
        shell_word(directory)
    )
}

pub(crate) fn adopted(directory: &Path) -> String {
    format!(
        "the store of {} lies beside it; `pleatfs compress {1}` moves that inside, and `pleatfs uncompress {1}` brings the files back",
        quoted(directory),
        shell_word(directory)
    )
}
