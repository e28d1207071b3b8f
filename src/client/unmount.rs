//! Unmounting, and waiting until all is stored.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, Signal};

use super::holders::{check_not_bound, check_unused, name_programs};
use crate::console;
use crate::console::quoted;
use crate::error::Error;
use crate::fs::{ControlReply, ControlRequest};
use crate::fuse::{self, ask_daemon};
use crate::paths::is_stale;
use crate::store::{Access, StoreLock, live_mount_at, live_mounts};
use crate::sys::{self, MountEntry};

/// How long to wait for the daemon to exit. It has already synced, so only another mount that it serves
/// can keep it this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// How long to retry a busy mount. A program that visits all mounts, such as `df`, makes each briefly busy.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

/// The daemon of the mount that `top` is in. `None` for a stale mount, and for another user's.
fn daemon_of(top: &File) -> Option<Pid> {
    match ask_daemon(top, &ControlRequest::Identify) {
        Ok(ControlReply::Daemon { pid }) => Pid::from_raw(pid),
        _ => None,
    }
}

fn watch(daemon: Pid) -> Option<OwnedFd> {
    rustix::process::pidfd_open(daemon, PidfdFlags::empty()).ok()
}

/// Has the daemon of `mountpoint` store all that it holds. The error names the files that would lack writes.
fn store_all(mountpoint: &Path) -> Result<()> {
    let Some(top) = File::open(mountpoint).ok().filter(|top| daemon_of(top).is_some()) else {
        return Ok(());
    };
    let synced = ask_daemon(&top, &ControlRequest::Sync);
    let unsaved = match ask_daemon(&top, &ControlRequest::Unsaved) {
        // An upgrade unmounts the previous release's daemon.
        Err(Error::OtherVersion) => None,
        reply => Some(reply.context("its daemon did not say whether all writes are stored")?),
    };
    if let Some(ControlReply::Unsaved { count: count @ 1.., first }) = unsaved {
        let more = if first.len() < count { ", ..." } else { "" };
        bail!(
            "{} lost the last writes, which could not be stored: {}{more}",
            console::count(count, "file"),
            first.join(", ")
        );
    }
    synced.map(drop).context("some writes could not be stored")
}

fn despite_unmount(stored: Result<()>, mountpoint: &Path) -> Result<()> {
    stored.map_err(|error| anyhow!("{} is unmounted, but {error:#}", quoted(mountpoint)))
}

/// Does what umount(8) would do without a helper, and then waits until the daemon has let go of the
/// store, so that its disk can be unmounted next. Returns the exit code.
pub(crate) fn unmount_as_helper(mountpoint: &Path, flags: &[OsString]) -> Result<u8> {
    let has = |flag: &str| flags.iter().any(|given| given == flag);
    // These flags are for a mount that hangs or is in another namespace, so its daemon is not asked.
    let mount = live_mount_at(mountpoint).filter(|_| !["-l", "-f", "-N"].into_iter().any(has));
    let daemon = mount.as_ref().and_then(|_| watch(daemon_of(&File::open(mountpoint).ok()?)?));
    let stored = mount.as_ref().map_or(Ok(()), |_| store_all(mountpoint));
    if sys::is_root() {
        let status = Command::new("umount").arg("-ic").args(flags).arg(mountpoint).status()?;
        if !status.success() {
            return Ok(status.code().unwrap_or(1) as u8);
        }
    } else {
        fuse::unmount(mountpoint, has("-l")).with_context(|| quoted(mountpoint))?;
    }
    if let Some((mount, daemon)) = mount.zip(daemon)
        && !sys::is_mounted_elsewhere(&mount)
        && !has_exited(&daemon, PATIENCE)?
    {
        bail!("{} is unmounted, but its daemon has not finished", quoted(mountpoint));
    }
    despite_unmount(stored, mountpoint).map(|()| 0)
}

/// Either unmounts and waits for the daemon's end, or leaves all as it is and says who holds the mount.
/// `mountpoint` has no symlinks in it.
pub(crate) fn unmount_at(mountpoint: &Path) -> Result<()> {
    let at = quoted(mountpoint);
    let mount =
        live_mount_at(mountpoint).with_context(|| format!("{at} is not a pleatfs mount point"))?;
    let context = || format!("cannot unmount {at}");
    let pid = File::open(mountpoint).ok().and_then(|top| daemon_of(&top));
    let daemons_mounts =
        pid.map(|pid| sys::mounts_of(format!("/proc/{pid}").as_ref())).unwrap_or_default();
    let first = daemons_mounts.iter().find(|it| it.device == mount.device);
    // The daemon goes on without a bind mount, and without another namespace's copy.
    if first.is_some_and(|first| first.id != mount.id) {
        return despite_unmount(detach(&mount).with_context(context)?, mountpoint);
    }
    // The kernel would let this mount go, and the daemon would keep the store for the others.
    if pid.is_some() && sys::is_mounted_elsewhere(&mount) {
        check_not_bound(mountpoint)
            .and_then(|()| check_unused(mountpoint))
            .with_context(context)?;
    }
    let (daemon, stored) = (pid.and_then(watch), detach(&mount).with_context(context)?);
    if let Some(daemon) =
        daemon.as_ref().filter(|_| first.is_some() && sys::is_mounted_elsewhere(&mount))
    {
        _ = rustix::process::pidfd_send_signal(daemon, Signal::TERM);
    }
    match daemon {
        Some(daemon) if !has_exited(&daemon, PATIENCE)? => bail!(
            "{at} is unmounted and synced, but the daemon still serves a bind mount or another mount namespace"
        ),
        // A store under the mount point is not awaited: a new mount may hide it, and waits for its lock.
        None if mount.source.exists()
            && !mount.source.starts_with(mountpoint)
            && !live_mounts().iter().any(|other| other.source == mount.source) =>
        {
            StoreLock::acquire(&mount.source, Access::Read)
                .context("the daemon has not finished with the store")?;
        }
        _ => {}
    }
    despite_unmount(stored, mountpoint)
}

/// Returns the result of [`store_all`]. That is asked anew before each try, since the program that has kept
/// the mount busy may have written more.
fn detach(mount: &MountEntry) -> Result<Result<()>> {
    let (mountpoint, mut busy_since) = (&mount.target, None);
    let is_closed = File::open(mountpoint).is_err_and(|it| it.raw_os_error() == Some(libc::EACCES));
    loop {
        let stored = match mount.mounter.filter(|_| is_closed && sys::is_root()) {
            Some(user) => sys::as_user(user, || store_all(mountpoint))
                .unwrap_or_else(|error| Err(error).context("its daemon could not be asked")),
            None => store_all(mountpoint),
        };
        // Nothing can be served to those who hold a mount with no daemon.
        if try_detach(mountpoint, is_stale(mountpoint))? {
            return Ok(stored);
        }
        if busy_since.get_or_insert_with(Instant::now).elapsed() > BUSY_PATIENCE {
            match &sys::programs_using(mountpoint)[..] {
                [] => bail!(
                    "it is busy; close its files and leave its directories (`sudo fuser -vm` lists who has not)"
                ),
                programs => bail!(
                    "it is busy: {}; stop them, or have them leave it",
                    name_programs(programs)
                ),
            }
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// False if the mount is busy.
fn try_detach(mountpoint: &Path, lazily: bool) -> Result<bool> {
    match fuse::unmount(mountpoint, lazily) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

fn has_exited(process: &OwnedFd, patience: Duration) -> Result<bool> {
    let patience = Timespec::try_from(patience)?;
    Ok(rustix::io::retry_on_intr(|| {
        rustix::event::poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&patience))
    })? > 0)
}
