//! The list of the directories that this user has compressed.
//!
//! Each entry is a symbolic link called `ID.HASH`: the id in the directory's config, and a hash of its path.
//! A link is created atomically, so no command needs a lock.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::autostart::{Unit, path_hash};
use super::nested::{HOME, STORE};
use super::placement::{Placement, State};
use crate::commands::common::output::{self, quoted};
use crate::commands::common::paths::user_directory;
use crate::store::live_mount_at;
use crate::sys::{Dir, MountEntry};

pub(in crate::commands) struct Registration {
    pub directory: PathBuf,
    pub id: u32,
    link: PathBuf,
}

fn folder() -> Option<PathBuf> {
    Some(user_directory("XDG_STATE_HOME", ".local/state")?.join("pleatfs/directories"))
}

/// Sorted by path, so that a directory comes before those inside it.
pub(in crate::commands) fn registrations() -> Vec<Registration> {
    let read = |link: PathBuf| {
        let id = link.file_stem()?.to_str()?.parse().ok()?;
        Some(Registration { directory: link.read_link().ok()?, id, link })
    };
    let entries =
        folder().and_then(|folder| folder.read_dir().ok()).into_iter().flatten().flatten();
    let mut found: Vec<_> = entries.filter_map(|entry| read(entry.path())).collect();
    found.sort_by(|one, other| one.directory.cmp(&other.directory));
    found
}

impl Registration {
    /// Whether `mount` was made while the directory was at the registered path.
    pub fn was_mounted_as(&self, mount: &MountEntry) -> bool {
        mount.source == self.directory.join(HOME).join(STORE)
    }

    /// Whether there is no compressed directory at its path: it was moved or removed, or its disk
    /// is not mounted.
    pub fn is_missing(&self) -> bool {
        live_mount_at(&self.directory).is_none()
            && matches!(
                State::on_disk(&self.directory),
                Ok(State::Ordinary | State::Unmounted(Placement::Sibling(_)))
            )
    }
}

fn try_to_register(directory: &Path, id: u32) -> Result<()> {
    let folder = folder().context("this user has no home directory")?;
    let link = folder.join(format!("{id}.{}", path_hash(directory)));
    if link.symlink_metadata().is_err() {
        std::fs::create_dir_all(&folder).with_context(|| quoted(&folder))?;
        std::os::unix::fs::symlink(directory, &link)?;
        Dir::open(&folder)?.sync()?;
    }
    for old in registrations().iter().filter(|old| old.link != link) {
        if old.directory == directory {
            std::fs::remove_file(&old.link)?;
        } else if old.id == id && old.is_missing() {
            if Unit::of(&old.directory).is_some_and(|unit| unit.is_installed()) {
                Unit::of(directory).map_or(Ok(()), |unit| unit.install())?;
            }
            forget(&old.directory);
        }
    }
    Ok(())
}

/// Puts `directory` on the list. If it was moved here, its old entry is removed and its unit is replaced.
pub(in crate::commands) fn register(directory: &Path, id: u32) {
    if let Err(error) = try_to_register(directory, id) {
        output::complain(format_args!(
            "warning: `pleatfs mount --all` may not know {}: {error:#}",
            quoted(directory)
        ));
    }
}

/// Forgets the paths from which the directory with this `id` has been moved away.
pub(super) fn forget_old_paths(id: u32) {
    for old in registrations().iter().filter(|old| old.id == id && old.is_missing()) {
        forget(&old.directory);
    }
}

/// Takes `directory` off the list, and removes its unit.
pub(in crate::commands) fn forget(directory: &Path) {
    let forget = || {
        Unit::of(directory).map_or(Ok(()), |unit| unit.remove())?;
        let mut own = registrations().into_iter().filter(|it| it.directory == directory);
        anyhow::Ok(own.try_for_each(|it| std::fs::remove_file(it.link))?)
    };
    if let Err(error) = forget() {
        output::complain(format_args!(
            "warning: {} may still be mounted at boot or login: {error:#}",
            quoted(directory)
        ));
    }
}
