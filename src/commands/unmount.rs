//! `pleatfs unmount`.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags};

use super::Exit;
use super::common::output::{self, quoted};
use super::common::paths::resolve;
use crate::fs::{ControlReply, ControlRequest};
use crate::fuse::{self, ask_daemon};
use crate::store::{Access, StoreLock, live_mount_at, live_mounts};

/// The daemon has synced by then, so only another mount of it can keep it this long.
const PATIENCE: Timespec = Timespec { tv_sec: 60, tv_nsec: 0 };
/// Any program that looks at all mounts, as `df` does, makes each busy for a moment.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct UnmountArgs {
    /// Where the store is mounted
    mountpoint: PathBuf,
}

pub(crate) fn unmount(args: &UnmountArgs) -> Result<Exit> {
    unmount_at(&resolve(&args.mountpoint)?).map(|()| Exit::Done)
}

/// `mountpoint` has no links in it.
pub(super) fn unmount_at(mountpoint: &Path) -> Result<()> {
    let at = quoted(mountpoint);
    let mount =
        live_mount_at(mountpoint).with_context(|| format!("{at} is not a pleatfs mount point"))?;

    // A stale mount has no daemon, and another user's does not answer us.
    let root = File::open(mountpoint).ok();
    let pid = root.as_ref().and_then(|root| match ask_daemon(root, &ControlRequest::Identify) {
        Ok(ControlReply::Daemon { pid }) => Pid::from_raw(pid),
        _ => None,
    });
    let daemon = pid.and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    let root = root.filter(|_| pid.is_some());
    let synced = root.as_ref().map(|root| ask_daemon(root, &ControlRequest::Sync)).transpose();
    let unsaved = root.and_then(|root| ask_daemon(&root, &ControlRequest::Unsaved).ok());

    detach(mountpoint).with_context(|| format!("cannot unmount {at}"))?;
    match daemon {
        Some(daemon) if !has_exited(&daemon)? => bail!(
            "{at} is unmounted and synced, but the daemon still serves a bind mount or another mount namespace"
        ),
        None if mount.source.exists()
            && !live_mounts().iter().any(|other| other.source == mount.source) =>
        {
            StoreLock::acquire(&mount.source, Access::Read)
                .context("the daemon has not finished with the store")?;
        }
        _ => {}
    }
    if let Some(ControlReply::Unsaved { count: count @ 1.., first }) = unsaved {
        let more = if first.len() < count { ", ..." } else { "" };
        output::complain(format_args!(
            "warning: {} lost the last writes, which could not be stored: {}{more}",
            output::count(count, "file"),
            first.join(", ")
        ));
    }
    synced.with_context(|| format!("{at} is unmounted, but some writes could not be stored"))?;
    Ok(())
}

fn detach(mountpoint: &Path) -> Result<()> {
    let start = Instant::now();
    while !try_detach(mountpoint)? {
        if start.elapsed() > BUSY_PATIENCE {
            bail!(
                "it is busy; close its files and leave its directories (`fuser -vm` lists who has not)"
            );
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// False if the mount is busy.
fn try_detach(mountpoint: &Path) -> Result<bool> {
    match fuse::unmount(mountpoint, false) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

fn has_exited(process: &OwnedFd) -> Result<bool> {
    Ok(rustix::io::retry_on_intr(|| {
        rustix::event::poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&PATIENCE))
    })? > 0)
}
