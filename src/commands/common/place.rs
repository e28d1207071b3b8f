//! What a path on the command line stands for: part of a live mount, of an unmounted store, or an
//! image.

use std::cell::Cell;
use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use rustix::fs::{FileType, XattrFlags};
use rustix::io::Errno;

use super::client::{open_mount, report_of};
use super::links::Links;
use super::output::quoted;
use super::paths::{mount_holding, real};
use super::policy_finder::PolicyFinder;
use crate::commands::in_place::{Store, is_in_place, locate};
use crate::error::{Error, Result};
use crate::file::{self, BackingFile, Cache, Damage, Observer};
use crate::fs::{ControlReply, ControlRequest, PERMIT_XATTR};
use crate::fuse::ask_daemon;
use crate::offline::image::Image;
use crate::offline::{Directory, DiskUsage, LARGE_FILE, Meta, Name, Pace, Tree, map_files, walk};
use crate::storage::FileStorage;
use crate::store::{Access, Operation, Outcome, Sharing, StoreLock, live_mounts};
use crate::sys::{self, MountEntry};

/// Bounds on the pause between two polls of a daemon's progress.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Place {
    pub tree: Box<dyn Tree>,
    /// What the path names in the tree.
    pub top: Name,
    path: PathBuf,
    /// The path by which the place is reached, with symlinks resolved where possible.
    real_path: PathBuf,
    mounts: Vec<MountEntry>,
    is_in_mount: bool,
    lock: Option<StoreLock>,
    /// The store that the place lies in, if the path was in an unmounted compressed directory.
    store: Option<Store>,
}

pub(crate) type Found = (Name, Result<Meta>);

fn is_image(path: &Path) -> bool {
    path.is_file() && File::open(path).is_ok_and(|file| Image::is_in(&FileStorage::new(file)))
}

/// The environment variable in which `pleatfs freeze` tells its command which store it may read with no lock.
pub(crate) const FROZEN_VARIABLE: &str = "PLEATFS_FROZEN";

fn is_frozen_for_us(path: &Path) -> bool {
    std::env::var_os(FROZEN_VARIABLE)
        .is_some_and(|store| real(path).starts_with(real(store.as_ref())))
}

impl Place {
    fn new(path: &Path, access: Access, live: bool) -> Result<Self> {
        if live || (access == Access::Read && is_frozen_for_us(path)) {
            return Ok(Self { is_in_mount: live, ..Self::open(path, path, access, None)? });
        }
        let located = locate(path, access).map_err(|error| Error::Invalid(format!("{error:#}")))?;
        let route = located.as_ref().map_or(path.into(), |(store, below)| store.route_to(below));
        let lock = StoreLock::acquire(&route, access)?;
        Ok(Self { store: located.map(|it| it.0), ..Self::open(path, &route, access, Some(lock))? })
    }

    /// `path` is for messages, and `route` leads there.
    fn open(path: &Path, route: &Path, access: Access, lock: Option<StoreLock>) -> Result<Self> {
        let (tree, top): (Box<dyn Tree>, _) = match &lock {
            Some(lock) if is_image(route) => {
                let file = lock.file().ok_or(Errno::BADF)?.try_clone()?;
                (Box::new(Image::open(Arc::new(FileStorage::new(file)), access)?), Name::default())
            }
            _ => {
                let (tree, top) = match &lock {
                    Some(lock) => Directory::locked(route, lock),
                    None if is_frozen_for_us(path) => {
                        Directory::around(route).map(|(tree, top)| (tree.without_packs(), top))
                    }
                    None => Directory::around(route),
                }?;
                (Box::new(tree), top)
            }
        };
        let (path, real_path, mounts) = (path.into(), real(route), live_mounts());
        Ok(Self { tree, top, path, real_path, mounts, is_in_mount: false, lock, store: None })
    }

    /// The whole of the compressed `directory`, whose `store` has been locked for writing.
    pub fn locked(directory: &Path, store: Store, lock: StoreLock) -> Result<Self> {
        let place = Self::open(directory, &store.route(), Access::Write, Some(lock))?;
        Ok(Self { store: Some(store), ..place })
    }

