//! `pleatfs mount`, `unmount`, `sync` and `freeze`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cli::Exit;
use crate::client;
use crate::client::{sync_mount, unmount_at};
use crate::console::quoted;
use crate::daemon::{Mounting, mount_all, remount};
use crate::mount_options::MountOptions;
use crate::paths::resolve;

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
    let mounting = Mounting { options, foreground, from_unit };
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
    unmount_at(&resolve(&args.mountpoint)?).map(|()| Exit::Done)
}

pub(crate) fn sync(args: &SyncArgs) -> Result<Exit> {
    sync_mount(&args.mount).map(|()| Exit::Done)
}

pub(crate) fn freeze(args: &FreezeArgs) -> Result<Exit> {
    client::freeze(&args.mount, &args.command).map(Exit::Exactly)
}
