//! One writer of a store at a time.
//!
//! A store is any directory, so two stores may be nested. A process that uses a directory holds an
//! `flock` on it, and announces itself with shared locks on single bytes: one byte on the
//! directory, another on each directory above. These byte locks block no other program.
//!
//! Mounts inside the store are locked like the store itself, and the directories above are followed
//! along every path that a bind mount gives. On a network filesystem the same bytes of a
//! [`LockFile`] are locked too.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::lock_file::LockFile;
use super::removed::Clearance;
use crate::error::{Error, Result};
use crate::sys::{self, Dir, DiskPath, FilesystemKind, Location, MountEntry, UndoLog, ffi};

/// How long to wait for a busy store: a daemon that was just unmounted may still be writing.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Shared with other readers.
    Read,
    Write,
}

/// The bytes that announce a user of this directory or file, and a user of something below it.
const HERE: i64 = 0x706c_6561_7400;
const BELOW: i64 = HERE + 2;

/// Lasts until it is dropped or the process ends.
#[derive(Debug)]
pub(crate) struct StoreLock {
    /// An `O_PATH` descriptor of the locked file or directory, which stays valid if that is renamed.
    pin: OwnedFd,
    access: Access,
    /// Declared before the locks below, so that it is dropped while they are still held.
    clearance: Option<Clearance>,
    /// The descriptors that hold locks. The first is the locked file or directory itself.
    held: Vec<File>,
    lock_files: Vec<LockFile>,
    undo_log: Option<UndoLog>,
}

/// The pleatfs mounts that this process can see.
pub(crate) fn live_mounts() -> Vec<MountEntry> {
    sys::mounts().into_iter().filter(MountEntry::is_pleatfs).collect()
}

/// The newest pleatfs mount at `mountpoint`, which hides any others.
pub(crate) fn live_mount_at(mountpoint: &Path) -> Option<MountEntry> {
    live_mounts().into_iter().rfind(|mount| mount.target == mountpoint)
}

/// Whether a daemon or a command is writing to the directory `dir`.
pub(crate) fn is_locked_for_writing(dir: impl AsFd) -> bool {
    ffi::byte_is_held(dir, HERE + 1)
}

/// The paths by which `path` can be reached.
fn aliases(path: &Path, mounts: &[MountEntry]) -> Vec<PathBuf> {
    DiskPath::of(path, mounts).map_or_else(|| vec![path.into()], |found| found.aliases(mounts))
}

/// `path`, and the mounts below it that hold stored files.
fn tops(path: &Path, mounts: &[MountEntry]) -> Vec<PathBuf> {
    let is_inside = |mount: &&MountEntry| {
        mount.target != path
            && mount.target.starts_with(path)
            && !mount.is_pleatfs()
            && !mount.is_automount()
    };
    std::iter::once(path.into())
        .chain(mounts.iter().filter(is_inside).map(|mount| mount.target.clone()))
        .collect()
}

fn pin(path: &Path) -> std::result::Result<OwnedFd, Errno> {
    rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
}

fn open_top(pinned: impl AsFd, access: Access) -> std::result::Result<File, Errno> {
    let is_written = access == Access::Write && sys::is_regular(&sys::stat(&pinned)?);
    let flags = if is_written { OFlags::RDWR } else { OFlags::RDONLY } | OFlags::NONBLOCK;
    sys::try_noatime(flags | OFlags::NOATIME, |flags| sys::reopen(&pinned, flags))
}

fn open_dir(path: &Path) -> Option<File> {
    rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
        .ok()
        .map(File::from)
}

