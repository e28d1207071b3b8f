//! Resolving a node to a descriptor, one path component at a time, so that no symlink leads out of
//! the store and no other inode is mistaken for the node's.

mod cached_stat;
mod namespace;
mod numbering;
mod pack_lookup;
mod places;
mod recent_packs;
mod succession;
mod table;

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hashlink::LruCache;
use rustix::fs::{Mode, OFlags, Stat};
use rustix::io::Errno;

pub(super) use cached_stat::{CachedStat, Size, Stamp, pack_share};
pub(super) use namespace::Namespace;
pub(super) use numbering::Identity;
pub(super) use pack_lookup::OfNode;
pub(super) use table::Link;

use self::numbering::Numbering;
use self::places::Places;
use self::recent_packs::RecentPacks;
use self::table::{Route, Table};
use super::{NodeId, ROOT};
use crate::error::{Error, Result};
use crate::format::Marker;
use crate::fs::scheduler::{COLLECT_AFTER, Chore, Scheduler};
use crate::fs::state::StateLog;
use crate::pack::{Pool, Wake};
use crate::storage::MARK_XATTR;
use crate::store::Removed;
use crate::sys::lock_order::{Mutex, Rank, RwLock};
use crate::sys::{self, Dir, Location};

pub(super) struct Inodes {
    root: Arc<Dir>,
    numbering: Numbering,
    /// The mount's own device. A bind mount could bring it into the store.
    own_device: OnceLock<u64>,
    marks_are_distrusted: AtomicBool,
    /// Shared while a node is reached by name; exclusive while a name is removed or moved.
    namespace: RwLock<()>,
    table: Mutex<Table>,
    dirs: Mutex<LruCache<NodeId, Arc<Dir>>>,
    pub places: Places,
    pub packs: RecentPacks,
    pub pool: Arc<Pool>,
    pub removed: Arc<Removed>,
    pub state: Arc<StateLog>,
}

/// An inode of the store, held by a descriptor unless it was only looked at.
pub(super) struct Found<Fd = OwnedFd> {
    pub fd: Fd,
    pub stat: Stat,
    pub identity: Identity,
    pub is_mount_root: bool,
}

impl<Fd> Found<Fd> {
    pub fn map<New>(self, map: impl FnOnce(Fd) -> New) -> Found<New> {
        let Self { fd, stat, identity, is_mount_root } = self;
        Found { fd: map(fd), stat, identity, is_mount_root }
    }
}

/// Maps to ESTALE the errors for a name that has gone or leads elsewhere: the store changed from outside.
fn outdated(errno: Errno) -> Errno {
    let has_moved = [Errno::NOENT, Errno::NOTDIR, Errno::ISDIR, Errno::LOOP, Errno::NXIO];
    if has_moved.contains(&errno) { Errno::STALE } else { errno }
}

/// Opens the entry of a node that the kernel has looked up, even if the directory's mode now forbids it.
fn reach(dir: &Dir, name: &OsStr, flags: OFlags) -> Result<OwnedFd> {
    let open = || dir.open_with(name, flags, Mode::empty());
    Ok(sys::as_owner(dir, open).map_err(outdated)?)
}

/// The mark of the entry `name`. `None` if it cannot be read without opening the entry.
pub(super) fn mark_of(dir: &Dir, name: &OsStr) -> Option<Result<Marker>> {
    match sys::xattr::get_below(dir, name, MARK_XATTR.as_ref()) {
        Ok(value) => Some(Marker::of(Some(value))),
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Some(Marker::of(None)),
        Err(_) => None,
    }
}

impl Inodes {
    /// It keeps up to `descriptors` directories open.
    pub fn new(root: Dir, descriptors: usize, scheduler: Arc<Scheduler>) -> Result<Self> {
        let numbering = Numbering::new(&root)?;
        let identity = numbering.identify(&root, &sys::stat(&root)?, PathBuf::new)?;
        let (root, waking) = (Arc::new(root), scheduler.clone());
        Ok(Self {
            removed: Removed::new(root.clone()),
            pool: Arc::new(Pool::of(root.clone(), move |wake| match wake {
                Wake::Collect => waking.schedule(Chore::Collect, COLLECT_AFTER),
                Wake::Close => waking.schedule(Chore::Tick, recent_packs::KEPT_FOR),
            })),
            root,
            numbering,
            own_device: OnceLock::new(),
            marks_are_distrusted: AtomicBool::new(false),
            namespace: RwLock::new(Rank::Namespace, ()),
            table: Mutex::new(Rank::Nodes, Table::new(identity)),
            dirs: Mutex::new(Rank::Directories, LruCache::new(descriptors)),
            places: Places::default(),
            state: Arc::default(),
            packs: RecentPacks::new(scheduler),
        })
    }

    pub fn keep_out_of(&self, device: u64) {
        _ = self.own_device.set(device);
    }

    pub fn root(&self) -> &Dir {
        &self.root
    }

