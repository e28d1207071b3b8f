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
use super::common::client::report_of;
use super::common::mount_options::MountOptions;
use super::common::output::{self, quoted};
use super::common::paths::{is_stale, resolve};
use super::daemon::logging::LogFile;
use super::daemon::{self, Plan};
use super::in_place::{
    Placement, State, Store, interrupted, is_in_place, locate, mount_in_child, register,
    registrations, start_unit,
};
use crate::budget;
use crate::error::Error;
use crate::file::{BackingFile, Cache};
use crate::fs::{Clock, Options};
use crate::fuse::find_fusermount;
use crate::offline::{Directory, Name, Tree, walk};
use crate::store::{Access, Exclusions, StoreLock, live_mount_at, live_mounts};
use crate::sys::{self, Dir, MountEntry};

/// A store does not record its format version, so this many of its entries are checked for a newer one.
const SAMPLED_ENTRIES: usize = 64;
/// The default of `--refresh` for a read-only mount, which only others can change, and for `--cache 0`.
const DEFAULT_REFRESH: Duration = Duration::from_secs(1);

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

pub(crate) fn mount(args: &MountArgs) -> Result<Exit> {
    let Some(first) = args.store.as_deref().map(resolve).transpose()? else { return mount_all() };
    match args.mountpoint.as_deref().map(resolve).transpose()? {
        mountpoint if args.remount => {
            super::remount::remount(&mountpoint.unwrap_or(first), &args.options)
        }
        Some(mountpoint) => mount_store(first, mountpoint, args),
        None => mount_directory(&first, args)
            .with_context(|| format!("cannot mount {}", quoted(&first))),
    }
}

fn mount_all() -> Result<Exit> {
    // First re-register each mounted directory whose parent has been renamed since it was mounted.
    for mount in live_mounts().iter().filter(|mount| is_in_place(mount)) {
        if registrations().iter().any(|listed| listed.is_missing() && listed.was_mounted_as(mount))
        {
            mount_in_child(&mount.target, &[])?;
        }
    }
    let failures =
        registrations().into_iter().filter(|it| mount_in_child(&it.directory, &[]).is_err());
    Ok(Exit::failed_if(failures.count() > 0))
}

/// `pleatfs mount DIR`.
fn mount_directory(directory: &Path, args: &MountArgs) -> Result<Exit> {
    let given = args.options.words();
    let note_place = |store: &Store| {
        // A read-only mount is taken for a look at a copy, and is not registered.
        if !args.from_unit && !args.options.read_only && store.is_ours()? {
            register(directory, store.ensure_config()?.id);
        }
        anyhow::Ok(())
    };
    match State::of(directory)? {
        State::Mounted(mounted) => {
            if let Some(word) = given.iter().find(|word| !mounted.options.contains(word)) {
                bail!("it is mounted already, without {word}; unmount it first");
            }
            note_place(&mounted.store).map(|()| Exit::Done)
        }
        State::Unmounted(placement) => {
            check_fuse()?;
            let store = placement.store()?;
            store.check_restored().and_then(|()| note_place(&store))?;
            if given.is_empty() && !args.foreground && !args.from_unit && start_unit(directory) {
                return Ok(Exit::Done);
            }
            mount_placement(placement, true, args)
        }
        State::Interrupted(_) => bail!(interrupted(directory)),
        State::Ordinary => bail!(
            "it is not a compressed directory. `pleatfs compress` makes it one, and a store takes a MOUNTPOINT too"
        ),
    }
}

