//! `pleatfs sync` and `pleatfs freeze`.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use super::Exit;
use super::common::client::{open_mount, report_of, sync_mount};
use super::common::output::{self, quoted};
use super::common::place::FROZEN_VARIABLE;
use super::in_place::Store;
use crate::fs::{ControlReply, ControlRequest};
use crate::fuse::ask_daemon;
use crate::sys::ffi;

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

pub(crate) fn sync(args: &SyncArgs) -> Result<Exit> {
    sync_mount(&args.mount).map(|()| Exit::Done)
}

pub(crate) fn freeze(args: &FreezeArgs) -> Result<Exit> {
    let (mount, top) = open_mount(&args.mount)?;
    let at = quoted(&mount.target);
    let store =
        Store::served(&mount, &report_of(&top).with_context(|| format!("cannot freeze {at}"))?)?;
    let route = store.public_route()?;
    let frozen =
        ask_daemon(&top, &ControlRequest::Freeze).with_context(|| format!("cannot freeze {at}"))?;
    // A copy that lacks some writes is better than none, but the exit code must show that it is incomplete.
    let mut is_whole = true;
    if let ControlReply::Frozen(Some(reason)) = frozen {
        is_whole = false;
        output::complain(format_args!("the store lacks some writes: {reason}"));
    }
    let (program, arguments) = args.command.split_first().context("there is no command")?;
    let mut command = Command::new(program);
    command.args(arguments).env("PLEATFS_STORE", &route).env(FROZEN_VARIABLE, &route);
    // The store thaws if this process dies. Stop the backup too, or it would seem consistent and not be.
    let ran = ffi::ending_with_us(&mut command).status();
    if let Err(error) = ask_daemon(&top, &ControlRequest::Thaw) {
        is_whole = false;
        output::complain(format_args!("the daemon of {at} ended during the command: {error}"));
    }
    // The same exit codes as a shell gives.
    Ok(Exit::Exactly(match ran {
        Ok(status) if status.success() && !is_whole => 1,
        Ok(status) => {
            status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
        }
        Err(error) => {
            output::complain(format_args!("cannot run {}: {error}", quoted(program.as_ref())));
            if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
        }
    }))
}
