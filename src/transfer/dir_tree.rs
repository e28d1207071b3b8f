//! A directory as a [`Tree`]: an unmounted store, or ordinary files.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::cursor::Cursor;
use super::metadata::{apply, read_xattrs};
use super::tree::{Naming, NewEntry, Opened, Xattrs};
use super::{Meta, Name, Tree};
use crate::error::{Error, Result};
use crate::file::{member_held, summarize_unnamed};
use crate::format::{Address, Member};
use crate::pack::v1::{is_pack, may_be_pack, move_aside, pack_id, remove_if_only_packs};
use crate::pack::{ByName, POOL_NAME, Pool, displaced, refuse_displaced};
use crate::storage::{FileStorage, Storage};
use crate::store::{Access, InheritedPolicy, StoreLock, is_hidden, is_locked_for_writing};
use crate::sys::{self, Dir, FilesystemKind, Location};

/// The most entries in `unsynced`. Each holds a descriptor until it is synced, and each btrfs
/// subvolume counts as a filesystem.
const MAX_UNSYNCED: usize = 64;
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// A name that was to be removed or replaced, with its inode and that one's member.
type Doomed = (Name, (u64, u64), Address);

pub(crate) struct DirTree {
    top: Arc<Dir>,
    cursor: Mutex<Cursor>,
    /// What [`Tree::commit`] has to sync, by device and inode number: one directory for each
    /// filesystem that honours `syncfs`, and on other filesystems every changed directory. Each is
    /// opened before the change, since `syncfs` reports only errors that occurred after the open.
    unsynced: Mutex<HashMap<(u64, u64), Unsynced>>,
    /// The file that the store lock holds open. Opening it again would look like another program's use.
    locked_file: Option<(Name, File)>,
    /// Whether it is a locked store, and not a user's ordinary files.
    is_store: bool,
    hides_packs: bool,
    /// The pool of the store that it is in, and its own path there.
    pool: Option<(Arc<Pool>, PathBuf)>,
    doomed: Mutex<Vec<Doomed>>,
    /// Its reader knows what to do with a name that a tool has linked to another file's stub.
    opens_displaced: bool,
}

