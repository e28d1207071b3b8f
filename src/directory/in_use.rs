//! What keeps a directory from being compressed or uncompressed now.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};

use crate::autostart::Unit;
use crate::console::{quoted, shell_word};
use crate::sys;

/// The unit that can do at the next boot what cannot be done while `directory` is in use.
pub(super) fn unit_for_boot(directory: &Path) -> Result<Unit> {
    if !sys::is_root() || !Unit::has_manager() {
        bail!("--at-boot takes root and systemd");
    }
    Unit::of(directory).context("there is no place for units")
}

/// Adds to a refusal that `verb` can be left to the next boot.
pub(super) fn or_at_boot(refusal: anyhow::Error, verb: &str, directory: &Path) -> anyhow::Error {
    anyhow!(
        "{refusal:#}. Or leave it to the next boot: `sudo pleatfs {verb} --at-boot {}`",
        shell_word(directory)
    )
}

pub(super) fn check_no_mount_inside(directory: &Path) -> Result<()> {
    let is_inside = |target: &Path| target != directory && target.starts_with(directory);
    match sys::mounts().iter().find(|mount| is_inside(&mount.target)) {
        Some(mount) => bail!("{} is mounted inside it; unmount that first", quoted(&mount.target)),
        None => Ok(()),
    }
}

/// Fails if other mounts would keep `directory` from being unmounted, even at boot.
pub(super) fn check_can_unmount(directory: &Path) -> Result<()> {
    if sys::mounts().iter().any(|it| it.target == directory && it.is_automount()) {
        bail!("it has an automount, which would mount it again at once; stop that first");
    }
    check_no_mount_inside(directory)
}
