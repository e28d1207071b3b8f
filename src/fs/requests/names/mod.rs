//! Looking up and making names.

mod moving;

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, OFlags, Stat};
use rustix::io::Errno;

use super::metadata::Metadata;
use crate::error::Result;
use crate::format::{Algorithm, Marker, Member, Settings};
use crate::fs::files::{OpenFiles, ReplyKind};
use crate::fs::inodes::{Found, Link, Namespace, mark_of};
use crate::fs::{Asked, Attributes, Handle, NodeId, ROOT, Shared, rules};
use crate::pack::v1::{may_be_pack, move_aside};
use crate::pack::{POOL_NAME, displaced, refuse_displaced};
use crate::store::{InheritedPolicy, is_hidden, own_prefix, parse_prefix};
use crate::sys::{self, Caller, Dir};

/// What the caller asks of a new inode.
#[derive(Clone, Copy)]
pub(crate) struct NewNode {
    pub caller: Caller,
    pub mode: u32,
    pub umask: u32,
}

/// Each [`Attributes`] that a method returns counts as a lookup until it is forgotten.
pub(crate) struct Names {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    metadata: Arc<Metadata>,
    changes: AtomicU64,
}

fn find<Guard>(names: &Namespace<Guard>, dir: &Dir, link: &Link) -> Result<Found> {
    names.examine(dir.pin(&link.name)?, link)
}