impl DirTree {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self::of(Dir::open(path)?))
    }

    pub fn of(top: Dir) -> Self {
        let top = Arc::new(top);
        Self {
            cursor: Mutex::new(Cursor::new(top.clone())),
            top,
            unsynced: Mutex::default(),
            locked_file: None,
            is_store: false,
            hides_packs: false,
            pool: None,
            doomed: Mutex::default(),
            opens_displaced: false,
        }
    }

    /// A store, or the part of one at `path` in the store of `pool`. It is not locked.
    pub fn to_salvage(top: Dir, pool: Pool, path: PathBuf) -> Self {
        let pool = Some((Arc::new(pool), path));
        Self { hides_packs: true, pool, opens_displaced: true, ..Self::of(top) }
    }

    /// Hides packs, so that a store lists only the user's files.
    pub fn without_packs(self) -> Self {
        let pool = Pool::around(&self.top).map(|(pool, path)| (Arc::new(pool), path));
        Self { hides_packs: true, pool, ..self }
    }

    fn is_pool(&self, name: &Name) -> bool {
        self.hides_packs && name.as_path() == Path::new(POOL_NAME)
    }

    /// Opens a file, whether or not a tool has linked it to another's stub.
    fn open_any(&self, name: &Name, access: Access) -> Result<Arc<FileStorage>> {
        let (dir, entry) =
            if access == Access::Write { self.locate_to_change(name) } else { self.locate(name) }?;
        let flags = if access == Access::Write { OFlags::RDWR } else { OFlags::RDONLY };
        let file = match &self.locked_file {
            Some((locked, file)) if locked == name && sys::is_regular(&sys::stat(file)?) => {
                file.try_clone()?
            }
            _ => sys::try_noatime(flags | OFlags::NOATIME, |flags| dir.open_file(entry, flags))?,
        };
        Ok(Arc::new(FileStorage::among(
            file,
            ByName { dir, name: entry.into(), pool: self.pool(name) },
        )))
    }

    /// Notes the member of a file that is to lose `name`, if that is its last.
    fn note_doomed(&self, name: &Name) {
        if self.pool.is_some()
            && let Ok(Meta { kind: FileType::RegularFile, links: 1, identity: Some(inode), .. }) =
                self.stat(name)
            && let Ok(Some(member)) =
                self.open_any(name, Access::Read).and_then(|it| member_held(&*it))
        {
            self.doomed
                .lock()
                .extend(member.address().map(|address| (name.clone(), inode, address)));
        }
    }

    pub fn is_pack(&self, name: &Name) -> bool {
        name.split().is_some_and(|(_, entry)| pack_id(entry).is_some())
            && self.locate(name).is_ok_and(|(dir, entry)| is_pack(&dir, entry))
    }

    /// Like [`Self::around`], for a store or a file in one on which `lock` is held.
    pub fn locked(path: &Path, lock: &StoreLock) -> Result<(Self, Name)> {
        let (tree, name) = Self::around(path)?;
        let file = lock.file().filter(|_| !name.is_root()).map(File::try_clone).transpose()?;
        Ok((
            Self {
                locked_file: file.map(|file| (name.clone(), file)),
                is_store: true,
                ..tree.without_packs()
            },
            name,
        ))
    }

    /// A tree that holds `path`, and its name there. If `path` exists, links in it are followed.
    pub fn around(path: &Path) -> Result<(Self, Name)> {
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) if !path.is_dir() => {
                Ok((Self::open(&Path::new(".").join(parent))?, Name::default().join(name)))
            }
            _ => Ok((Self::open(&path)?, Name::default())),
        }
    }

    fn dir(&self, name: &Name) -> Result<Arc<Dir>> {
        self.cursor.lock().go_to(name)
    }

    /// An `O_PATH` descriptor of an entry of any kind.
    pub fn pin(&self, name: &Name) -> Result<OwnedFd> {
        let (dir, entry) = self.locate(name)?;
        Ok(dir.pin(entry)?)
    }

    /// A descriptor for the attributes of an entry. Without /proc that has to be open, so only a file or a
    /// directory has one.
    fn for_attributes(&self, name: &Name) -> Result<Option<OwnedFd>> {
        let (dir, entry) = self.locate(name)?;
        if sys::has_proc() {
            return Ok(Some(dir.pin(entry)?));
        }
        let can_open = matches!(self.stat(name)?.kind, FileType::RegularFile | FileType::Directory);
        Ok(can_open.then(|| dir.open_with(entry, OFlags::RDONLY, Mode::empty())).transpose()?)
    }

    /// Fails unless a new entry of `kind` may be called `name`. Returns whether it replaces one.
    fn check_free(&self, name: &Name, kind: FileType, naming: Naming) -> Result<bool> {
        match self.stat(name) {
            Ok(_) if !naming.replace => Err(Errno::EXIST.into()),
            Ok(old) => old
                .check_replaceable(kind, self.is_store)
                .map(|()| self.note_doomed(name))
                .map(|()| true),
            Err(error) if error.is(Errno::NOENT) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Like [`Self::locate`], for a change that [`Tree::commit`] has to cover.
    fn locate_to_change<'a>(&self, name: &'a Name) -> Result<(Arc<Dir>, &'a OsStr)> {
        let (dir, entry) = self.locate(name)?;
        if self.hides_packs && name.as_path().starts_with(POOL_NAME) {
            return Err(Errno::PERM.into());
        }
        self.note_change(&dir)?;
        if self.hides_packs {
            move_aside(&dir, entry)?;
        }
        Ok((dir, entry))
    }

    fn note_change(&self, dir: &Dir) -> Result<()> {
        let (stat, is_whole_disk) = (sys::stat(dir)?, FilesystemKind::of(dir)?.honours_syncfs());
        let (key, mut unsynced) =
            ((stat.st_dev, if is_whole_disk { 0 } else { stat.st_ino }), self.unsynced.lock());
        if unsynced.get(&key).is_none_or(|known| known.dir.is_none()) {
            if unsynced.len() >= MAX_UNSYNCED {
                unsynced.drain().try_for_each(|(_, unsynced)| unsynced.sync())?;
            }
            unsynced.insert(key, Unsynced { dir: dir.readable().ok(), is_whole_disk });
        }
        Ok(())
    }

    /// The directory that holds `name`, and the entry in it.
    fn locate<'a>(&self, name: &'a Name) -> Result<(Arc<Dir>, &'a OsStr)> {
        let (parent, entry) = name.split().unwrap_or((Name::default(), ".".as_ref()));
        Ok((self.dir(&parent)?, entry))
    }
}

/// A directory that is to be synced, with its whole filesystem or alone.
struct Unsynced {
    /// `None` if its mode does not let it be read.
    dir: Option<OwnedFd>,
    is_whole_disk: bool,
}

impl Unsynced {
    fn sync(self) -> Result<()> {
        match self.dir {
            Some(dir) if self.is_whole_disk => sys::sync_filesystem(dir)?,
            Some(dir) => rustix::fs::fsync(dir)?,
            None => rustix::fs::sync(),
        }
        Ok(())
    }
}