impl StoreLock {
    /// Locks a directory with all below it, or a single file.
    pub fn acquire(path: &Path, access: Access) -> Result<Self> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let (pinned, mounts) = (pin(path)?, sys::mounts());
            if let Some(lock) = Self::attempt(&pinned, access, &mounts)? {
                return Ok(lock);
            }
            let path = sys::path_of(&pinned)?;
            let paths: Vec<_> =
                tops(&path, &mounts).iter().flat_map(|top| aliases(top, &mounts)).collect();
            let overlaps = |mount: &&MountEntry| {
                let is_near = |path: &PathBuf| {
                    path.starts_with(&mount.source) || mount.source.starts_with(path)
                };
                mount.is_pleatfs() && paths.iter().any(is_near)
            };
            if let Some(MountEntry { source, target, .. }) = mounts.iter().find(overlaps) {
                let (source, target) = (source.display(), target.display());
                return Err(Error::Busy(format!(
                    "the store {source} is in use: it is mounted at {target}; work there, or run `pleatfs unmount {target}` first"
                )));
            }
            if Instant::now() > deadline {
                return Err(Error::Busy(
                    "it is in use by another pleatfs process, here or on another machine; wait for that to finish".into(),
                ));
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(5..25)));
        }
    }

    /// Upgrades a read lock to a write lock. If that fails, it tries to take the read lock again.
    pub fn upgrade(&mut self) -> Result<()> {
        if self.access == Access::Write {
            return Ok(());
        }
        // Release the read lock first, since it would conflict with the write lock.
        for file in self.held.iter().chain(self.lock_files.iter().map(|it| &it.file)) {
            // Another process may have copies of the descriptors.
            _ = rustix::fs::flock(file, FlockOperation::Unlock);
            [HERE, BELOW].into_iter().for_each(|byte| ffi::release_byte(file, byte));
        }
        (self.held, self.lock_files) = Default::default();
        let (pinned, mounts) = (self.pin.try_clone()?, sys::mounts());
        if let Ok(Some(lock)) = Self::attempt(&pinned, Access::Write, &mounts) {
            *self = lock;
            return Ok(());
        }
        if let Some(lock) = Self::attempt(&pinned, Access::Read, &mounts)? {
            *self = lock;
        }
        Err(Error::Busy("the store is in use by another pleatfs process".into()))
    }

    /// Copies of its descriptors, by name. While another process has them, the store stays locked.
    pub fn descriptors(&self) -> Result<Vec<(String, OwnedFd)>> {
        let held = self.held.iter().enumerate().map(|(n, it)| (format!("held {n}"), it.as_fd()));
        let files = self.lock_files.iter().enumerate().flat_map(|(n, it)| {
            [(format!("dir {n}"), it.dir.as_fd()), (format!("file {n}"), it.file.as_fd())]
        });
        let all = held.chain(files).chain([(format!("{:?}", self.access), self.pin.as_fd())]);
        all.map(|(name, fd)| Ok((name, fd.try_clone_to_owned()?))).collect()
    }

    /// The lock of a process that has ended, from its [descriptors](Self::descriptors).
    pub fn inherit(get: impl Fn(&str) -> Option<OwnedFd>) -> Option<Self> {
        let pinned = |access| Some((access, get(&format!("{access:?}"))?));
        let (access, pin) = pinned(Access::Write).or_else(|| pinned(Access::Read))?;
        let file = |kind: &str, n: usize| get(&format!("{kind} {n}")).map(File::from);
        let held = (0..).map_while(|n| file("held", n)).collect();
        let lock_file = |n| Some(LockFile { dir: file("dir", n)?, file: file("file", n)? });
        let lock_files = (0..).map_while(lock_file).collect();
        let mut lock = Self { pin, access, clearance: None, held, lock_files, undo_log: None };
        lock.begin_writing(Clearance).ok().map(|()| lock)
    }

    fn begin_writing(&mut self, clearance: impl FnOnce(Dir) -> Clearance) -> Result<()> {
        if self.access == Access::Write
            && let Ok(top) = Dir::open(sys::proc_path(&self.pin).as_ref())
        {
            self.undo_log = Some(UndoLog::open(self.pin.try_clone()?));
            let is_shared = FilesystemKind::of(&top).is_ok_and(|it| it.is_shared());
            self.clearance = is_shared.then(|| clearance(top));
        }
        Ok(())
    }

    pub fn is_on(&self, inode: impl AsFd) -> Result<bool> {
        let (locked, other) = (sys::stat(&self.pin)?, sys::stat(inode)?);
        Ok((locked.st_dev, locked.st_ino) == (other.st_dev, other.st_ino))
    }

    /// The locked file or directory. A regular file is open with the access that was requested.
    pub fn file(&self) -> Option<&File> {
        self.held.first()
    }

    /// Takes its byte locks first and checks for others second, so that of two competing processes
    /// at least one sees the other.
    fn attempt(pinned: &OwnedFd, access: Access, mounts: &[MountEntry]) -> Result<Option<Self>> {
        let (clearance, held, lock_files, undo_log) = Default::default();
        let mut lock =
            Self { pin: pinned.try_clone()?, access, clearance, held, lock_files, undo_log };
        let (tops, mut known) = (tops(&sys::path_of(pinned)?, mounts), HashSet::new());
        let mut is_new = |file: &File| {
            rustix::fs::fstat(file).is_ok_and(|stat| known.insert((stat.st_dev, stat.st_ino)))
        };
        let mut is_free = true;
        for (index, top) in tops.iter().enumerate() {
            let opened = match index {
                0 => open_top(pinned, access),
                _ => pin(top).and_then(|inner| open_top(inner, access)),
            };
            match opened {
                Ok(top) if is_new(&top) => is_free &= lock.take(top, HERE)?,
                // A command is converting the file.
                Err(Errno::WOULDBLOCK) => return Ok(None),
                Err(errno) if index == 0 => return Err(errno.into()),
                _ => {}
            }
        }
        // A store may lie under its own mount, which a descriptor would keep busy.
        let device = Location::of(pinned)?.device;
        let is_covered = |path: &Path| {
            sys::mount_of(path, mounts).is_some_and(|it| it.is_pleatfs() && it.device != device)
        };
        for alias in tops.iter().flat_map(|top| aliases(top, mounts)) {
            let ancestors = alias.ancestors().skip(1).filter(|above| !is_covered(above));
            for above in ancestors.filter_map(open_dir).filter(&mut is_new) {
                is_free &= lock.take(above, BELOW)?;
            }
        }
        if is_free {
            lock.begin_writing(Clearance::of)?;
        }
        Ok(is_free.then_some(lock))
    }

    /// Locks `byte` of `file` to announce this process. Returns false if another holds a conflicting lock.
    fn take(&mut self, file: File, byte: i64) -> Result<bool> {
        let writes = self.access == Access::Write;
        let announce = |bearer: &File| {
            _ = ffi::hold_byte(bearer, byte + i64::from(writes));
            let has_rival = |byte: i64| {
                ffi::byte_is_held(bearer, byte + 1) || (writes && ffi::byte_is_held(bearer, byte))
            };
            !has_rival(HERE) && (byte == BELOW || !has_rival(BELOW))
        };
        let flock = if writes {
            FlockOperation::NonBlockingLockExclusive
        } else {
            FlockOperation::NonBlockingLockShared
        };
        // Some network filesystems have no flock, or none on a descriptor opened for reading.
        let mut is_free =
            byte == BELOW || rustix::fs::flock(&file, flock) != Err(Errno::WOULDBLOCK);
        is_free &= announce(&file);
        if !sys::is_regular(&sys::stat(&file)?) && FilesystemKind::of(&file)?.is_shared() {
            match LockFile::join(&file, writes) {
                Ok(lock_file) => {
                    is_free &= announce(&lock_file.file);
                    self.lock_files.push(lock_file);
                }
                Err(Errno::AGAIN) => is_free = false,
                Err(errno)
                    if writes && byte == HERE && ![Errno::ROFS, Errno::ACCESS].contains(&errno) =>
                {
                    log::warn!("other machines cannot be kept out of the store: {errno}");
                }
                Err(_) => {}
            }
        }
        self.held.push(file);
        Ok(is_free)
    }
}
