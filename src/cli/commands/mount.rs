//! `pleatfs mount`, `unmount`, `reload`, `sync` and `freeze`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cli::Exit;
use crate::client;
use crate::client::{sync_mount, unmount_at};
use crate::console::{self, quoted};
use crate::daemon::{Mounting, mount_all, remount};
use crate::mount_options::MountOptions;
use crate::paths::{is_stale, resolve};
use crate::store::live_mounts;
use crate::sys::MountEntry;

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct MountArgs {
    /// A compressed directory; or any directory to hold compressed files, made if missing
    #[arg(value_name = "DIR|STORE", required_unless_present = "all")]
    store: Option<PathBuf>,
    /// Where a store's files appear uncompressed; made if missing
    mountpoint: Option<PathBuf>,
    /// Mount every directory that this user has compressed, each with its own options
    #[arg(long, exclusive = true)]
    all: bool,
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    #[arg(long, hide = true)]
    remount: bool,
    /// Set when the directory's systemd unit runs this command, which then must not start the unit.
    #[arg(long, hide = true)]
    from_unit: bool,
    #[command(flatten)]
    options: MountOptions,
}

#[derive(clap::Args)]
pub(crate) struct UnmountArgs {
    /// Where the store is mounted
    mountpoint: PathBuf,
    /// Set when the directory's systemd unit has ended. It fails if that has left a mount with no daemon.
    #[arg(long, hide = true)]
    from_unit: bool,
}

#[derive(clap::Args)]
pub(crate) struct ReloadArgs {
    /// A compressed directory, a mount point, or anything in one
    #[arg(value_name = "DIR", required_unless_present = "all")]
    mount: Option<PathBuf>,
    /// Reload every mount that this user has made
    #[arg(long, exclusive = true)]
    all: bool,
}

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

pub(crate) fn mount(args: &MountArgs) -> Result<Exit> {
    let &MountArgs { ref options, foreground, from_unit, .. } = args;
    let mounting = Mounting { options, foreground, from_unit, after: None };
    let [first, second] =
        [&args.store, &args.mountpoint].map(|it| it.as_deref().map(resolve).transpose());
    let is_done = match (first?, second?) {
        (None, _) => mount_all(),
        (Some(first), second) if args.remount => {
            let at = second.unwrap_or(first);
            remount(&at, options)
                .map(|()| true)
                .with_context(|| format!("cannot remount {}", quoted(&at)))
        }
        (Some(store), Some(mountpoint)) => mounting.store(store, mountpoint),
        (Some(at), None) => {
            mounting.directory(&at).with_context(|| format!("cannot mount {}", quoted(&at)))
        }
    }?;
    Ok(Exit::failed_if(!is_done))
}

pub(crate) fn unmount(args: &UnmountArgs) -> Result<Exit> {
    if args.from_unit {
        return Ok(Exit::failed_if(is_stale(&args.mountpoint)));
    }
    unmount_at(&resolve(&args.mountpoint)?).map(|()| Exit::Done)
}

pub(crate) fn reload(args: &ReloadArgs) -> Result<Exit> {
    let own = || {
        let (user, mut daemons) = (rustix::process::geteuid().as_raw(), HashSet::new());
        let is_own = |it: &MountEntry| {
            it.mounter.is_some_and(|[uid, _]| uid == user) && daemons.insert(it.device)
        };
        live_mounts().into_iter().filter(is_own).map(|mount| mount.target).collect()
    };
    let reload = |path: &&PathBuf| {
        let complain =
            |error| console::complain(format_args!("cannot reload {}: {error:#}", quoted(path)));
        client::reload(path, None).map_err(complain).is_err()
    };
    let paths: Vec<_> = args.mount.clone().map_or_else(own, |path| vec![path]);
    Ok(Exit::failed_if(paths.iter().filter(reload).count() > 0))
}

pub(crate) fn sync(args: &SyncArgs) -> Result<Exit> {
    sync_mount(&args.mount).map(|()| Exit::Done)
}

pub(crate) fn freeze(args: &FreezeArgs) -> Result<Exit> {
    client::freeze(&args.mount, &args.command).map(Exit::Exactly)
}