/// An entry under a temporary name, removed again unless it is given its real one.
struct Temporary<'a> {
    dir: &'a Dir,
    name: OsString,
}

impl<'a> Temporary<'a> {
    fn make<T>(
        dir: &'a Dir,
        make: impl FnOnce(&OsStr) -> rustix::io::Result<T>,
    ) -> Result<(Self, T)> {
        let name = OsString::from(format!(".pleatfs-{:016x}.tmp", fastrand::u64(..)));
        let made = make(&name)?;
        Ok((Self { dir, name }, made))
    }

    fn link(dir: &'a Dir, fd: impl AsFd) -> Result<Self> {
        Ok(Self::make(dir, |name| {
            rustix::fs::linkat(CWD, sys::proc_path(&fd), dir, name, AtFlags::SYMLINK_FOLLOW)
        })?
        .0)
    }

    fn place(self, name: &OsStr, naming: Naming) -> Result<()> {
        Ok(match naming.replace {
            true => rustix::fs::renameat(self.dir, &self.name, self.dir, name),
            false => self.dir.rename_to_new(&self.name, self.dir, name),
        }?)
    }
}

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        _ = rustix::fs::unlinkat(self.dir, &self.name, AtFlags::empty());
    }
}

/// Creates a file with `O_TMPFILE`, so that not even a kill leaves a partial file. Where that is
/// unsupported, the file gets a temporary name.
fn unnamed_file(dir: &Dir) -> Result<(Option<Temporary<'_>>, OwnedFd)> {
    let unnamed = || dir.open_with(".".as_ref(), OFlags::RDWR | OFlags::TMPFILE, PRIVATE);
    match if sys::has_proc() { unnamed() } else { Err(Errno::OPNOTSUPP) } {
        Err(Errno::OPNOTSUPP | Errno::ISDIR) => {
            let (temporary, fd) = Temporary::make(dir, |name| {
                dir.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, PRIVATE)
            })?;
            Ok((Some(temporary), fd))
        }
        other => Ok((None, other?)),
    }
}

impl Tree for DirTree {
    fn stat(&self, name: &Name) -> Result<Meta> {
        let (dir, entry) = self.locate(name)?;
        let stat = dir.stat(entry)?;
        let time = |seconds, nanos| sys::join_time(seconds, nanos as u32).unwrap_or(UNIX_EPOCH);
        Ok(Meta {
            kind: FileType::from_raw_mode(stat.st_mode),
            mode: stat.st_mode & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            accessed: time(stat.st_atime, stat.st_atime_nsec),
            modified: time(stat.st_mtime, stat.st_mtime_nsec),
            len: stat.st_size as u64,
            on_disk: stat.st_blocks as u64 * 512,
            rdev: stat.st_rdev,
            links: stat.st_nlink as _,
            // Such a name must not be copied as one more link.
            identity: Some((stat.st_dev, stat.st_ino))
                .filter(|_| stat.st_nlink < 2 || self.displaced(name).is_none()),
            xattrs: None,
        })
    }

    fn list(&self, name: &Name) -> Result<Vec<OsString>> {
        let dir = self.dir(name)?;
        // The lock cannot see a store that was mounted through another mount namespace.
        let is_own_lock =
            || Location::of(&dir).is_ok_and(|place| place.is_mount_root) || name.is_root();
        if self.is_store && dir.readable().is_ok_and(is_locked_for_writing) && !is_own_lock() {
            return Err(Error::Busy(
                "skipped: it is a store that another pleatfs process is using".into(),
            ));
        }
        let mut entries = dir.names()?;
        if entries.iter().any(|entry| is_hidden(entry)) && FilesystemKind::of(&dir)?.is_shared() {
            entries.retain(|entry| !is_hidden(entry));
        }
        entries.retain(|entry| {
            !(self.is_pool(&name.join(entry)) || self.hides_packs && may_be_pack(&dir, entry))
        });
        entries.sort_unstable();
        Ok(entries)
    }

    fn read_link(&self, name: &Name) -> Result<OsString> {
        let (dir, entry) = self.locate(name)?;
        Ok(OsString::from_vec(rustix::fs::readlinkat(&dir, entry, Vec::new())?.into_bytes()))
    }

    fn xattrs(&self, name: &Name) -> Result<Option<Xattrs>> {
        self.for_attributes(name)?.map(|inode| read_xattrs(inode, self.hides_packs)).transpose()
    }

    fn policy(&self, name: &Name) -> InheritedPolicy {
        self.dir(name).map(InheritedPolicy::kept_on).unwrap_or_default()
    }