    pub fn into_lock(self) -> Option<StoreLock> {
        self.lock
    }

    /// A file, a directory or an image, in a live mount or not.
    pub fn any(path: &Path, access: Access) -> Result<Self> {
        Self::new(path, access, mount_holding(path).is_some())
    }

    /// A file, a directory or an image, that no daemon is serving.
    pub fn unmounted(path: &Path, access: Access) -> anyhow::Result<Self> {
        if let Some(mount) = mount_holding(path).filter(|_| !is_image(path)) {
            let store = match is_in_place(&mount) {
                true => "first".into(),
                false => format!("and name its store {}", quoted(&mount.source)),
            };
            bail!(
                "{} is in the mount at {}; use ordinary tools there, or unmount it {store}",
                quoted(path),
                quoted(&mount.target)
            );
        }
        Self::new(path, access, false).with_context(|| quoted(path))
    }

    /// An unmounted store or an image.
    pub fn store(path: &Path, access: Access) -> anyhow::Result<Self> {
        if path.exists() && !path.is_dir() && !is_image(path) {
            bail!("{} is neither a directory nor a pleatfs disk image", quoted(path));
        }
        Self::unmounted(path, access)
    }

    /// Like [`Self::any`] for reading. An image counts as unmounted wherever it lies.
    pub fn to_check(path: &Path) -> anyhow::Result<Self> {
        let is_live = mount_holding(path).is_some() && !is_image(path);
        Self::new(path, Access::Read, is_live).with_context(|| quoted(path))
    }

    pub fn is_in_mount(&self) -> bool {
        self.is_in_mount
    }

    /// Whether the place is known to be read through pleatfs, and not as ordinary files.
    pub fn is_known_store(&self) -> bool {
        self.is_in_mount || self.store.is_some() || self.is_image()
    }

    /// Whether it may be a store that has not been used since it was restored from a copy.
    pub fn may_be_restored(&self) -> bool {
        !self.is_in_mount && self.store.as_ref().is_none_or(Store::is_bare)
    }

    /// The store of the unmounted compressed directory that the place is the whole of.
    pub fn whole_store(&self) -> Option<&Store> {
        self.store.as_ref().filter(|store| real(&store.route()) == self.real_path)
    }

    /// The path by which the place is reached.
    pub fn route(&self) -> &Path {
        &self.real_path
    }

    /// The disk space that the path takes in its store, or as the mount reports it if the
    /// store is out of reach.
    pub fn disk_usage(&self) -> DiskUsage {
        let in_store = || {
            let (mount, top) = open_mount(&self.real_path).ok()?;
            let store = Store::served(&mount, &report_of(&top).ok()?).ok()?;
            let below = mount
                .root
                .strip_prefix("/")
                .ok()?
                .join(self.real_path.strip_prefix(&mount.target).ok()?);
            Some(store.route_to(&below))
                .filter(|route| route.exists())
                .map(|route| DiskUsage::of(&route))
        };
        self.is_in_mount.then(in_store).flatten().unwrap_or_else(|| DiskUsage::of(&self.real_path))
    }

    pub fn policy_finder(&self) -> PolicyFinder {
        match &self.store {
            Some(store) => PolicyFinder::below(Some(real(&store.route()))),
            None => PolicyFinder::around(&self.path),
        }
    }

    pub fn is_image(&self) -> bool {
        self.tree.usage().is_some()
    }

    /// Whether a command here mostly computes, or mostly waits for syncs.
    pub fn pace(&self, writes: bool) -> Pace {
        if writes && !self.is_image() { Pace::Syncing } else { Pace::Busy }
    }

    /// Fails if this is an image that somebody else has open, or that has a hard link outside `links`.
    pub fn check_image_unshared(&self, links: &Links) -> Result<()> {
        let Some(file) = self.lock.as_ref().and_then(StoreLock::file).filter(|_| self.is_image())
        else {
            return Ok(());
        };
        let (tree, name) = Directory::around(&self.real_path)?;
        links.sharing(&tree.stat(&name)?).check(file, false).map(drop)
    }

