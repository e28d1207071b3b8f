//! Running a command while the store is frozen.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::io::Errno;

use super::ask::open_mount;
use super::report_of;
use crate::console;
use crate::console::quoted;
use crate::fs::{ControlReply, ControlRequest};
use crate::fuse::ask_daemon;
use crate::sys::{Dir, MountEntry, ffi};

/// The environment variable in which `pleatfs freeze` tells its command which store it may read with no lock.
pub(crate) const FROZEN_VARIABLE: &str = "PLEATFS_FROZEN";
/// How often to try for a descriptor of the daemon. Each request of another user closes them again.
const TRIES: usize = 100;
/// How often the daemon hears that this command is still there, in case it cannot see the process.
const POLL_EVERY: Duration = Duration::from_secs(1);

/// A path by which other processes reach the store, for as long as the directory that comes with it is open.
fn path_to_store(mount: &MountEntry, top: &File) -> Result<(PathBuf, Option<Dir>)> {
    let report = report_of(top)?;
    let path = report.store_path(mount);
    let Some(address) = report.store.filter(|it| it.is_nested) else { return Ok((path, None)) };
    let above = format!("/proc/{}/fd/{}/..", report.pid, address.descriptor);
    let open =
        || ask_daemon(top, &ControlRequest::Expose).and_then(|_| Ok(Dir::open(above.as_ref())?));
    let is_settled =
        |it: &crate::error::Result<Dir>| !it.as_ref().is_err_and(|it| it.is(Errno::ACCESS));
    let home = std::iter::repeat_with(open).take(TRIES).find(is_settled).unwrap_or_else(open);
    let home = home.with_context(|| format!("cannot reach the store {}", quoted(&path)))?;
    let own = Path::new("/proc/self").canonicalize()?;
    let route = own
        .join(format!("fd/{}", home.as_fd().as_raw_fd()))
        .join(path.file_name().unwrap_or_default());
    let found = route.metadata().map(|found| (found.dev(), found.ino()));
    anyhow::ensure!(
        found.ok() == Some(address.identity),
        "the daemon runs in another process namespace"
    );
    Ok((route, Some(home)))
}

/// Returns the exit code of `command`.
pub(crate) fn freeze(path: &Path, command: &[OsString]) -> Result<u8> {
    let (mount, top) = open_mount(path)?;
    let at = quoted(&mount.target);
    let (route, _home) =
        path_to_store(&mount, &top).with_context(|| format!("cannot freeze {at}"))?;
    let frozen =
        ask_daemon(&top, &ControlRequest::Freeze).with_context(|| format!("cannot freeze {at}"))?;
    // A copy that lacks some writes is better than none, but the exit code must show that it is incomplete.
    let mut is_whole = true;
    if let ControlReply::Frozen(Some(reason)) = frozen {
        is_whole = false;
        console::complain(format_args!("the store differs from the mount: {reason}"));
    }
    let (program, arguments) = command.split_first().context("there is no command")?;
    let mut command = Command::new(program);
    command.args(arguments).env("PLEATFS_STORE", &route).env(FROZEN_VARIABLE, &route);
    // The store thaws if this process dies. Stop the backup too, or it would seem consistent and not be.
    let (ended, has_ended) = mpsc::channel::<()>();
    let ran = std::thread::scope(|scope| {
        let top = &top;
        scope.spawn(move || {
            while has_ended.recv_timeout(POLL_EVERY) == Err(RecvTimeoutError::Timeout) {
                _ = ask_daemon(top, &ControlRequest::Poll { cancels: false });
            }
        });
        let _ends_the_polls = ended;
        ffi::ending_with_us(&mut command).status()
    });
    if let Err(error) = ask_daemon(&top, &ControlRequest::Thaw) {
        is_whole = false;
        console::complain(format_args!("the daemon of {at} ended during the command: {error}"));
    }
    // The same exit codes as a shell gives.
    Ok(match ran {
        Ok(status) if status.success() && !is_whole => 1,
        Ok(status) => {
            status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
        }
        Err(error) => {
            console::complain(format_args!("cannot run {}: {error}", quoted(program.as_ref())));
            if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
        }
    })
}
