//! Walking a store by node, in time linear in the number of entries at any depth.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustix::fs::{Access, FileType, Stat};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::requests::names::Names;
use crate::fs::{Attributes, NodeId, ROOT, Shared};
use crate::store::{Exclusions, InheritedPolicy, is_locked_for_writing, own_prefix};
use crate::sys::{self, Credentials, Dir, MountEntry};

/// The most entries of one directory that are kept in memory at once.
pub(super) const MOST_ENTRIES: usize = if cfg!(test) { 16 } else { 16 << 10 };

/// Holds one lookup count on a node until it is dropped.
pub(in crate::fs) struct Looked<'a> {
    names: &'a Names,
    pub id: NodeId,
    pub is_regular: bool,
    pub size: u64,
}

impl Drop for Looked<'_> {
    fn drop(&mut self) {
        if self.id != ROOT {
            self.names.forget(self.id, 1);
        }
    }
}

/// A directory below the top of a walk, by its number and that of the top's subdirectory above it.
#[derive(Clone, Copy)]
pub(in crate::fs) struct Branch {
    pub top: usize,
    pub own: usize,
}

/// A directory, with what it passes on to its entries.
pub(in crate::fs) struct Parent<'a> {
    pub node: Looked<'a>,
    pub inherited: InheritedPolicy,
    is_excluded: bool,
    branch: Option<Branch>,
}

#[derive(Clone)]
pub(in crate::fs) struct Entry<'a> {
    pub parent: Arc<Parent<'a>>,
    pub name: OsString,
    /// Of the inode in the store.
    pub stat: Stat,
    pub is_mount_root: bool,
    /// It is a pack, or something else that programs do not see.
    pub is_reserved: bool,
    /// The directory that it is, or lies in, if those are counted one by one.
    pub branch: Option<Branch>,
}

impl Entry<'_> {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    pub fn inherited(&self) -> InheritedPolicy {
        InheritedPolicy::of_prefix(own_prefix(&self.name)).within(self.parent.inherited)
    }
}

/// A directory that is being visited.
pub(in crate::fs) struct Listing<'a> {
    pub parent: Arc<Parent<'a>>,
    pub dir: Arc<Dir>,
    pub stat: Stat,
    /// Sorted. `None` if there are too many to keep.
    names: Option<Vec<OsString>>,
}

impl Listing<'_> {
    pub fn branch(&self) -> Option<Branch> {
        self.parent.branch
    }
}

/// A directory that could not be listed.
pub(in crate::fs) struct Unlisted {
    pub path: PathBuf,
    pub owner: u32,
    pub error: Error,
}

pub(in crate::fs) struct Walker<'a> {
    shared: &'a Shared,
    names: &'a Names,
    /// Who has asked, unless that user may see all that the daemon does.
    pub stranger: Option<Credentials>,
    /// The patterns of `--exclude`, beyond the mount's own.
    pub excluded: Exclusions,
    /// Whether to get past a mode that closes a directory to its owner. That moves its ctime.
    pub lifts_modes: bool,
    /// Whether the tree is a store. If not, it ends at each mount, and may have stores in it.
    pub is_store: bool,
    mounts: OnceLock<Vec<MountEntry>>,
}

impl<'a> Walker<'a> {
    pub fn new(shared: &'a Shared, names: &'a Names) -> Self {
        let (stranger, excluded, mounts) = Default::default();
        Self { shared, names, stranger, excluded, lifts_modes: true, is_store: true, mounts }
    }

