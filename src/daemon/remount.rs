//! `mount -o remount`.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::StatVfsMountFlags;
use rustix::io::Errno;

use crate::client::{report_of, sync_mount};
use crate::fs::{ControlRequest, MountMode};
use crate::fuse::ask_daemon;
use crate::mount_options::MountOptions;
use crate::store::live_mount_at;
use crate::sys;

const CHANGEABLE: [&str; 7] =
    ["read_only", "nosuid", "nodev", "noexec", "noatime", "strictatime", "nodiratime"];

fn is_changeable(word: &String) -> bool {
    CHANGEABLE.contains(&&**word)
}

pub(crate) fn remount(mountpoint: &Path, options: &MountOptions) -> Result<()> {
    live_mount_at(mountpoint).context("it is not a pleatfs mount point")?;
    if !sys::is_root() {
        bail!("only root can; unmount and mount again");
    }
    let top = File::open(mountpoint)?;
    let report = report_of(&top)?;
    let disk = report.store.context("its store cannot be reached")?.disk_flags;
    let (old, (new, fixed)): (_, (Vec<_>, Vec<_>)) =
        (report.options, options.words().into_iter().partition(is_changeable));
    if let Some(word) = fixed.iter().find(|word| !old.contains(word)) {
        bail!("{word} takes a new mount; unmount first");
    }
    let is_sync = old.iter().any(|word| word == "sync");
    let (mode, flags) = MountOptions { sync: is_sync, ..options.clone() }
        .on(StatVfsMountFlags::from_bits_retain(disk));
    if mode.read_only && !options.read_only {
        bail!("the store's filesystem is read-only");
    }
    let words: Vec<_> = old.into_iter().filter(|word| !is_changeable(word)).chain(new).collect();
    let tell_daemon =
        || Ok(ask_daemon(&top, &ControlRequest::Remount(mode, words.clone())).map(drop)?);
    let tell_kernel = |mode| match flags.remount(mountpoint, mode) {
        Err(Errno::BUSY) => {
            bail!("it is busy: a file is open for writing, or deleted and still open")
        }
        other => Ok(other?),
    };
    // Order the two steps so that the kernel never accepts a write that the daemon would refuse.
    if !mode.read_only {
        return tell_daemon().and_then(|()| tell_kernel(mode));
    }
    sync_mount(mountpoint)?;
    tell_kernel(mode)?;
    tell_daemon().inspect_err(|_| _ = tell_kernel(MountMode { read_only: false, ..mode }))
}