    fn examine(&self, fd: OwnedFd, path: impl FnOnce() -> PathBuf) -> Result<Found> {
        let (Location { device, is_mount_root }, cached) = Location::with_stat(&fd, "".as_ref())?;
        if self.own_device.get() == Some(&device) {
            return Err(Errno::LOOP.into());
        }
        let stat = if self.numbering.is_local(device) { cached } else { sys::stat(&fd)? };
        let identity = self.numbering.identify(&fd, &stat, path)?;
        Ok(Found { fd, stat, identity, is_mount_root })
    }

    /// Fails unless `fd`, which the route of node `id` led to, holds the inode `expected`.
    fn confirm(&self, id: NodeId, expected: Identity, fd: OwnedFd) -> Result<Found> {
        let found = self.examine(fd, || self.path_of(id))?;
        if found.identity == expected { Ok(found) } else { Err(Error::Stale) }
    }

    fn route(&self, id: NodeId) -> Result<(Identity, Route)> {
        self.table.lock().route(id).ok_or(Error::Stale)
    }

    /// An `O_PATH` descriptor of any node.
    pub fn pin(&self, id: NodeId) -> Result<Found<Arc<OwnedFd>>> {
        if id == ROOT {
            let root = self.root.as_fd().try_clone_to_owned()?;
            return Ok(self.examine(root, PathBuf::new)?.map(Arc::new));
        }
        let names = self.steady();
        match self.route(id)? {
            (identity, Route::Named(link)) => {
                let fd = reach(&*names.dir(link.parent)?, &link.name, OFlags::PATH)?;
                Ok(self.confirm(id, identity, fd)?.map(Arc::new))
            }
            (identity, Route::Pinned(pin)) => {
                let (fd, stat) = (pin.fd.clone(), sys::stat(&pin.fd)?);
                Ok(Found { fd, stat, identity, is_mount_root: false })
            }
        }
    }

    /// Whether node `id` is known to lack the extended attribute `name`. That is the usual answer to
    /// the kernel's question for an ACL, and needs no descriptor.
    pub fn lacks_xattr(&self, id: NodeId, name: &OsStr) -> bool {
        let names = self.steady();
        let (Ok((identity, Route::Named(link))), Some((_, kind))) =
            (self.route(id), self.numbering.local_root())
        else {
            return false;
        };
        // A generation is a hash of the whole handle, and so of the inode's number too.
        names.dir(link.parent).is_ok_and(|dir| {
            identity.generation != 0
                && kind.generation(&*dir, &link.name) == identity.generation
                && sys::xattr::get_below(&*dir, &link.name, name) == Err(Errno::NODATA)
        })
    }

    /// Opens the regular file `id`, if its mode and flags allow. `O_NOATIME` is dropped if not permitted.
    pub fn open(&self, id: NodeId, flags: OFlags) -> Result<(File, Stat)> {
        let names = self.steady();
        let (identity, route) = self.route(id)?;
        let opened = match &route {
            Route::Named(link) => {
                let dir = names.dir(link.parent)?;
                sys::try_noatime(flags, |flags| dir.open_with(&link.name, flags, Mode::empty()))
            }
            Route::Pinned(pin) => {
                sys::try_noatime(flags, |flags| sys::open_again(&pin.fd, flags)).map(OwnedFd::from)
            }
        };
        let found = self.confirm(id, identity, opened.map_err(outdated)?)?;
        Ok((found.fd.into(), found.stat))
    }

    /// The directory in which node `id` has a name.
    pub fn parent(&self, id: NodeId) -> Option<NodeId> {
        Some(self.table.lock().links(id).next()?.parent)
    }

    /// A node's path below the mount point, if it has one.
    pub fn known_path(&self, id: NodeId) -> Option<PathBuf> {
        let table = self.table.lock();
        let names: Vec<_> = table.ancestry(id).map(|(_, link)| &*link.name).collect();
        (!names.is_empty() || id == ROOT).then(|| names.into_iter().rev().collect())
    }

    /// A node's path, for the log.
    pub fn path_of(&self, id: NodeId) -> PathBuf {
        self.known_path(id).unwrap_or_else(|| format!("<inode {id}>").into())
    }

    /// Node `id`, its parent, and so on upwards, each with the result of `read` on its name.
    pub fn ancestry<T>(&self, id: NodeId, read: impl Fn(&OsStr) -> T) -> Vec<(NodeId, T)> {
        self.table.lock().ancestry(id).map(|(id, link)| (id, read(&link.name))).collect()
    }

    /// How many names of node `id` have been looked up.
    pub fn known_links(&self, id: NodeId) -> usize {
        self.table.lock().links(id).count()
    }

    /// `stat` of node `id`, with a link count that leaves out the hidden name of a removed file.
    pub fn without_spare_name(&self, id: NodeId, mut stat: Stat) -> Stat {
        let pin = self.is_shared(stat.st_dev).then(|| self.table.lock().pin_of(id)).flatten();
        if pin.is_some_and(|pin| pin.kept.spare_name.is_some()) {
            stat.st_nlink = stat.st_nlink.saturating_sub(1);
        }
        stat
    }

