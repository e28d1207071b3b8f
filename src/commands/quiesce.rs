//! `pleatfs sync` and `pleatfs freeze`.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use super::Status;
use super::mount::{is_stale, resolve};
use super::output::{self, quoted};
use super::place::mount_holding;
use crate::fs::{ControlReply, ControlRequest, MountReport};
use crate::fuse::ask_daemon;
use crate::sys::{MountEntry, ffi};

#[derive(clap::Args)]
pub(crate) struct SyncArgs {
    /// A mount point, or anything in the mount
    #[arg(value_name = "MOUNT")]
    mount: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct FreezeArgs {
    /// A mount point, or anything in the mount
    #[arg(value_name = "MOUNT")]
    mount: PathBuf,
    /// What to run meanwhile. It finds the store's path in $PLEATFS_STORE
    #[arg(required = true, last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// The mount that `path` is in, and its top directory.
fn open_mount(path: &Path) -> Result<(MountEntry, File)> {
    let path = resolve(path)?;
    if is_stale(&path) {
        bail!("the daemon of {0} is gone; `pleatfs status {0}` says what to do", quoted(&path));
    }
    let mount = mount_holding(&path)
        .with_context(|| format!("{} is in no pleatfs mount", quoted(&path)))?;
    let top = File::open(&mount.target).with_context(|| quoted(&mount.target))?;
    Ok((mount, top))
}

/// A daemon answers EINVAL to a request that it does not know.
pub(super) fn ask_new_daemon(top: &File, request: &ControlRequest) -> Result<ControlReply> {
    match ask_daemon(top, request) {
        Err(error) if error.errno() == libc::EINVAL => {
            bail!("its daemon is an older version of pleatfs; unmount and mount again")
        }
        other => Ok(other?),
    }
}

pub(super) fn report_of(top: &File) -> Result<MountReport> {
    match ask_new_daemon(top, &ControlRequest::Status { clear: false })? {
        ControlReply::Status(report) => Ok(*report),
        other => Err(other.unexpected().into()),
    }
}

pub(super) fn sync_mount(path: &Path) -> Result<()> {
    let (mount, top) = open_mount(path)?;
    let ask = || {
        ask_new_daemon(&top, &ControlRequest::SyncAll)
            .with_context(|| format!("not all writes to {} are on the disk", quoted(&mount.target)))
    };
    while let ControlReply::Working(_) = ask()? {}
    Ok(())
}

pub(crate) fn sync(args: &SyncArgs) -> Result<Status> {
    sync_mount(&args.mount).map(|()| Status::Done)
}

pub(crate) fn freeze(args: &FreezeArgs) -> Result<Status> {
    let (mount, top) = open_mount(&args.mount)?;
    let at = quoted(&mount.target);
    let frozen = ask_new_daemon(&top, &ControlRequest::Freeze)
        .with_context(|| format!("cannot freeze {at}"))?;
    if let ControlReply::Frozen(Some(reason)) = frozen {
        output::complain(format_args!("warning: the store may lack the last writes: {reason}"));
    }
    let (program, arguments) = args.command.split_first().context("there is no command")?;
    let mut command = Command::new(program);
    // Once this process is gone the store thaws, and a backup that went on would pass for whole.
    let ran =
        ffi::ending_with_us(command.args(arguments)).env("PLEATFS_STORE", &mount.source).status();
    if let Err(error) = ask_daemon(&top, &ControlRequest::Thaw) {
        output::complain(format_args!(
            "warning: the daemon of {at} ended during the command: {error}"
        ));
    }
    // These are the codes that a shell gives.
    Ok(Status::Exactly(match ran {
        Ok(status) => {
            status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
        }
        Err(error) => {
            output::complain(format_args!("cannot run {}: {error}", quoted(program.as_ref())));
            if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
        }
    }))
}
