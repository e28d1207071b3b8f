//! `pleatfs mount`: its options, and what it refuses.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use rustix::fs::FileType;

use super::Exit;
use super::adoption::Pair;
use super::common::mount_options::MountOptions;
use super::common::output::quoted;
use super::common::paths::{is_stale, resolve};
use super::daemon::logging::LogFile;
use super::daemon::{self, Plan};
use crate::error::Error;
use crate::file::{BackingFile, Cache};
use crate::fs::{Incidents, Options};
use crate::fuse::find_fusermount;
use crate::offline::{Directory, Name, Tree, walk};
use crate::store::{Access, StoreLock, live_mounts};
use crate::sys;

/// A store has no record of its version, so this many of its entries are looked at.
const SAMPLED_ENTRIES: usize = 64;
/// For a mount that can change only from outside, or that was asked to cache nothing.
const DEFAULT_REFRESH: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct MountArgs {
    /// The directory that holds the compressed files; made if missing
    store: PathBuf,
    /// Where they appear uncompressed; made if missing
    mountpoint: PathBuf,
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    #[arg(long, hide = true)]
    remount: bool,
    #[command(flatten)]
    options: MountOptions,
}

pub(crate) fn mount(args: &MountArgs) -> Result<Exit> {
    if args.remount {
        return super::remount::remount(&resolve(&args.mountpoint)?, &args.options);
    }
    check_fuse()?;
    let (store, mountpoint) = (resolve(&args.store)?, resolve(&args.mountpoint)?);
    let MountArgs { foreground, options: ref args, .. } = *args;
    if let Some(old) = live_mounts().into_iter().find(|old| old.target == mountpoint) {
        let at = quoted(&mountpoint);
        if is_stale(&mountpoint) {
            bail!(
                "{at} is a stale mount whose daemon is gone; run `pleatfs unmount {at}` and mount again"
            );
        }
        bail!(
            "{at} is in use: {} is already mounted there; run `pleatfs unmount {at}` first",
            quoted(&old.source)
        );
    }
    if store.starts_with(&mountpoint) || mountpoint.starts_with(&store) {
        bail!(
            "the store {} and the mount point {} lie inside each other; choose two separate directories",
            quoted(&store),
            quoted(&mountpoint)
        );
    }
    let adopted = Pair::to_mount(&store, &mountpoint)?;
    make_directory(&store)?;
    let access = if args.read_only { Access::Read } else { Access::Write };
    let lock = StoreLock::acquire(&store, access)
        .with_context(|| format!("cannot mount {}", quoted(&store)))?;
    if let Some(old) = live_mounts()
        .into_iter()
        .find(|old| old.source == store && rustix::fs::statfs(&old.target).is_ok())
    {
        bail!(
            "the store {} is in use: it is mounted at {}; work there, or unmount it first",
            quoted(&store),
            quoted(&old.target)
        );
    }
    check_format(&store)?;
    make_directory(&mountpoint)?;

    let open_log = |path: &PathBuf| {
        LogFile::open(path).map(Arc::new).with_context(|| format!("cannot log to {}", quoted(path)))
    };
    let ((mode, flags), lock) = (args.on(&store)?, Arc::new(Mutex::new(lock)));
    let incidents = Arc::<Incidents>::default();
    if let Some(pair) = adopted {
        let clashes = pair.take_in_strays(mode.read_only)?;
        clashes.into_iter().for_each(|clash| incidents.note_error(clash));
    }
    daemon::run(Plan {
        log: args.log.as_ref().map(open_log).transpose()?,
        foreground,
        incidents,
        flags,
        options: Options {
            policy: args.layout.policy(),
            cache: Cache::new(usize::try_from(args.cache).unwrap_or(usize::MAX)),
            mode,
            store_lock: Arc::downgrade(&lock),
            refresh: args
                .refresh
                .or((args.read_only || args.cache == 0).then_some(DEFAULT_REFRESH)),
            cold_after: args.cold_after,
            as_given: args.words(),
            strip_prefix: args.strip_prefix,
            sync_dirs: args.dirsync || args.sync,
        },
        store,
        mountpoint,
        _lock: lock,
    })
}

fn make_directory(path: &Path) -> Result<()> {
    if is_stale(path) {
        bail!(
            "{0} is a stale mount whose daemon is gone; run `fusermount3 -u {0}` and mount again",
            quoted(path)
        );
    }
    if path.exists() && !path.is_dir() {
        bail!("{} is not a directory", quoted(path));
    }
    std::fs::create_dir_all(path)
        .with_context(|| format!("cannot make the directory {}", quoted(path)))
}

pub(super) fn check_fuse() -> Result<()> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            bail!("/dev/fuse is closed to this user; ask for it to be given mode 0666")
        }
        Err(error) => bail!(
            "cannot open /dev/fuse ({error}); run `modprobe fuse`, or pass the device into the container"
        ),
        Ok(_) => {}
    }
    if find_fusermount().is_none() && !sys::is_root() {
        bail!(
            "fusermount3 is missing, and mounting without root needs it; install the fuse3 package"
        );
    }
    Ok(())
}

fn check_format(store: &Path) -> Result<()> {
    let tree = Directory::open(store)?;
    for (name, meta) in walk(&tree, Name::default()).take(SAMPLED_ENTRIES) {
        let Some(meta) = meta.ok().filter(|meta| meta.kind == FileType::RegularFile) else {
            continue;
        };
        let size = tree
            .open(&name, Access::Read)
            .and_then(|opened| BackingFile::peek_size(&*opened.storage, meta.len));
        if let Err(error @ Error::Newer(_)) = size {
            bail!(
                "{} has a newer format: {error}, or move the file out of the store",
                quoted(&store.join(name.as_path()))
            );
        }
    }
    Ok(())
}
