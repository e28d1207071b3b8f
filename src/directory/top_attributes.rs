//! Handing a directory's own attributes to the top of its nested store, and back.

use std::collections::BTreeMap;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, CWD, Gid, Mode, Stat, Timestamps, Uid};
use rustix::io::Errno;

use super::seal::set_mode;
use crate::sys::{self, Dir, xattr};

/// Holds the [`Saved`] attributes. It is an xattr, since making a file would change the directory's mtime.
pub(super) const SAVED_XATTR: &str = "user.pleatfs.moving";

/// The attributes that moving a directory's entries changes.
pub(super) struct Saved {
    mode: Mode,
    accessed: Option<SystemTime>,
    modified: Option<SystemTime>,
}

impl Saved {
    /// Saves the mode and timestamps of `model` in an xattr of `holder`.
    pub fn note(model: &Dir, holder: &Dir) -> Result<()> {
        let stat = sys::stat(model)?;
        let text = format!(
            "{} {} {} {} {}",
            stat.st_mode & 0o7777,
            stat.st_atime,
            stat.st_atime_nsec,
            stat.st_mtime,
            stat.st_mtime_nsec
        );
        let note = || xattr::set(holder, SAVED_XATTR, text.as_bytes()).and_then(|()| holder.sync());
        match sys::with_mode_lifted(holder, note) {
            Err(Errno::OPNOTSUPP) => {
                bail!("its filesystem has no extended attributes, which it needs")
            }
            other => Ok(other?),
        }
    }

    /// Whether `holder` has the xattr. Listing xattr names needs no permission on the directory.
    pub fn is_on(holder: &Dir) -> bool {
        let names = xattr::list(holder).unwrap_or_default();
        names.split(|&byte| byte == 0).any(|name| name == SAVED_XATTR.as_bytes())
    }

    pub fn on(holder: &Dir) -> Option<Self> {
        let text = sys::as_owner(holder, || xattr::get(holder, SAVED_XATTR)).ok()?;
        let numbers = str::from_utf8(&text).ok()?.split(' ').map(|number| number.parse().ok());
        let [mode, atime, atime_nanos, mtime, mtime_nanos] =
            numbers.collect::<Option<Vec<i64>>>()?[..]
        else {
            return None;
        };
        Some(Self {
            mode: Mode::from_raw_mode(mode as u32),
            accessed: sys::join_time(atime, atime_nanos as u32),
            modified: sys::join_time(mtime, mtime_nanos as u32),
        })
    }

    pub fn give_to(&self, dir: &Dir) -> Result<()> {
        let times = Timestamps {
            last_access: sys::timespec(self.accessed),
            last_modification: sys::timespec(self.modified),
        };
        rustix::fs::utimensat(CWD, sys::proc_path(dir), &times, AtFlags::empty())?;
        Ok(set_mode(dir, self.mode)?)
    }

    pub fn remove(holder: &Dir) -> Result<()> {
        match sys::with_mode_lifted(holder, || xattr::remove(holder, SAVED_XATTR)) {
            Err(Errno::NODATA) => Ok(()),
            other => Ok(other?),
        }
    }
}

fn xattrs_of(dir: &Dir) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let names = xattr::list(dir)?;
    let names = names.split(|&byte| byte == 0).filter(|it| !it.is_empty());
    let with_value = |name: &[u8]| Ok((name.into(), sys::as_owner(dir, || xattr::get(dir, name))?));
    names.filter(|name| *name != SAVED_XATTR.as_bytes()).map(with_value).collect()
}

/// Whether this process can give a directory to the group `gid`.
pub(super) fn can_choose_group(gid: u32) -> bool {
    let mut groups = rustix::process::getgroups().unwrap_or_default();
    groups.push(rustix::process::getegid());
    sys::is_root() || groups.contains(&Gid::from_raw_unchecked(gid))
}

/// Why no other directory that we could make can stand for one with `stat`, if that is so: it has a group
/// that we cannot give, and that decides who has access or who owns new files.
pub(super) fn obstacle_to_copying(stat: &Stat) -> Option<String> {
    let mode = stat.st_mode;
    let matters = mode & libc::S_ISGID != 0 || mode >> 3 & 7 != mode & 7;
    (matters && !can_choose_group(stat.st_gid))
        .then(|| "it has a group that you are not in, and only root could keep that".into())
}

/// Gives `to` the owner, the group, the ACLs and the extended attributes of `from`. A group that
/// we are not in is neither given nor taken away.
pub(super) fn copy(from: &Dir, to: &Dir) -> Result<()> {
    let (wanted, present) = (xattrs_of(from)?, xattrs_of(to)?);
    let cannot_set = |name: &[u8]| format!("cannot keep its {}", String::from_utf8_lossy(name));
    for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
        sys::with_mode_lifted(to, || xattr::remove(to, name)).with_context(|| cannot_set(name))?;
    }
    for (name, value) in wanted.iter().filter(|&(name, value)| present.get(name) != Some(value)) {
        sys::with_mode_lifted(to, || xattr::set(to, name, value))
            .with_context(|| cannot_set(name))?;
    }
    let (like, old) = (sys::stat(from)?, sys::stat(to)?);
    let group = (can_choose_group(like.st_gid) && can_choose_group(old.st_gid))
        .then(|| Gid::from_raw_unchecked(like.st_gid));
    let owner = Some(Uid::from_raw_unchecked(like.st_uid));
    Ok(rustix::fs::chownat(to, "", owner, group, AtFlags::EMPTY_PATH)?)
}