impl Names {
    pub(in crate::fs) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        metadata: Arc<Metadata>,
    ) -> Self {
        Self { shared, files, metadata, changes: 0.into() }
    }

    /// How many times a directory has been changed.
    pub(super) fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// Whether `name` is the pool's, a pack's, or one that a store on a network filesystem keeps for itself.
    pub(in crate::fs) fn is_reserved(&self, dir: &Dir, name: &OsStr) -> bool {
        let is_shared =
            || sys::stat(dir).is_ok_and(|stat| self.shared.inodes.is_shared(stat.st_dev));
        let identity = |dir| sys::stat(dir).map(|stat| (stat.st_dev, stat.st_ino));
        let is_top = || identity(dir) == identity(self.shared.inodes.root());
        (name == POOL_NAME && is_top())
            || may_be_pack(dir, name)
            || (is_hidden(name) && is_shared())
    }

    /// The name in the store that `name` stands for. With `--strip-prefix` that is the name without
    /// its prefix, unless the store has one with it.
    pub(in crate::fs) fn stored_name<'a>(&self, dir: &Dir, name: &'a OsStr) -> Result<&'a OsStr> {
        let stored = match parse_prefix(name) {
            Ok(Some(found))
                if self.shared.options.strip_prefix
                    && found.rest != "."
                    && found.rest != ".."
                    && dir.stat(name).is_err() =>
            {
                found.rest
            }
            _ => name,
        };
        if self.is_reserved(dir, stored) { Err(Errno::NOENT.into()) } else { Ok(stored) }
    }

    /// Like [`Self::stored_name`] for a name about to be made, with the layout that it asks for.
    fn new_name<'a>(&self, dir: &Dir, name: &'a OsStr) -> Result<(&'a OsStr, Option<Algorithm>)> {
        let prefix = parse_prefix(name).inspect_err(|error| log::warn!("{error}"))?;
        move_aside(dir, prefix.as_ref().map_or(name, |prefixed| prefixed.rest))?;
        let stored = self.stored_name(dir, name).map_err(|_| Errno::PERM)?;
        Ok((stored, prefix.map(|prefixed| prefixed.algorithm)))
    }

    /// Completes a lookup that has been counted.
    fn entry(&self, id: NodeId, marker: Option<Result<Marker>>, stat: Stat) -> Result<Attributes> {
        let reply = ReplyKind::Entry { name_expires_soon: self.shared.options.names_expire_soon() };
        let mut attributes =
            self.metadata.describe(id, marker, stat, reply).inspect_err(|_| self.forget(id, 1))?;
        let identity = self.shared.inodes.identity(id).ok().filter(|_| id != ROOT);
        attributes.generation = identity.map_or(0, |identity| identity.generation as u32);
        if attributes.stat.st_ino != id {
            // This reply has one field for both node id and inode number. The kernel must ask for the latter.
            attributes.lifetime = Duration::ZERO;
            self.shared.kernel.expire_attributes(id);
        }
        Ok(attributes)
    }

    pub fn lookup(&self, parent: NodeId, name: &OsStr) -> Result<Attributes> {
        if name == "." || name == ".." {
            return Err(Errno::NOENT.into());
        }
        let attempt = || {
            let names = self.shared.inodes.steady();
            let dir = names.dir(parent)?;
            let link = Link::new(parent, self.stored_name(&dir, name)?);
            let name = link.name.clone();
            let found = match names.peek(&dir, &name)? {
                Some(found) => found.map(|()| None),
                None => find(&names, &dir, &link)?.map(Some),
            };
            self.check_link((parent, &dir, &name), &found.stat)?;
            let id = names.enter(&found, link);
            let marker = self.is_unseen(id, &found.stat).then(|| match &found.fd {
                Some(inode) => Marker::of_inode(inode),
                None => mark_of(&dir, &name).unwrap_or_else(|| Marker::of_inode(&dir.pin(&name)?)),
            });
            drop(names);
            if let Some(root) = found.fd.as_ref().filter(|_| found.is_mount_root) {
                self.shared.disks.add(root, &found.stat);
            }
            self.entry(id, marker, found.stat)
        };
        // A file found to have changed has had its node retired, and gets a new one.
        match attempt() {
            Err(error) if error.is_stale() => attempt(),
            other => other,
        }
    }

    /// Fails for a name that a tool has linked to the stub of another file.
    pub(in crate::fs) fn check_link(&self, at: (NodeId, &Dir, &OsStr), stat: &Stat) -> Result<()> {
        let ((parent, dir, name), inodes) = (at, &self.shared.inodes);
        let pool = || Some((inodes.pool.clone(), inodes.path_of(parent).join(name)));
        refuse_displaced(displaced((dir, name), pool, stat))
    }

    /// Whether the pool has to hear that the inode with `stat` has a new path.
    fn may_move_members(&self, stat: &Stat) -> bool {
        let inodes = &self.shared.inodes;
        inodes.pool.exists()
            && (FileType::from_raw_mode(stat.st_mode).is_dir()
                || inodes.is_packed(self.id_of(stat))
                || (sys::is_regular(stat) && Member::is_pooled_stub_len(stat.st_size as u64)))
    }

    /// Looks up a node that the daemon knows, by id rather than by name.
    pub(in crate::fs) fn look_up_again(&self, id: NodeId) -> Result<Attributes> {
        let found = self.shared.inodes.enter_again(id)?;
        let marker = self.is_unseen(id, &found.stat).then(|| Marker::of_inode(&found.fd));
        self.entry(id, marker, found.stat)
    }

    /// Whether it is a file whose size has yet to be found.
    fn is_unseen(&self, id: NodeId, stat: &Stat) -> bool {
        sys::is_regular(stat) && matches!(self.shared.inodes.cached_stat(id), Ok(None))
    }

    /// The kernel has dropped `count` lookups of a node.
    pub fn forget(&self, id: NodeId, count: u64) {
        if self.shared.inodes.forget(id, count) {
            self.files.discard(id);
        }
    }

    /// Runs `make` with the directory, the stored name and its prefix, and looks up what it made.
    fn make(
        &self,
        parent: NodeId,
        name: &OsStr,
        make: impl FnOnce(&Dir, &OsStr, Option<Algorithm>) -> Result<()>,
    ) -> Result<Attributes> {
        let names = self.shared.inodes.steady();
        let dir = names.dir(parent)?;
        let (name, prefix) = self.new_name(&dir, name)?;
        make(&dir, name, prefix)?;
        self.directory_changed(parent, &dir)?;
        let link = Link::new(parent, name);
        let found = find(&names, &dir, &link)?;
        let id = names.enter(&found, link);
        drop(names);
        self.shared.note_changed(id);
        self.entry(id, None, found.stat)
    }

    fn directory_changed(&self, id: NodeId, dir: &Dir) -> Result<()> {
        self.changes.fetch_add(1, SeqCst);
        self.shared.note_changed(id);
        self.shared.pack_queue.note_change(id);
        Ok(if self.shared.options.sync_dirs { dir.sync() } else { Ok(()) }?)
    }

    /// Makes a regular file and opens it. With no name it is an `O_TMPFILE`.
    pub fn create(
        &self,
        parent: NodeId,
        name: Option<&OsStr>,
        node: NewNode,
        reader: bool,
    ) -> Result<Attributes> {
        let names = self.shared.inodes.steady();
        let dir = names.dir(parent)?;
        let (name, prefix) = name.map(|name| self.new_name(&dir, name)).transpose()?.unzip();
        let flags = OFlags::RDWR
            | if name.is_some() { OFlags::CREATE | OFlags::EXCL } else { OFlags::TMPFILE };
        let link = Link::new(parent, name.unwrap_or(".".as_ref()));
        let fd = self
            .owner_for(node.caller)
            .create(node.mode, node.umask, |mode| dir.open_with(&link.name, flags, mode))?;
        let found = names.examine(fd, &link)?;
        let id = match name {
            Some(_) => names.enter(&found, link),
            None => names.enter_unnamed(found.identity, sys::pin(&found.fd)?),
        };
        drop(names);

        let settings = self
            .shared
            .options
            .defaults
            .settings(self.shared.rules.inherited_in(parent, prefix.flatten()));
        let handle = Handle::of_new_file(id, reader);
        self.files
            .create(handle, found.fd.into(), &found.stat, settings, node.caller)
            .inspect_err(|_| self.forget(id, 1))?;
        let entry = self
            .directory_changed(parent, &dir)
            .inspect_err(|_| self.forget(id, 1))
            .and_then(|()| self.entry(id, None, found.stat));
        entry.inspect_err(|_| self.files.release(handle))
    }

    pub fn mknod(
        &self,
        parent: NodeId,
        name: &OsStr,
        node: NewNode,
        device: u64,
    ) -> Result<Attributes> {
        let kind = FileType::from_raw_mode(node.mode);
        if kind == FileType::RegularFile {
            let created = self.create(parent, Some(name), node, false)?;
            self.files.release(Handle::of_new_file(created.id, false));
            return Ok(created);
        }
        self.make(parent, name, |dir, name, _| {
            Ok(self.owner_for(node.caller).create(node.mode, node.umask, |mode| {
                rustix::fs::mknodat(dir, name, kind, mode, device)
            })?)
        })
    }

    pub fn mkdir(&self, parent: NodeId, name: &OsStr, node: NewNode) -> Result<Attributes> {
        self.make(parent, name, |dir, name, prefix| {
            self.owner_for(node.caller)
                .create(node.mode, node.umask, |mode| rustix::fs::mkdirat(dir, name, mode))?;
            rules::keep_stripped(dir, name, prefix);
            Ok(())
        })
    }

    pub fn symlink(
        &self,
        parent: NodeId,
        name: &OsStr,
        target: &Path,
        caller: Caller,
    ) -> Result<Attributes> {
        self.make(parent, name, |dir, name, _| {
            Ok(self.owner_for(caller).create(0, 0, |_| rustix::fs::symlinkat(target, dir, name))?)
        })
    }

    /// Whose new files those of `caller` are. A daemon without root cannot give any to root.
    fn owner_for(&self, caller: Caller) -> Caller {
        let is_squashed = caller.is_root() && self.shared.options.allow_root && !sys::is_root();
        if is_squashed { caller.with_own_ids() } else { caller }
    }

    pub fn readlink(&self, id: NodeId) -> Result<Vec<u8>> {
        Ok(rustix::fs::readlinkat(self.shared.inodes.pin(id)?.fd, "", Vec::new())?.into_bytes())
    }

    pub fn link(&self, id: NodeId, parent: NodeId, name: &OsStr) -> Result<Attributes> {
        self.files.redate_if_torn(id)?;
        let inode = self.metadata.look_at(id, |inode| Ok(inode.try_clone_to_owned()?))?;
        let stat = sys::stat(&inode)?;
        self.files.unpack(id)?;
        let entry = self.make(parent, name, |dir, name, _| {
            let (inodes, moves) = (&self.shared.inodes, self.may_move_members(&stat));
            moves.then(|| inodes.pool.before_move());
            let steady = sys::modes_steady();
            rustix::fs::linkat(CWD, sys::proc_path(&inode), dir, name, AtFlags::SYMLINK_FOLLOW)?;
            drop(steady);
            if moves {
                inodes.pool.note_move(inodes.path_of(id), inodes.path_of(parent).join(name));
            }
            Ok(())
        })?;
        // The next sync has to cover the count of links.
        _ = self.metadata.change(id, false, |_, _| Ok(()));
        // An O_TMPFILE gets its first name, which is handled like a rename.
        if stat.st_nlink == 0 {
            if let Some(open) = self.files.find(id) {
                open.set_removed(false);
            }
            self.convert_for_name(&stat, own_prefix(name));
        }
        Ok(entry)
    }

    fn id_of(&self, stat: &Stat) -> NodeId {
        self.shared.inodes.id_of(self.shared.inodes.number(stat.st_dev, stat.st_ino))
    }

    /// The result of making `name`. The kernel has checked that it is free, so a request that finds it taken
    /// when it is resent has been served before.
    pub fn made(
        &self,
        (parent, name): (NodeId, &OsStr),
        asked: Asked,
        made: Result<Attributes>,
    ) -> Result<Attributes> {
        match made {
            Err(error) if asked.is_resent && error.is(Errno::EXIST) => self.lookup(parent, name),
            made => made,
        }
    }

    /// Has the janitor convert a file whose new name asks for another layout than it has.
    fn convert_for_name(&self, stat: &Stat, prefix: Option<Algorithm>) {
        let Some(algorithm) = prefix.filter(|_| sys::is_regular(stat)) else { return };
        let id = self.id_of(stat);
        let queued = self.files.get(id).and_then(|open| {
            let layout =
                || open.inspect(|content| Ok(content.file().and_then(|file| file.settings())));
            // During a pending conversion the content lock may be held for long, so skip the layout check.
            if open.pending().conversion.is_some()
                || open.is_being_rewritten()
                || layout()?.map(Settings::algorithm) != Some(algorithm)
            {
                let wanted =
                    self.shared.options.defaults.settings(InheritedPolicy::of_prefix(prefix));
                let asked = (Some(wanted), sys::Spending::current());
                open.edit_pending(|pending| (pending.conversion, pending.renamer) = asked);
            }
            Ok(())
        });
        if let Err(error) = queued {
            log::warn!("{:?} keeps its layout: {error}", self.shared.inodes.path_of(id));
        }
    }
}
