//! The list of a directory's entries, written down before they are moved into another.
//!
//! After a crash, the manifest tells those entries from names that programs have made since, and says which
//! modes and flags were lifted to let an entry move.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use rustix::fs::{Access, AtFlags, FileType, IFlags, Mode};

use super::seal::set_mode;
use crate::console::quoted;
use crate::sys::{self, Dir};

/// Enough for ten million names.
const MAX_LEN: u64 = 1 << 30;

/// What keeps an entry from moving to another directory.
#[derive(Clone, Copy)]
struct Protection {
    flags: IFlags,
    /// The entry is a directory that we may not write to, and moving it rewrites its `..`.
    is_read_only: bool,
}

impl Protection {
    fn of(dir: &Dir, name: &OsStr) -> Result<Self> {
        let is_dir = FileType::from_raw_mode(dir.stat(name)?.st_mode).is_dir();
        let may_write = || rustix::fs::accessat(dir, name, Access::WRITE_OK, AtFlags::EACCESS);
        Ok(Self {
            flags: sys::protecting_flags(dir.pin(name)?),
            is_read_only: is_dir && !sys::is_root() && may_write().is_err(),
        })
    }

    fn letters(self) -> Vec<u8> {
        let (flags, is_read_only) = (self.flags, self.is_read_only);
        let all = [flags.contains(IFlags::IMMUTABLE), flags.contains(IFlags::APPEND), is_read_only];
        b"iar".iter().zip(all).filter_map(|(&letter, is_set)| is_set.then_some(letter)).collect()
    }

    fn parse(letters: &[u8]) -> Self {
        let mut flags = IFlags::empty();
        flags.set(IFlags::IMMUTABLE, letters.contains(&b'i'));
        flags.set(IFlags::APPEND, letters.contains(&b'a'));
        Self { flags, is_read_only: letters.contains(&b'r') }
    }

    /// Applies this protection to the inode that `pin` returns, or lifts it.
    fn set(self, pin: impl Fn() -> rustix::io::Result<OwnedFd>, is_in_force: bool) -> Result<()> {
        if self.is_read_only {
            let mut mode = Mode::from_raw_mode(sys::stat(pin()?)?.st_mode);
            mode.set(Mode::WUSR, !is_in_force);
            set_mode(pin()?, mode)?;
        }
        if !self.flags.is_empty() {
            sys::set_flags(pin()?, self.flags, is_in_force)?;
        }
        Ok(())
    }
}

pub(super) struct Manifest(BTreeMap<OsString, Protection>);

impl Manifest {
    pub fn of(dir: &Dir, names: Vec<OsString>) -> Result<Self> {
        let entry = |name: OsString| {
            let protection = Protection::of(dir, &name).with_context(|| quoted(name.as_ref()))?;
            Ok((name, protection))
        };
        names.into_iter().map(entry).collect::<Result<_>>().map(Self)
    }

    /// Drops from the manifest the entries of `dir` that only root can move. Returns the
    /// reason for the first.
    pub fn drop_immovable(&mut self, dir: &Dir) -> Option<String> {
        let mut first = None;
        self.0.retain(|name, protection| {
            let is_foreign = || dir.stat(name).is_ok_and(|it| !sys::has_rights_of(it.st_uid));
            let reason = match protection {
                _ if sys::is_root() => return true,
                Protection { flags, .. } if !flags.is_empty() => "is protected by chattr",
                Protection { is_read_only: true, .. } if is_foreign() => {
                    "is another user's directory"
                }
                Protection { is_read_only: true, .. }
                    if dir.stat(name).is_ok_and(|it| sys::would_drop_setgid(&it)) =>
                {
                    "is read-only and setgid to a group that you are not in"
                }
                _ => return true,
            };
            first.get_or_insert(format!(
                "{} {reason}, and only root can move it",
                quoted(name.as_ref())
            ));
            false
        });
        first
    }

    pub fn names(&self) -> impl Iterator<Item = &OsString> {
        self.0.keys()
    }

    pub fn contains(&self, name: &OsStr) -> bool {
        self.0.contains_key(name)
    }

    pub fn write(&self, dir: &Dir, file: &str) -> Result<()> {
        let record = |(name, protection): (&OsString, &Protection)| {
            [&protection.letters()[..], b"/", name.as_bytes(), b"\0"].concat()
        };
        Ok(dir.replace_file(
            file,
            &self.0.iter().flat_map(record).collect::<Vec<_>>(),
            Mode::RUSR,
        )?)
    }

    pub fn read(dir: &Dir, file: &str) -> Result<Self> {
        let entry = |record: &[u8]| {
            let mut parts = record.splitn(2, |&byte| byte == b'/');
            let (letters, name) = (parts.next()?, parts.next()?);
            Some((OsStr::from_bytes(name).into(), Protection::parse(letters)))
        };
        Ok(Self(dir.read_file(file, MAX_LEN)?.split(|&byte| byte == 0).filter_map(entry).collect()))
    }

    /// Moves the entries that are still in `from`. It can be repeated, or run the other way. The
    /// caller syncs the disk.
    pub fn move_all(&self, from: &Dir, to: &Dir) -> Result<()> {
        for (name, protection) in &self.0 {
            let move_one = || {
                if from.pin(name).is_ok() {
                    protection.set(|| from.pin(name), false)?;
                    from.rename_to_new(name, to, name)?;
                } else if to.pin(name).is_err() {
                    return Ok(());
                }
                protection.set(|| to.pin(name), true)
            };
            move_one().with_context(|| format!("cannot move {}", quoted(name.as_ref())))?;
        }
        if !sys::FilesystemKind::of(to)?.honours_syncfs() {
            [from, to].into_iter().try_for_each(|dir| sys::as_owner(dir, || dir.sync()))?;
        }
        Ok(())
    }
}