    fn looked(&self, found: Attributes) -> Looked<'a> {
        let (is_regular, size) = (sys::is_regular(&found.stat), found.stat.st_size as u64);
        Looked { names: self.names, id: found.id, is_regular, size }
    }

    pub fn look_up(&self, dir: NodeId, name: &OsStr) -> Result<Looked<'a>> {
        self.names.lookup(dir, name).map(|found| self.looked(found))
    }

    pub fn dir(&self, parent: &Parent) -> Result<Arc<Dir>> {
        self.shared.inodes.steady().dir(parent.node.id)
    }

    pub fn path(&self, parent: &Parent, name: &OsStr) -> PathBuf {
        self.shared.inodes.path_of(parent.node.id).join(name)
    }

    fn exclusions(&self) -> [&Exclusions; 2] {
        [&self.excluded, &self.shared.options.excluded]
    }

    pub fn is_excluded(&self, entry: &Entry) -> bool {
        let path = || self.path(&entry.parent, &entry.name);
        entry.parent.is_excluded
            || self.exclusions().iter().any(|it| it.name(path, entry.kind().is_dir()))
    }

    /// Whether the walk stops at `entry`. A daemon must not send itself requests, nor convert the files of
    /// another, nor set off an automount.
    pub fn stops_at(&self, entry: &Entry) -> bool {
        let is_it = |mount: &MountEntry| {
            mount.device == entry.stat.st_dev && (mount.is_pleatfs() || mount.is_automount())
        };
        entry.is_mount_root
            && (!self.is_store || self.mounts.get_or_init(sys::mounts).iter().any(is_it))
    }

    /// Fails unless whoever has asked could use `inode` for `access` through the mount.
    pub fn check(&self, inode: impl std::os::fd::AsFd, access: Access) -> Result<()> {
        match &self.stranger {
            Some(user) if !user.may(inode, access)? => Err(Errno::ACCESS.into()),
            _ => Ok(()),
        }
    }

    /// The directory `id`, as the top of a walk.
    pub fn top(&self, id: NodeId) -> Result<Arc<Parent<'a>>> {
        let node = match id {
            ROOT => Looked { names: self.names, id, is_regular: false, size: 0 },
            _ => self.looked(self.names.look_up_again(id)?),
        };
        let path = || self.shared.inodes.path_of(id);
        let is_excluded = self.exclusions().iter().any(|it| it.cover(path, true));
        let inherited = self.shared.rules.inherited_in(id, None);
        Ok(Arc::new(Parent { node, inherited, is_excluded, branch: None }))
    }

    pub fn enter(&self, entry: &Entry<'a>) -> Result<Arc<Parent<'a>>> {
        let node = self.look_up(entry.parent.node.id, &entry.name)?;
        let own = self.shared.rules.of_directory(node.id, own_prefix(&entry.name));
        let (inherited, branch) = (own.within(entry.parent.inherited), entry.branch);
        Ok(Arc::new(Parent { node, inherited, is_excluded: self.is_excluded(entry), branch }))
    }

    fn lifting<T>(
        &self,
        dir: &Dir,
        mut action: impl FnMut() -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        if self.lifts_modes { sys::as_owner(dir, action) } else { action() }
    }

    pub fn entry(&self, parent: &Arc<Parent<'a>>, dir: &Dir, name: &OsStr) -> Result<Entry<'a>> {
        let (location, mut stat) = match dir.locate(name) {
            Err(Errno::ACCESS) => {
                sys::Location::with_stat(self.lifting(dir, || dir.pin(name))?, "".as_ref())
            }
            other => other,
        }?;
        if !location.is_mount_root && self.shared.inodes.is_shared(stat.st_dev) {
            stat = dir.stat(name)?;
        }
        Ok(Entry {
            parent: parent.clone(),
            name: name.into(),
            stat,
            is_mount_root: location.is_mount_root,
            is_reserved: self.is_store && self.names.is_reserved(dir, name),
            branch: parent.branch,
        })
    }

    /// Fails for a name that a tool has linked to the stub of another file.
    pub fn check_link(&self, dir: &Dir, entry: &Entry) -> Result<()> {
        self.names.check_link((entry.parent.node.id, dir, &entry.name), &entry.stat)
    }

    fn stream(&self, dir: &Dir) -> Result<impl Iterator<Item = Result<OsString>> + use<>> {
        Ok(self.lifting(dir, || dir.stream())?.entries().map(|entry| Ok(entry?.name)))
    }

    pub fn list(&self, parent: Arc<Parent<'a>>, may_be_locked: bool) -> Result<Listing<'a>> {
        let dir = self.dir(&parent)?;
        self.check(&*dir, Access::READ_OK | Access::EXEC_OK)?;
        // The store's lock cannot see a store inside it that was mounted through another namespace.
        if self.is_store && !may_be_locked && dir.readable().is_ok_and(is_locked_for_writing) {
            let reason = "skipped: it is a store that another pleatfs process is using";
            return Err(Error::Busy(reason.into()));
        }
        let mut names = self.stream(&dir)?.take(MOST_ENTRIES + 1).collect::<Result<Vec<_>>>()?;
        names.sort_unstable();
        let names = (names.len() <= MOST_ENTRIES).then_some(names);
        Ok(Listing { parent, stat: sys::stat(&*dir)?, dir, names })
    }

    pub fn each_name(
        &self,
        listing: &Listing,
        mut visit: impl FnMut(&OsStr) -> Result<()>,
    ) -> Result<()> {
        match &listing.names {
            Some(names) => names.iter().try_for_each(|name| visit(name)),
            None => self.stream(&listing.dir)?.try_for_each(|name| visit(&name?)),
        }
    }

    /// Visits `top`, and then the subdirectories that each visit returns, depth first. An error ends the walk.
    pub fn walk(
        &self,
        top: Arc<Parent<'a>>,
        mut visit: impl FnMut(Result<Listing<'a>, Unlisted>) -> Result<Vec<Entry<'a>>>,
    ) -> Result<()> {
        let id = top.node.id;
        let unlisted = |error| Unlisted {
            path: self.shared.inodes.path_of(id),
            owner: rustix::process::geteuid().as_raw(),
            error,
        };
        let mut pending = visit(self.list(top, true).map_err(unlisted))?;
        pending.reverse();
        while let Some(entry) = pending.pop() {
            let listing = self.enter(&entry).and_then(|it| self.list(it, entry.is_mount_root));
            let listing = listing.map_err(|error| {
                let path = self.path(&entry.parent, &entry.name);
                Unlisted { path, owner: entry.stat.st_uid, error }
            });
            pending.extend(visit(listing)?.into_iter().rev());
        }
        Ok(())
    }

    /// Calls `visit` for each entry of the store that can be reached. It returns whether to go below.
    pub fn each_entry(&self, mut visit: impl FnMut(&Entry<'a>) -> Result<bool>) -> Result<()> {
        self.walk(self.top(ROOT)?, |listing| {
            let (Ok(listing), mut below) = (listing, Vec::new()) else { return Ok(Vec::new()) };
            let listed = self.each_name(&listing, |name| {
                if let Ok(entry) = self.entry(&listing.parent, &listing.dir, name)
                    && !(entry.is_reserved || self.stops_at(&entry))
                    && visit(&entry)?
                    && entry.kind().is_dir()
                {
                    below.push(entry);
                }
                Ok(())
            });
            if let Err(Error::Cancelled) = listed { Err(Error::Cancelled) } else { Ok(below) }
        })
    }
}
