//! The packs of a directory: their names, and finding the one that a file is in.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, Timestamps};
use rustix::io::Errno;

use super::header::{HEADER_LEN, MAGIC};
use crate::error::Result;
use crate::format::Marker;
use crate::storage::{FileStorage, Storage};
use crate::sys::{self, Dir};

const PREFIX: &str = ".pleatfs-pack-";
const ID_DIGITS: usize = 10;

pub(crate) fn pack_name(id: u64) -> OsString {
    format!("{PREFIX}{id:0ID_DIGITS$x}").into()
}

/// The id in `name`, if that is shaped like a pack's name. A pack's name has a suffix if the pack
/// was renamed to free the name for a user's file.
pub(crate) fn pack_id(name: &OsStr) -> Option<u64> {
    let digits = name.as_encoded_bytes().strip_prefix(PREFIX.as_bytes())?.get(..ID_DIGITS)?;
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

fn open_quietly(dir: &Dir, name: &OsStr) -> rustix::io::Result<File> {
    let open = |flags| sys::as_owner(dir, || dir.open_with(name, flags, Mode::empty()));
    sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME, open).map(File::from)
}

/// The file `name`, if it is a pack and not a user's file.
pub(crate) fn open_if_pack(dir: &Dir, name: &OsStr) -> Result<Option<Arc<FileStorage>>> {
    let file = match open_quietly(dir, name) {
        Err(Errno::NOENT | Errno::LOOP | Errno::NXIO) => return Ok(None),
        other => Arc::new(FileStorage::new(other?)),
    };
    let (marker, _) = Marker::guess(&*file)?;
    let has_magic = |at| {
        let mut start = [0; MAGIC.len()];
        file.read_at(at, &mut start).is_ok_and(|()| start == MAGIC)
    };
    let has_copy = || file.len().is_ok_and(|len| has_magic(len.saturating_sub(HEADER_LEN as u64)));
    Ok((marker.is_pack() || (marker.is_absent() && (has_magic(0) || has_copy()))).then_some(file))
}

/// Whether the entry `name` is a pack. An error means that this cannot be told.
fn tell_pack(dir: &Dir, name: &OsStr) -> Result<bool> {
    if pack_id(name).is_none() {
        return Ok(false);
    }
    match sys::as_owner(dir, || dir.pin(name)).and_then(rustix::fs::fstat) {
        Err(Errno::NOENT) => Ok(false),
        stat => Ok(sys::is_regular(&stat?) && open_if_pack(dir, name)?.is_some()),
    }
}

/// Whether the entry is a pack beyond doubt. Only then may it be removed as one.
pub(crate) fn is_pack(dir: &Dir, name: &OsStr) -> bool {
    tell_pack(dir, name).unwrap_or(false)
}

/// Whether the entry has to be kept from programs, which could otherwise remove a pack.
pub(crate) fn may_be_pack(dir: &Dir, name: &OsStr) -> bool {
    tell_pack(dir, name).unwrap_or(true)
}

pub(crate) fn open_pack(dir: &Dir, id: u64) -> Result<Option<Arc<FileStorage>>> {
    let usual = open_if_pack(dir, &pack_name(id));
    if let Ok(Some(_)) = usual {
        return usual;
    }
    let mut names = dir.names_as_owner()?.into_iter();
    match names.find(|name| pack_id(name) == Some(id) && is_pack(dir, name)) {
        Some(name) => open_if_pack(dir, &name),
        None => usual,
    }
}

/// Frees `name` for a user's file, if a pack has it.
pub(crate) fn move_aside(dir: &Dir, name: &OsStr) -> Result<()> {
    let Some(id) = pack_id(name).filter(|_| may_be_pack(dir, name)) else { return Ok(()) };
    let mut aside = pack_name(id);
    aside.push(format!(".{:08x}", fastrand::u32(..)));
    Ok(dir.rename_to_new(name, dir, &aside)?)
}

/// Clears a directory that is to be removed, if it has nothing but packs.
pub(crate) fn remove_if_only_packs(dir: &Dir) -> Result<()> {
    let mut packs = Vec::new();
    for entry in sys::as_owner(dir, || dir.stream())?.entries() {
        let name = entry?.name;
        if !is_pack(dir, &name) {
            return Ok(());
        }
        packs.push(name);
    }
    packs.iter().try_for_each(|name| remove_pack(dir, name))
}

/// Runs a change to the packs of `dir`, and leaves its modification time as it was.
pub(crate) fn keeping_time(dir: &Dir, change: impl FnOnce() -> Result<()>) -> Result<()> {
    let modified = sys::mtime(&sys::stat(dir)?);
    change()?;
    let times =
        Timestamps { last_access: sys::timespec(None), last_modification: sys::timespec(modified) };
    Ok(rustix::fs::utimensat(CWD, sys::proc_path(dir), &times, AtFlags::empty())?)
}

pub(crate) fn remove_pack(dir: &Dir, name: &OsStr) -> Result<()> {
    Ok(sys::with_mode_lifted(dir, || rustix::fs::unlinkat(dir, name, AtFlags::empty()))?)
}