    pub fn identity(&self, id: NodeId) -> Result<Identity> {
        self.table.lock().identity(id).ok_or(Error::Stale)
    }

    pub fn id_of(&self, number: u64) -> NodeId {
        self.table.lock().id_of(number)
    }

    /// What `stat` and a listing show for the inode of this `number`.
    pub fn shown(&self, number: u64) -> u64 {
        if number == ROOT { self.numbering.top } else { number }
    }

    /// The number that inode `ino` of `device` has in the mount.
    pub fn number(&self, device: u64, ino: u64) -> u64 {
        self.numbering.number(device, ino)
    }

    pub fn is_shared(&self, device: u64) -> bool {
        self.numbering.is_shared(device)
    }

    pub fn cached_stat(&self, id: NodeId) -> Result<Option<CachedStat>> {
        Ok(*self.table.lock().cached_stat(id).ok_or(Error::Stale)?)
    }

    pub fn is_packed(&self, id: NodeId) -> bool {
        matches!(self.cached_stat(id), Ok(Some(it)) if it.pack_share.sectors > 0)
    }

    /// Whether it is in a pack of format 1, which it has to leave before it gets another name or owner.
    pub fn is_tied(&self, id: NodeId) -> bool {
        matches!(self.cached_stat(id), Ok(Some(it)) if it.pack_share.is_tied)
    }

    /// Caches the first stat of a file, unless another thread has. Returns whichever is cached.
    pub fn first_cached_stat(&self, id: NodeId, cached_stat: CachedStat) -> Result<CachedStat> {
        self.edit(|table| {
            // It was changed from outside, which an earlier daemon would have noticed.
            if !table.agrees_on_size(id, cached_stat.size) {
                table.retire(id);
            }
            Ok(*table.cached_stat(id).ok_or(Error::Stale)?.get_or_insert(cached_stat))
        })
    }

    /// Makes sizes come from headers from now on, since a file's real size differed from the cached one.
    pub fn distrust_marks(&self) {
        self.marks_are_distrusted.store(true, Relaxed);
    }

    pub fn trusts_marks(&self) -> bool {
        !self.marks_are_distrusted.load(Relaxed)
    }

    pub fn set_cached_stat(&self, id: NodeId, cached_stat: CachedStat) {
        if let Some(known) = self.table.lock().cached_stat(id) {
            *known = Some(cached_stat);
        }
    }

    /// `link` with its parent as an inode number in place of a node id, if [`Places`] is in use.
    fn place(&self, link: &Link) -> Option<Link> {
        let parent = self.places.is_in_use().then(|| self.identity(link.parent).ok())??;
        Some(Link::new(parent.number, &link.name))
    }

    /// Counts another lookup of a known node, unless it is deleted.
    pub fn enter_again(&self, id: NodeId) -> Result<Found<Arc<OwnedFd>>> {
        let found = self.pin(id)?;
        let (stat, mut table) = (self.without_spare_name(id, found.stat), self.table.lock());
        if stat.st_nlink == 0 || table.identity(id) != Some(found.identity) {
            return Err(Error::Stale);
        }
        table.enter(found.identity);
        Ok(found)
    }

    /// Changes the table, and closes the descriptors of dropped nodes once the lock is released.
    fn edit<T>(&self, edit: impl FnOnce(&mut Table) -> T) -> T {
        let mut table = self.table.lock();
        let (result, dropped) = (edit(&mut table), table.take_dropped());
        let closed: Vec<_> = dropped.iter().map(|node| self.dirs.lock().remove(&node.id)).collect();
        drop(table);
        drop((closed, dropped));
        result
    }

    /// Keeps a node and its ancestors in the table, whether or not the kernel knows it.
    pub fn hold(&self, id: NodeId) {
        self.table.lock().hold(id);
    }

    pub fn let_go(&self, id: NodeId) {
        self.edit(|table| table.let_go(id));
    }

    /// From now on node `id` gives ESTALE, and the next lookup of its inode makes a new one.
    pub fn retire(&self, id: NodeId) {
        self.edit(|table| table.retire(id));
    }

    pub fn count_unused_lookup(&self, id: NodeId) {
        self.table.lock().count_unused_lookup(id);
    }

    /// The kernel has dropped `count` lookups. True if that was the last use of a deleted inode
    /// that the daemon still holds.
    pub fn forget(&self, id: NodeId, count: u64) -> bool {
        let pin = self.edit(|table| table.forget(id, count).then(|| table.pin_of(id)).flatten());
        pin.is_some_and(|pin| {
            let spare_names = pin.kept.spare_name.is_some().into();
            rustix::fs::fstat(&pin.fd).is_ok_and(|stat| stat.st_nlink <= spare_names)
        })
    }
}
