//! Asking the daemon of a mount.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::console::quoted;
use crate::fs::{ControlReply, ControlRequest, MountReport};
use crate::fuse::ask_daemon;
use crate::paths::{is_stale, mount_holding, resolve};
use crate::sys::MountEntry;

/// The mount that `path` is in, and its top directory.
pub(crate) fn open_mount(path: &Path) -> Result<(MountEntry, File)> {
    let path = resolve(path)?;
    if is_stale(&path) {
        bail!("the daemon of {0} is gone; `pleatfs status {0}` says what to do", quoted(&path));
    }
    let mount = mount_holding(&path)
        .with_context(|| format!("{} is in no pleatfs mount", quoted(&path)))?;
    let top = File::open(&mount.target).with_context(|| quoted(&mount.target))?;
    Ok((mount, top))
}

pub(crate) fn report_of(top: &File) -> Result<MountReport> {
    match ask_daemon(top, &ControlRequest::Status { clear: false })? {
        ControlReply::Status(report) => Ok(*report),
        other => Err(other.unexpected().into()),
    }
}

pub(crate) fn sync_mount(path: &Path) -> Result<()> {
    let (mount, top) = open_mount(path)?;
    let ask = || {
        ask_daemon(&top, &ControlRequest::SyncAll)
            .with_context(|| format!("not all writes to {} are on the disk", quoted(&mount.target)))
    };
    while let ControlReply::Working(_) = ask()? {
        // The store is frozen.
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    Ok(())
}
