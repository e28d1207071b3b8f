//! The directory of a pool, and the files in it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, Stat, Uid};
use rustix::io::Errno;

use super::v1::keeping_time;
use crate::error::{Error, Result};
use crate::sys::{self, Dir};

/// At the top of the store.
pub(crate) const POOL_NAME: &str = ".pleatfs-packs-7b1e0c54";
/// Blocks that are set aside, so that a pack can be rewritten on a full disk.
const SPARE: &str = "spare";
/// A network filesystem keeps the lock of a directory to one machine, so there this file has it.
const LOCK: &str = "lock";
const MAX_SPARE: u64 = 16 << 20;
const TEMPORARY: &str = "new-";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);
/// A process that has been killed may take a moment to let go of the lock.
const LOCK_ATTEMPTS: (u32, Duration) = (100, Duration::from_millis(20));

pub(super) fn pack_name(id: u32) -> String {
    format!("{id:08x}")
}

pub(super) fn id_of(name: &OsStr) -> Option<u32> {
    u32::from_str_radix(name.to_str()?, 16).ok().filter(|&id| *pack_name(id) == *name)
}

/// Whether it is a file that is of no use without packs.
fn is_auxiliary(name: &OsStr) -> bool {
    [SPARE, LOCK, super::names::FILE, super::released::FILE].iter().any(|it| name == *it)
}

pub(super) struct Shelf {
    pub dir: Dir,
    lock: Mutex<Option<OwnedFd>>,
}

/// A file under a name that nothing reads. It is removed unless it is placed.
pub(super) struct Temporary<'a> {
    shelf: &'a Shelf,
    name: String,
    pub file: File,
}

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        _ = self.shelf.remove(&self.name);
    }
}

impl Temporary<'_> {
    /// In a pool of root's, which no user can enter, has the file count towards the quota of `owner`.
    pub fn charge_to(self, owner: u32) -> Result<Self> {
        if sys::is_root() && self.shelf.owner()? == 0 {
            rustix::fs::fchown(&self.file, Some(Uid::from_raw(owner)), None)?;
        }
        Ok(self)
    }

    /// Replaces `name` in one step, once the bytes are on the disk.
    pub fn place(self, name: &str) -> Result<()> {
        self.file.sync_all()?;
        Ok(rustix::fs::renameat(&self.shelf.dir, &self.name, &self.shelf.dir, name)?)
    }
}

impl Shelf {
    pub fn open(top: &Dir) -> Result<Option<Self>> {
        match sys::as_owner(top, || top.child(POOL_NAME.as_ref())) {
            Err(Errno::NOENT) => Ok(None),
            dir => Ok(Some(Self { dir: dir?, lock: Mutex::default() })),
        }
    }

    /// The directory belongs to the owner of `top`, whose times stay.
    pub fn make(top: &Dir) -> Result<Self> {
        let make = || rustix::fs::mkdirat(top, POOL_NAME, Mode::RWXU);
        keeping_time(top, || Ok(sys::with_mode_lifted(top, make)?))?;
        let shelf = Self::open(top)?.ok_or(Errno::NOENT)?;
        shelf.give_to(sys::stat(top)?.st_uid)?;
        Ok(shelf)
    }

    /// Removes the directory, if it has no pack.
    pub fn remove_from(&self, top: &Dir) -> Result<()> {
        let names = self.dir.names()?;
        if !names.iter().all(|it| is_auxiliary(it)) {
            return Ok(());
        }
        // NFS would keep an open file under another name.
        *self.lock.lock() = None;
        names.iter().try_for_each(|it| rustix::fs::unlinkat(&self.dir, it, AtFlags::empty()))?;
        let remove = || rustix::fs::unlinkat(top, POOL_NAME, AtFlags::REMOVEDIR);
        keeping_time(top, || Ok(sys::with_mode_lifted(top, remove)?))
    }

    pub fn owner(&self) -> Result<u32> {
        Ok(sys::stat(&self.dir)?.st_uid)
    }

    /// Does nothing without root.
    pub fn give_to(&self, owner: u32) -> Result<()> {
        if !sys::is_root() {
            return Ok(());
        }
        for name in self.dir.names()? {
            let file = self.open_file(&name, OFlags::WRONLY)?;
            rustix::fs::fchown(file, Some(Uid::from_raw(owner)), None)?;
        }
        Ok(rustix::fs::fchown(self.dir.readable()?, Some(Uid::from_raw(owner)), None)?)
    }

    /// Keeps other processes from changing the pool, from now on. The store's lock lets two commands work
    /// in different parts of it.
    pub fn lock(&self) -> Result<()> {
        let mut held = self.lock.lock();
        if held.is_some() {
            return Ok(());
        }
        let bearer = match sys::FilesystemKind::of(&self.dir)?.is_shared() {
            true => self.open_to_append(LOCK)?.into(),
            false => self.dir.readable()?,
        };
        for _ in 0..LOCK_ATTEMPTS.0 {
            match rustix::fs::flock(&bearer, FlockOperation::NonBlockingLockExclusive) {
                Err(Errno::WOULDBLOCK) => std::thread::sleep(LOCK_ATTEMPTS.1),
                locked => {
                    locked?;
                    let is_left_over =
                        |it: &&OsStr| it.as_encoded_bytes().starts_with(TEMPORARY.as_bytes());
                    for name in self.dir.names()?.iter().map(AsRef::as_ref).filter(is_left_over) {
                        rustix::fs::unlinkat(&self.dir, name, AtFlags::empty())?;
                    }
                    *held = Some(bearer);
                    return Ok(());
                }
            }
        }
        Err(Error::Busy("another pleatfs process is changing the store's packs".into()))
    }

