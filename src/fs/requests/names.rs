//! Looking up, making, moving and removing names.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;

use super::metadata::Metadata;
use crate::error::Result;
use crate::format::{Algorithm, Marker, Member, Settings};
use crate::fs::files::{OpenFiles, ReplyKind};
use crate::fs::inodes::{Found, Link, Namespace, mark_of};
use crate::fs::{Asked, Attributes, Handle, NodeId, ROOT, Shared, rules};
use crate::pack::v1::{may_be_pack, move_aside, remove_if_only_packs};
use crate::pack::{POOL_NAME, displaced, refuse_displaced};
use crate::store::{InheritedPolicy, clear_hidden, is_hidden, own_prefix, parse_prefix};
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

    /// Prepares the file with this name for being renamed, or for losing the name if `is_removed`.
    fn before_unnaming(&self, (parent, name): (NodeId, &OsStr), is_removed: bool) -> Result<()> {
        let stat = || -> Result<Stat> {
            let dir = self.shared.inodes.steady().dir(parent)?;
            Ok(dir.stat(self.stored_name(&dir, name)?)?)
        };
        match stat() {
            Ok(stat) if sys::is_regular(&stat) && (stat.st_nlink > 1 || !is_removed) => {
                self.files.redate_if_torn(self.id_of(&stat))?;
                if is_removed { Ok(()) } else { self.files.unpack(self.id_of(&stat)) }
            }
            _ => Ok(()),
        }
    }

    /// The file that had `stat` has lost a name. If that was its last, long work on it is of no use.
    fn note_unlinked(&self, stat: &Stat) {
        if let Some(open) =
            (stat.st_nlink == 1).then(|| self.files.find(self.id_of(stat))).flatten()
        {
            open.set_removed(true);
        }
    }

    fn id_of(&self, stat: &Stat) -> NodeId {
        self.shared.inodes.id_of(self.shared.inodes.number(stat.st_dev, stat.st_ino))
    }

    /// Runs `remove`, which unlinks `link` from `doomed`. If entries that the mount hides keep a
    /// directory from being empty, removes them and retries.
    fn removing(
        &self,
        dir: &Dir,
        link: &Link,
        doomed: &Found,
        remove: impl Fn() -> rustix::io::Result<()>,
    ) -> Result<()> {
        match remove() {
            Err(Errno::NOTEMPTY) => {
                let below = dir.child(&link.name)?;
                // A daemon that was killed may have left hidden entries.
                if self.shared.inodes.is_shared(doomed.stat.st_dev) {
                    clear_hidden(&below);
                }
                _ = remove_if_only_packs(&below);
                remove()
            }
            other => other,
        }?;
        if self.shared.inodes.is_tied(self.id_of(&doomed.stat)) {
            self.shared.pack_queue.note_left(link.parent);
        }
        Ok(())
    }

    fn has_moved_for(&self, asked: Asked) -> bool {
        asked.is_resent && self.shared.inodes.has_moved_for(asked.number)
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

    /// `unlink`, or with [`AtFlags::REMOVEDIR`] `rmdir`.
    pub fn remove(
        &self,
        (parent, name): (NodeId, &OsStr),
        flags: AtFlags,
        asked: Asked,
    ) -> Result<()> {
        if self.has_moved_for(asked) {
            return Ok(());
        }
        let seize = || -> Result<_> {
            let names = self.shared.inodes.exclusive();
            let dir = names.dir(parent)?;
            let link = Link::new(parent, self.stored_name(&dir, name)?);
            Ok((find(&names, &dir, &link)?, link, dir, names))
        };
        let mut seized = seize()?;
        if sys::is_regular(&seized.0.stat) && seized.0.stat.st_nlink > 1 {
            drop(seized);
            self.before_unnaming((parent, name), true)?;
            seized = seize()?;
        }
        let (doomed, link, dir, names) = seized;
        let kept = names.keep(&doomed, &dir, &link);
        let moving = self.shared.inodes.begin_move(asked.number, (&link, &doomed), None, false);
        self.removing(&dir, &link, &doomed, || {
            let _steady = sys::modes_steady();
            rustix::fs::unlinkat(&*dir, &*link.name, flags)
        })?;
        let stat = doomed.stat;
        names.unlinked(doomed, &link, kept);
        drop((moving, names));
        self.note_unlinked(&stat);
        self.directory_changed(parent, &dir)
    }

    pub fn rename(
        &self,
        from: (NodeId, &OsStr),
        to: (NodeId, &OsStr),
        flags: RenameFlags,
        (caller, asked): (Caller, Asked),
    ) -> Result<()> {
        if self.has_moved_for(asked) {
            return Ok(());
        }
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE | RenameFlags::WHITEOUT).contains(flags)
        {
            return Err(Errno::INVAL.into());
        }
        let is_exchange = flags.contains(RenameFlags::EXCHANGE);
        let is_replacing = !is_exchange && !flags.contains(RenameFlags::NOREPLACE);
        self.before_unnaming(from, false)?;
        self.before_unnaming(to, !is_exchange)?;
        let names = self.shared.inodes.exclusive();
        let (from_dir, to_dir) = (names.dir(from.0)?, names.dir(to.0)?);
        let (old_name, (new_name, prefix)) =
            (self.stored_name(&from_dir, from.1)?, self.new_name(&to_dir, to.1)?);
        let (old, new) = (Link::new(from.0, old_name), Link::new(to.0, new_name));
        let moved = find(&names, &from_dir, &old)?;
        let displaced = match find(&names, &to_dir, &new) {
            Err(error) if error.is(Errno::NOENT) => None,
            other => Some(other?),
        };
        let replaced = displaced.as_ref().filter(|_| is_replacing);
        let exchanged = displaced.as_ref().filter(|_| is_exchange);
        let moves =
            [(Some(&moved), &old, &new), (exchanged, &new, &old)].map(|(found, from, to)| {
                let path = |link: &Link| self.shared.inodes.path_of(link.parent).join(&*link.name);
                found.filter(|it| self.may_move_members(&it.stat)).map(|_| (path(from), path(to)))
            });
        moves.iter().flatten().for_each(|_| self.shared.inodes.pool.before_move());
        let kept = replaced.map(|other| names.keep(other, &to_dir, &new)).unwrap_or_default();
        let target = Some((&new, displaced.as_ref()));
        let moving =
            self.shared.inodes.begin_move(asked.number, (&old, &moved), target, is_exchange);
        let rename = |_| {
            let _steady = sys::modes_steady();
            rustix::fs::renameat_with(&*from_dir, old_name, &*to_dir, new_name, flags)
        };
        // A whiteout is a new inode, and the caller's.
        let rename = || match flags.contains(RenameFlags::WHITEOUT) {
            true => caller.create(0, 0, rename),
            false => rename(Mode::empty()),
        };
        match replaced {
            Some(other) => self.removing(&to_dir, &new, other, rename)?,
            None => rename()?,
        }

        moves
            .into_iter()
            .flatten()
            .for_each(|(from, to)| self.shared.inodes.pool.note_move(from, to));
        let exchanged = exchanged.map(|other| other.stat);
        let replaced =
            replaced.filter(|other| other.identity != moved.identity).map(|other| other.stat);
        // Renaming a file onto another of its own names does nothing.
        if displaced.as_ref().is_none_or(|other| other.identity != moved.identity) {
            match displaced {
                Some(other) if exchanged.is_some() => names.moved(&other, &new, old.clone()),
                Some(other) => names.unlinked(other, &new, kept),
                None => {}
            }
            names.moved(&moved, &old, new);
        }
        rules::keep_stripped(&to_dir, new_name, prefix);
        drop((moving, names));

        // The kernel's copy of a directory that has moved has the old "..".
        let is_dir =
            |stat: &&Stat| from.0 != to.0 && FileType::from_raw_mode(stat.st_mode).is_dir();
        for stat in exchanged.iter().chain([&moved.stat]).filter(is_dir) {
            self.shared.kernel.drop_listing(self.id_of(stat));
        }
        self.convert_for_name(&moved.stat, prefix);
        if let Some(stat) = exchanged {
            self.convert_for_name(&stat, own_prefix(from.1));
        }
        if let Some(stat) = replaced {
            self.note_unlinked(&stat);
        }
        self.directory_changed(from.0, &from_dir)
            .and_then(|()| self.directory_changed(to.0, &to_dir))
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