    fn open(&self, name: &Name, access: Access) -> Result<Opened> {
        let file = self.open_any(name, access)?;
        refuse_displaced(self.displaced(name).filter(|_| !self.opens_displaced))?;
        Ok(Opened { storage: file.clone(), file: Some(file) })
    }

    fn pool(&self, name: &Name) -> Option<(Arc<Pool>, PathBuf)> {
        self.pool
            .as_ref()
            .map(|(pool, own)| (pool.clone(), own.iter().chain(name.as_path()).collect()))
    }

    fn displaced(&self, name: &Name) -> Option<Member> {
        let (dir, entry) = self.hides_packs.then(|| self.locate(name).ok())??;
        displaced((&dir, entry), || self.pool(name), &dir.stat(entry).ok()?)
    }

    fn take_released(&self) -> Vec<Address> {
        let is_gone = |(name, inode, _): &Doomed| {
            self.stat(name)
                .map_or_else(|it| it.is(Errno::NOENT), |now| now.identity != Some(*inode))
        };
        let removed = std::mem::take(&mut *self.doomed.lock()).into_iter().filter(is_gone);
        let rewritten = self.pool.iter().flat_map(|(pool, _)| pool.take_released().0);
        removed.map(|(.., address)| address).chain(rewritten).collect()
    }

    fn open_parent(&self, name: &Name) -> Result<File> {
        Ok(self.locate(name)?.0.readable()?.into())
    }

    fn make_dir(&self, name: &Name) -> Result<()> {
        let (dir, entry) = self.locate_to_change(name)?;
        Ok(rustix::fs::mkdirat(&dir, entry, Mode::RWXU)?)
    }

    fn make(&self, name: &Name, meta: &Meta, content: NewEntry, naming: Naming) -> Result<()> {
        let (dir, entry) = self.locate_to_change(name)?;
        let replaces = self.check_free(name, meta.kind, naming)?;
        let temporary = match content {
            NewEntry::File(fill) => {
                let (temporary, fd) = unnamed_file(&dir)?;
                let storage = Arc::new(FileStorage::new(File::from(fd)));
                fill(storage.clone())?;
                let kept = apply(storage.file(), meta, self.is_store)?;
                if self.is_store {
                    summarize_unnamed(&*storage)?;
                }
                if naming.sync || replaces || !FilesystemKind::of(&dir)?.honours_syncfs() {
                    storage.sync_all()?;
                }
                return temporary
                    .map_or_else(|| Temporary::link(&dir, storage.file()), Ok)?
                    .place(entry, naming)
                    .and(kept);
            }
            NewEntry::Symlink(target) => {
                Temporary::make(&dir, |name| rustix::fs::symlinkat(&target, &dir, name))?.0
            }
            NewEntry::Special => {
                Temporary::make(&dir, |name| {
                    rustix::fs::mknodat(&dir, name, meta.kind, PRIVATE, meta.rdev)
                })?
                .0
            }
        };
        let kept = apply(dir.pin(&temporary.name)?, meta, self.is_store)?;
        temporary.place(entry, naming).and(kept)
    }

    fn link(&self, existing: &Name, name: &Name, naming: Naming) -> Result<bool> {
        self.check_free(name, self.stat(existing)?.kind, naming)?;
        let ((from, existing), (dir, entry)) =
            (self.locate(existing)?, self.locate_to_change(name)?);
        let link = |name: &OsStr| rustix::fs::linkat(&from, existing, &dir, name, AtFlags::empty());
        match Temporary::make(&dir, link) {
            Ok((temporary, ())) => temporary.place(entry, naming).map(|()| true),
            Err(_) => Ok(false),
        }
    }

    fn set_meta(&self, name: &Name, meta: &Meta) -> Result<()> {
        apply(self.for_attributes(name)?.ok_or(Errno::NOTDIR)?, meta, self.is_store)?
    }

    fn remove(&self, name: &Name) -> Result<()> {
        let (dir, entry) = self.locate_to_change(name)?;
        self.note_doomed(name);
        Ok(match rustix::fs::unlinkat(&dir, entry, AtFlags::empty()) {
            Err(Errno::ISDIR) => {
                if self.hides_packs {
                    _ = remove_if_only_packs(&dir.child(entry)?);
                }
                rustix::fs::unlinkat(&dir, entry, AtFlags::REMOVEDIR)
            }
            other => other,
        }?)
    }

    fn commit(&self) -> Result<()> {
        self.note_change(&self.top)?;
        self.unsynced.lock().drain().try_for_each(|(_, unsynced)| unsynced.sync())
    }
}