    pub fn ids(&self) -> Result<Vec<u32>> {
        Ok(self.dir.names()?.iter().filter_map(|name| id_of(name)).collect())
    }

    pub fn unused_id(&self) -> Result<u32> {
        loop {
            let id = fastrand::u32(1..);
            match self.dir.stat(pack_name(id).as_ref()) {
                Err(Errno::NOENT) => return Ok(id),
                other => other?,
            };
        }
    }

    /// The pool's owner could have linked somebody else's file here, so a file with a second name is not
    /// opened for writing.
    pub fn open_file(&self, name: impl AsRef<OsStr>, flags: OFlags) -> Result<File> {
        let open = |flags| self.dir.open_file(name.as_ref(), flags);
        let file = sys::try_noatime(flags | OFlags::NOATIME, open)?;
        match flags.intersects(OFlags::WRONLY | OFlags::RDWR) && sys::stat(&file)?.st_nlink > 1 {
            true => Err(Errno::MLINK.into()),
            false => Ok(file),
        }
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        match rustix::fs::unlinkat(&self.dir, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            other => Ok(other?),
        }
    }

    fn create(&self, name: &str, flags: OFlags) -> Result<File> {
        let flags = flags | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let file = self.dir.open_with(name.as_ref(), flags, PRIVATE)?.into();
        if sys::is_root() {
            rustix::fs::fchown(&file, Some(Uid::from_raw(self.owner()?)), None)
                .inspect_err(|_| _ = self.remove(name))?;
        }
        Ok(file)
    }

    pub fn open_to_append(&self, name: &str) -> Result<File> {
        match self.open_file(name, OFlags::WRONLY | OFlags::APPEND) {
            Err(error) if error.is(Errno::NOENT) => self.create(name, OFlags::APPEND),
            other => other,
        }
    }

    pub fn temporary(&self, bytes: &[u8]) -> Result<Temporary<'_>> {
        let name = format!("{TEMPORARY}{:016x}", fastrand::u64(..));
        let mut temporary =
            Temporary { shelf: self, file: self.create(&name, OFlags::empty())?, name };
        temporary.file.write_all(bytes)?;
        Ok(temporary)
    }

    /// Like [`Self::temporary`]. On a full disk it writes into the spare's blocks, which no other program
    /// can take meanwhile.
    pub fn temporary_regardless(&self, bytes: &[u8]) -> Result<Temporary<'_>> {
        let full = match self.temporary(bytes) {
            Err(error) if error.is_disk_full() => error,
            other => return other,
        };
        let Ok(file) = self.open_file(SPARE, OFlags::WRONLY) else { return Err(full) };
        let mut spare = Temporary { shelf: self, name: SPARE.into(), file };
        spare.file.write_all(bytes)?;
        spare.file.set_len(bytes.len() as u64)?;
        Ok(spare)
    }

    pub fn lacks_spare(&self) -> bool {
        self.dir.stat(SPARE.as_ref()).is_err()
    }

    /// Makes the spare `len` bytes of zeros that have their blocks.
    pub fn set_aside(&self, len: u64) -> Result<()> {
        let is_as_wanted = |it: Stat| it.st_size as u64 == len && it.st_blocks as u64 * 512 >= len;
        if len == 0 {
            return self.remove(SPARE);
        } else if self.dir.stat(SPARE.as_ref()).is_ok_and(is_as_wanted) {
            return Ok(());
        }
        let file = match self.open_file(SPARE, OFlags::WRONLY) {
            Ok(file) => file,
            Err(_) => {
                self.temporary(&[])?.place(SPARE)?;
                self.open_file(SPARE, OFlags::WRONLY)?
            }
        };
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, len)?;
        Ok(file.set_len(len)?)
    }

    /// Gives the spare its blocks, without a look at any pack if it still has a length.
    pub fn restore_spare(&self) -> Result<()> {
        self.lock().and_then(|()| self.clear_spare())?;
        let len = |name: &str| self.dir.stat(name.as_ref()).map(|stat| stat.st_size as u64).ok();
        let largest = || Ok(self.ids()?.into_iter().filter_map(|id| len(&pack_name(id))).max());
        let known = len(SPARE).map_or_else(largest, |len| Result::<_>::Ok(Some(len)))?;
        self.set_aside(known.unwrap_or(0).min(MAX_SPARE))
    }

    /// Moves to `top` what is no file of ours.
    pub fn move_others_to(&self, top: &Dir) -> Result<()> {
        for name in self.dir.names()?.iter().filter(|it| !is_auxiliary(it) && id_of(it).is_none()) {
            sys::with_mode_lifted(top, || self.dir.rename_to_new(name, top, name))?;
        }
        Ok(())
    }

    /// A crash may have left the spare with the bytes of files.
    pub fn clear_spare(&self) -> Result<()> {
        let is_written = |file: File| {
            let mut start = [0; 8];
            std::os::unix::fs::FileExt::read_exact_at(&file, &mut start, 0).is_ok()
                && start != [0; 8]
        };
        if self.open_file(SPARE, OFlags::RDONLY).is_ok_and(is_written) {
            self.remove(SPARE)
        } else {
            Ok(())
        }
    }

    /// The disk space of the directory and all that is in it.
    pub fn on_disk(&self) -> Result<u64> {
        let names = self.dir.names()?;
        let stats = names.iter().filter_map(|name| self.dir.stat(name).ok());
        Ok(stats.chain([sys::stat(&self.dir)?]).map(|stat| stat.st_blocks as u64 * 512).sum())
    }
}
