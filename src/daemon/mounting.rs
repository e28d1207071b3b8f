//! What is mounted with which options, and what is refused.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustix::fs::FileType;

use super::handover::Orders;
use super::plan::Plan;
use super::serving::{self, Fresh};
use crate::autostart::registry::registrations;
use crate::autostart::start_unit;
use crate::client::{check_fuse, mount_in_child, report_of};
use crate::console;
use crate::console::quoted;
use crate::directory::{
    Facts, Home, Nested, Reach, State, adopted, interrupted, is_in_place, is_missing, locate,
    register, to_mount, was_mounted_as,
};
use crate::error::Error;
use crate::file::BackingFile;
use crate::logging::LogFile;
use crate::mount_options::MountOptions;
use crate::pack::Pool;
use crate::paths::is_stale;
use crate::store::{Access, StoreLock, StoreMark, live_mount_at, live_mounts};
use crate::sys::{Dir, MountEntry};
use crate::transfer::{DirTree, Name, Tree, walk};

/// A store does not record its format version, so this many of its entries are checked for a newer one.
const SAMPLED_ENTRIES: usize = 64;

/// What `pleatfs mount` is asked for. Each way to mount returns what [`serving::run`] does.
pub(crate) struct Mounting<'a> {
    pub options: &'a MountOptions,
    pub foreground: bool,
    /// The directory's systemd unit is asking, and so must not be started.
    pub from_unit: bool,
    /// Set if the mount replaces one whose daemon has died.
    pub after: Option<Aftermath>,
}

#[derive(Clone, Default)]
pub(crate) struct Aftermath {
    /// The files that have lost writes.
    pub(super) lost: Vec<PathBuf>,
    /// How many daemons in a row have died young.
    pub(super) crashes: u32,
}

/// Returns whether all are mounted.
pub(crate) fn mount_all() -> Result<bool> {
    // First re-register each mounted directory whose parent has been renamed since it was mounted.
    for mount in live_mounts().iter().filter(|mount| is_in_place(mount)) {
        if registrations().iter().any(|listed| is_missing(listed) && was_mounted_as(listed, mount))
        {
            mount_in_child(None, &mount.target, &[])?;
        }
    }
    let failures =
        registrations().into_iter().filter(|it| mount_in_child(None, &it.directory, &[]).is_err());
    Ok(failures.count() == 0)
}

impl Mounting<'_> {
    /// `pleatfs mount DIR`.
    pub fn directory(&self, directory: &Path) -> Result<bool> {
        let given = self.options.words();
        // A read-only mount is taken for a look at a copy, and is not registered.
        let is_asked = !self.from_unit && self.after.is_none();
        let registers = is_asked && !self.options.read_only;
        let note_place = |facts: Facts| {
            if let Some(config) = facts.config.as_ref().filter(|_| registers && facts.is_ours()) {
                register(directory, config.id);
            }
        };
        match State::of(directory)? {
            State::Mounted(mounted) => {
                if let Some(word) = given.iter().find(|word| !mounted.options.contains(word)) {
                    bail!("it is mounted already, without {word}; unmount it first");
                }
                mounted.facts().map(note_place).map(|()| true)
            }
            State::Unmounted(nested) => {
                check_fuse()?;
                let home = nested.home()?;
                home.check_restored()?;
                if registers {
                    home.ensure_config(Vec::new()).and_then(|()| home.facts()).map(note_place)?;
                }
                if given.is_empty() && !self.foreground && is_asked && start_unit(directory) {
                    return Ok(true);
                }
                self.nested(nested)
            }
            State::Adopted(_) => bail!(adopted(directory)),
            State::Interrupted(_) => bail!(interrupted(directory)),
            State::Ordinary => bail!(
                "it is not a compressed directory. `pleatfs compress` makes it one, and a store takes a MOUNTPOINT too"
            ),
        }
    }

    /// `pleatfs mount STORE MOUNTPOINT`.
    pub fn store(&self, store: PathBuf, mountpoint: PathBuf) -> Result<bool> {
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
        if let Some(nested) = to_mount(&store, &mountpoint)? {
            nested.home()?.check_restored()?;
            return self
                .nested(nested)
                .with_context(|| format!("cannot mount {}", quoted(&mountpoint)));
        }
        if store.starts_with(&mountpoint) || mountpoint.starts_with(&store) {
            bail!(
                "the store {} and the mount point {} lie inside each other; choose two separate directories",
                quoted(&store),
                quoted(&mountpoint)
            );
        }
        if let Some((found, _)) =
            locate(&store, self.options.access())?.filter(|it| it.0.store != store)
        {
            bail!(
                "{} is of a compressed directory, whose store is {}; give `pleatfs mount` that directory alone",
                quoted(&store),
                quoted(&found.store)
            );
        }
        make_directory(&store)?;
        let lock = StoreLock::acquire(&store, self.options.access())
            .with_context(|| format!("cannot mount {}", quoted(&store)))?;
        let plan = self.plan((&store, &mountpoint), self.options, lock, None)?;
        if let Some((_, part)) =
            Pool::around(&Arc::new(plan.top.try_clone()?)).filter(|it| it.1 != Path::new(""))
        {
            bail!(
                "{} is only the part {} of a store that has packs; mount all of that, or take the part out with `pleatfs get`",
                quoted(&store),
                quoted(&part)
            );
        }
        make_directory(&mountpoint)?;
        if !plan.options.mode.read_only {
            StoreMark::ensure_on(&plan.top);
        }
        serving::run(
            plan,
            Fresh { store, nested: None, lost: self.after.clone().unwrap_or_default().lost },
        )
    }

    fn nested(&self, nested: Nested) -> Result<bool> {
        let (home, directory) = (nested.home()?, nested.directory.clone());
        let options = home.options(self.options)?;
        let lock = nested.lock(options.access())?;
        let (store, warning) = (home.store.clone(), home.facts()?.warning(&directory));
        let plan = self.plan((&store, &directory), &options, lock, Some(home))?;
        if let Some(warning) = warning {
            console::complain(format_args!("warning: {warning}"));
            plan.incidents.note_error(warning);
        }
        serving::run(
            plan,
            Fresh {
                store,
                nested: Some(nested),
                lost: self.after.clone().unwrap_or_default().lost,
            },
        )
    }

    /// `lock` is held on the store, which lies in `home` if there is one.
    fn plan(
        &self,
        (store, mountpoint): (&Path, &Path),
        args: &MountOptions,
        lock: StoreLock,
        home: Option<Home>,
    ) -> Result<Plan> {
        let route = home.as_ref().map_or_else(|| store.into(), Home::route);
        check_not_served(store).and_then(|()| check_format(store, &route))?;
        let log = args.log.as_deref().map(LogFile::open).transpose()?.map(Arc::new);
        let disk = rustix::fs::statvfs(&route)?.f_flag;
        let mut orders = Orders::new(args.words(), disk.bits(), mountpoint.into());
        (orders.foreground, orders.from_unit) = (self.foreground, self.from_unit);
        orders.crashes = self.after.as_ref().map_or(0, |it| it.crashes);
        Plan::new(orders, (args, disk), (Dir::open(&route)?, lock, home), log, Default::default())
    }
}

fn check_not_served(store: &Path) -> Result<()> {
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
    Ok(())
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

fn check_format(store: &Path, route: &Path) -> Result<()> {
    let tree = DirTree::open(route)?;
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
