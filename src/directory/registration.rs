//! Keeping the user's list and units in step with directories that move.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::home::store_in;
use super::state::State;
use crate::autostart::registry::Registration;
use crate::autostart::{Unit, registry};
use crate::console;
use crate::console::quoted;
use crate::store::live_mount_at;
use crate::sys::MountEntry;

/// Whether `mount` was made while the directory was at the registered path.
pub(crate) fn was_mounted_as(listed: &Registration, mount: &MountEntry) -> bool {
    mount.source == store_in(&listed.directory)
}

/// Whether there is no compressed directory at its path: it was moved or removed, or its disk
/// is not mounted.
pub(crate) fn is_missing(listed: &Registration) -> bool {
    live_mount_at(&listed.directory).is_none()
        && matches!(State::on_disk(&listed.directory), Ok(State::Ordinary | State::Adopted(_)))
}

/// The paths from which the directory with this `id` has been moved away.
pub(super) fn old_paths(id: u32) -> Vec<PathBuf> {
    let old = registry::registrations().into_iter().filter(|it| it.id == id && is_missing(it));
    old.map(|it| it.directory).collect()
}

/// Puts `directory` on the list. If it was moved here, its old entry is removed and its unit is replaced.
pub(crate) fn register(directory: &Path, id: u32) {
    let register = || -> Result<()> {
        registry::add(directory, id)?;
        for old in old_paths(id).iter().filter(|old| *old != directory) {
            if Unit::of(old).is_some_and(|unit| unit.is_installed()) {
                Unit::of(directory).map_or(Ok(()), |unit| unit.install(&store_in(directory)))?;
            }
            registry::forget(old);
        }
        Ok(())
    };
    if let Err(error) = register() {
        let directory = quoted(directory);
        console::complain(format_args!(
            "warning: `pleatfs mount --all` may not know {directory}: {error:#}"
        ));
    }
}
