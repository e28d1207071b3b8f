//! The list of the directories that this user has compressed.
//!
//! Each entry is a symbolic link called `ID.HASH`: the id in the directory's config, and a hash of its path.
//! A link is created atomically, so no command needs a lock.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::Unit;
use super::unit::path_hash;
use crate::console;
use crate::console::quoted;
use crate::paths::{resolve, user_directory};
use crate::sys::Dir;

pub(crate) struct Registration {
    pub directory: PathBuf,
    pub id: u32,
    link: PathBuf,
}

pub(crate) fn folder() -> Option<PathBuf> {
    Some(user_directory("XDG_STATE_HOME", ".local/state")?.join("pleatfs/directories"))
}

/// Sorted by path, so that a directory comes before those inside it.
pub(crate) fn registrations() -> Vec<Registration> {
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

/// Puts `directory` on the list, in place of an entry with another id.
pub(crate) fn add(directory: &Path, id: u32) -> Result<()> {
    let folder = folder().context("this user has no home directory")?;
    // Root's own home comes back by its unit. The list could not be read until then.
    if resolve(&folder)?.starts_with(directory) {
        return Ok(());
    }
    let link = folder.join(format!("{id}.{}", path_hash(directory)));
    if link.symlink_metadata().is_err() {
        std::fs::create_dir_all(&folder).with_context(|| quoted(&folder))?;
        std::os::unix::fs::symlink(directory, &link)?;
        Dir::open(&folder)?.sync()?;
    }
    let mut old =
        registrations().into_iter().filter(|it| it.directory == directory && it.link != link);
    Ok(old.try_for_each(|old| std::fs::remove_file(old.link))?)
}

/// Takes `directory` off the list, and removes its unit.
pub(crate) fn forget(directory: &Path) {
    let forget = || {
        Unit::of(directory).map_or(Ok(()), |unit| unit.remove())?;
        let mut own = registrations().into_iter().filter(|it| it.directory == directory);
        anyhow::Ok(own.try_for_each(|it| std::fs::remove_file(it.link))?)
    };
    if let Err(error) = forget() {
        console::complain(format_args!(
            "warning: {} may still be mounted at boot or login: {error:#}",
            quoted(directory)
        ));
    }
}