/// `pleatfs mount STORE MOUNTPOINT`.
fn mount_store(store: PathBuf, mountpoint: PathBuf, args: &MountArgs) -> Result<Exit> {
    check_fuse()?;
    if let Some(old) = live_mount_at(&mountpoint) {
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
    if let Some(placement) = Placement::to_mount(&store, &mountpoint)? {
        placement.store()?.check_restored()?;
        // The boot line that `adopt` prints lists all options, and removing one there must take effect.
        let with_stored_options = matches!(placement, Placement::Nested(_));
        return mount_placement(placement, with_stored_options, args)
            .with_context(|| format!("cannot mount {}", quoted(&mountpoint)));
    }
    if store.starts_with(&mountpoint) || mountpoint.starts_with(&store) {
        bail!(
            "the store {} and the mount point {} lie inside each other; choose two separate directories",
            quoted(&store),
            quoted(&mountpoint)
        );
    }
    if let Some((found, _)) = locate(&store, args.options.access())?.filter(|it| it.0.path != store)
    {
        bail!(
            "{} is of a compressed directory, whose store is {}; give `pleatfs mount` that directory alone",
            quoted(&store),
            quoted(&found.path)
        );
    }
    make_directory(&store)?;
    let lock = StoreLock::acquire(&store, args.options.access())
        .with_context(|| format!("cannot mount {}", quoted(&store)))?;
    let plan = plan(&store, &store, mountpoint, lock, &args.options, args.foreground)?;
    make_directory(&plan.mountpoint)?;
    daemon::run(plan)
}

fn mount_placement(
    placement: Placement,
    with_stored_options: bool,
    args: &MountArgs,
) -> Result<Exit> {
    let (store, mountpoint) = (placement.store()?, placement.directory().into());
    let options = match with_stored_options {
        true => store.options(&args.options)?,
        false => args.options.clone(),
    };
    let lock = placement.lock(options.access())?;
    let mut plan = plan(&store.path, &store.route(), mountpoint, lock, &options, args.foreground)?;
    plan.options.is_nested = store.is_nested;
    plan.placement = Some(placement);
    if let Some(damage) = store.config_damage().filter(|_| with_stored_options) {
        output::complain(format_args!("warning: {damage}"));
        plan.incidents.note_error(damage);
    }
    daemon::run(plan)
}

/// `route` leads to the store, on which `lock` is held.
fn plan(
    store: &Path,
    route: &Path,
    mountpoint: PathBuf,
    lock: StoreLock,
    args: &MountOptions,
    foreground: bool,
) -> Result<Plan> {
    // The store's lock is shared among read-only mounts, but two of them would not share their caches.
    let is_serving_it = |old: &MountEntry| {
        let moved =
            || Some(report_of(&File::open(&old.target).ok()?).ok()?.store_path(old) != store);
        old.source == store && rustix::fs::statfs(&old.target).is_ok() && moved() != Some(true)
    };
    if let Some(old) = live_mounts().into_iter().find(is_serving_it) {
        bail!(
            "the store {} is in use: it is mounted at {}; work there, or unmount it first",
            quoted(store),
            quoted(&old.target)
        );
    }
    check_format(store, route)?;
    let open_log = |path: &PathBuf| LogFile::open(path).map(Arc::new);
    let ((mode, flags), lock) = (args.on(route)?, Arc::new(Mutex::new(lock)));
    let cache = budget::set_cache(args.cache);
    if args.cache.is_some_and(|asked| asked > cache as u64) {
        output::complain(format_args!(
            "warning: the cache is {cache} bytes, a quarter of the memory that the daemon may use"
        ));
    }
    let is_uncached = args.read_only || cache == 0;
    Ok(Plan {
        log: args.log.as_ref().map(open_log).transpose()?,
        foreground,
        flags,
        options: Options {
            policy: args.layout.policy(),
            cache: Cache::new(cache),
            clock: Clock::default(),
            kernel_waits_for_writes: sys::kernel_waits_for_writes(),
            mode,
            store_lock: Arc::downgrade(&lock),
            refresh: args.refresh.or(is_uncached.then_some(DEFAULT_REFRESH)),
            cold_after: args.cold_after,
            pack_after: args.pack_after(),
            excluded: Exclusions::new(&args.exclude)?,
            is_nested: false,
            as_given: args.words(),
            allow_root: args.allow_root,
            strip_prefix: args.strip_prefix,
            sync_dirs: args.dirsync || args.sync,
        },
        incidents: Arc::default(),
        top: Dir::open(route)?,
        store: store.into(),
        mountpoint,
        placement: None,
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

fn check_format(store: &Path, route: &Path) -> Result<()> {
    let tree = Directory::open(route)?;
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