    /// `name` as the user would write it.
    pub fn show(&self, name: &Name) -> PathBuf {
        let below = name.rebased(&self.top, &Name::default());
        if below.is_root() { self.path.clone() } else { self.path.join(below.as_path()) }
    }

    /// The absolute path of `name`, with no symlinks in it.
    pub fn locate(&self, name: &Name) -> PathBuf {
        self.real_path.iter().chain(name.rebased(&self.top, &Name::default()).as_path()).collect()
    }

    /// The regular files at and below the path, and the entries that gave an error. A file with several hard
    /// links appears once, and not at all if `seen` has it.
    pub fn files(&self, seen: &mut HashSet<(u64, u64)>) -> Vec<Found> {
        let mut is_new_file = |meta: &Meta| {
            meta.kind == FileType::RegularFile
                && meta.identity.is_none_or(|identity| seen.insert(identity))
        };
        walk(&*self.tree, self.top.clone())
            .filter(|(_, meta)| meta.as_ref().map_or(true, &mut is_new_file))
            .collect()
    }

    /// Whether a program has removed or renamed a file of a live mount since it was listed.
    pub fn has_lost(&self, name: &Name, error: &Error) -> bool {
        let is_gone = |error: &Error| error.is(Errno::NOENT);
        self.is_in_mount() && (is_gone(error) || self.tree.stat(name).is_err_and(|it| is_gone(&it)))
    }

    /// Whether a daemon serves the file, so that its bytes are logical ones.
    pub fn is_live(&self, meta: &Meta) -> bool {
        meta.identity
            .is_some_and(|(device, _)| self.mounts.iter().any(|mount| mount.device == device))
    }

    /// The logical size of a file that is large enough for its progress to matter, else its length.
    pub fn logical_size(&self, name: &Name, meta: &Meta) -> u64 {
        let peek = || {
            BackingFile::peek_size(&*self.tree.open(name, Access::Read).ok()?.storage, meta.len)
                .ok()?
        };
        (meta.len >= LARGE_FILE && !self.is_live(meta)).then(peek).flatten().unwrap_or(meta.len)
    }

    /// Runs `operation` on a file: in this process, or in the daemon that serves the file. `progress` is
    /// called with the number of logical bytes done.
    pub fn run(
        &self,
        name: &Name,
        meta: &Meta,
        operation: &Operation,
        sharing: Sharing,
        progress: Observer,
    ) -> Result<Outcome> {
        let access = if operation.writes() { Access::Write } else { Access::Read };
        if !self.is_live(meta) {
            // A read-only file does not open for writing if lifting its mode would cost the setgid bit.
            let cause = || {
                let file = self.tree.open(name, Access::Read).ok()?.file?;
                file::check_attributes_can_stay(&*file).err()
            };
            let opened = self
                .tree
                .open(name, access)
                .map_err(|error| error.is(Errno::ACCESS).then(cause).flatten().unwrap_or(error))?;
            let mut file = BackingFile::open(opened.storage, &Cache::default())?;
            return operation.run_alone(
                &mut file,
                opened.file.as_ref().map(|file| file.file()),
                opened.changed,
                sharing,
                progress,
            );
        }
        // The owner needs no descriptor for writing, and cannot have one for a running program.
        let is_ours = sys::has_rights_of(meta.uid);
        let opened = self.tree.open(name, if is_ours { Access::Read } else { access })?;
        let file = opened.file.as_ref().ok_or(Errno::NOTTY)?.file();
        // Closing a descriptor makes the kernel send the daemon what other programs have written.
        drop(file.try_clone());
        if operation.writes()
            && let Err(errno @ Errno::ROFS) =
                rustix::fs::fsetxattr(file, PERMIT_XATTR, b"1", XattrFlags::empty())
        {
            return Err(errno.into());
        }
        let is_linked = sharing == Sharing::LinkedElsewhere;
        let reply = match ask_daemon(
            file,
            &ControlRequest::Start { operation: operation.clone(), is_linked },
        ) {
            // A daemon of release 0.1 answers only at the end.
            Err(Error::OtherVersion) if !is_linked => {
                ask_daemon(file, &ControlRequest::File(operation.clone()))
            }
            other => other,
        }?;
        await_outcome(file, reply, &*progress)
    }

    /// Checks a file: in this process, or in the daemon that serves it. `bar` advances by `meta.len` in all.
    pub fn verify(&self, name: &Name, meta: &Meta, bar: &ProgressBar) -> Result<Vec<Damage>> {
        if self.is_in_mount() {
            let shown = Cell::new(0);
            let show =
                |done: u64| bar.inc(done.saturating_sub(shown.replace(done.max(shown.get()))));
            let damage = self.scrub(name, &|done| {
                show(done.min(meta.len));
                Ok(())
            });
            show(meta.len);
            return damage;
        }
        let storage = self.tree.open(name, Access::Read)?.storage;
        // The bar counts stored bytes, which are known in advance, and the check reports logical ones.
        let logical =
            BackingFile::peek_size(&*storage, meta.len).ok().flatten().unwrap_or(meta.len).max(1);
        let left = Cell::new(meta.len);
        let advance =
            |stored: u64| bar.inc(left.replace(left.get().saturating_sub(stored)).min(stored));
        let damage = file::check(storage, &|done| {
            advance((done as f64 / logical as f64 * meta.len as f64) as u64)
        });
        advance(u64::MAX);
        damage
    }

    fn scrub(&self, name: &Name, progress: &dyn Fn(u64) -> Result<()>) -> Result<Vec<Damage>> {
        let (parent, entry) = (self.tree.open_parent(name)?, name.split().ok_or(Errno::ISDIR)?.1);
        let reply = ask_daemon(&parent, &ControlRequest::Check(entry.into()))?;
        match await_outcome(&parent, reply, progress)? {
            Outcome::Checked(faults) => {
                let damage = |(logical, reason)| Damage::new(logical, &Error::Damaged(reason));
                Ok(faults.into_iter().map(damage).collect())
            }
            other => Err(ControlReply::File(other).unexpected()),
        }
    }
}

/// Polls the daemon until the work started on `file` is done. `reply` is the daemon's first reply.
pub(super) fn await_outcome(
    file: &File,
    mut reply: ControlReply,
    progress: &dyn Fn(u64) -> Result<()>,
) -> Result<Outcome> {
    let began = Instant::now();
    while let ControlReply::Working(done) = reply {
        progress(done)?;
        // Sleep here: waiting inside a FUSE request would keep the machine from suspending.
        std::thread::sleep((began.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        reply = ask_daemon(file, &ControlRequest::LookIn)?;
    }
    match reply {
        ControlReply::File(outcome) => Ok(outcome),
        other => Err(other.unexpected()),
    }
}

/// The bytes that `files` take, for a progress bar.
pub(crate) fn total_len(files: &[Found]) -> u64 {
    files.iter().filter_map(|(_, meta)| meta.as_ref().ok()).map(|meta| meta.len).sum()
}

/// Runs `work` on each of `files` that was found, and returns the results in order.
pub(crate) fn for_each<T: Send>(
    files: Vec<Found>,
    pace: Pace,
    work: impl Fn(&Name, &Meta) -> Result<T> + Sync,
) -> Vec<(Name, Result<T>)> {
    let len_of = |(_, meta): &Found| meta.as_ref().map_or(0, |meta| meta.len);
    let results =
        map_files(&files, len_of, pace, |(name, meta)| Some(work(name, meta.as_ref().ok()?)));
    let outcome =
        |((name, meta), result): (Found, _)| Some((name, meta.err().map(Err).or(result)?));
    files.into_iter().zip(results).filter_map(outcome).collect()
}
