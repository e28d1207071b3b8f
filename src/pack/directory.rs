//! The packs of a directory: their names, and finding the one that a file is in.

use std::cmp::Reverse;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, LazyLock};

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Stat, Timestamps};
use rustix::io::Errno;

use super::Pack;
use super::header::{HEADER_LEN, MAGIC};
use crate::error::{Error, Result};
use crate::format::{Marker, Member, member_in};
use crate::storage::{FileStorage, Siblings, Storage};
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
    let marker = Marker::read(&*file)?;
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
    Ok(sys::as_owner_of_attributes(dir, || rustix::fs::unlinkat(dir, name, AtFlags::empty()))?)
}

/// The members that are listed in those packs of a directory that have lost their marks.
struct Unmarked {
    /// The directory's ctime.
    version: u64,
    /// Sorted by the hash of the name, and then from the latest pack to the earliest.
    members: Vec<(u64, Reverse<u32>, u128)>,
    /// The damage that kept some members from being listed, if any.
    damage: Option<String>,
}

/// By device and inode number.
type UnmarkedCache = LruCache<(u64, u64), Arc<Unmarked>>;

static UNMARKED: LazyLock<Mutex<UnmarkedCache>> = LazyLock::new(|| Mutex::new(LruCache::new(8)));

fn hash(name: &OsStr) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
}

fn if_unmarked(pack: Option<Arc<FileStorage>>) -> Option<Arc<FileStorage>> {
    pack.filter(|pack| Marker::read(&**pack).is_ok_and(Marker::is_absent))
}

impl Unmarked {
    fn read(dir: &Dir, version: u64) -> Result<Self> {
        let (mut members, mut damage) = (Vec::new(), None);
        for name in dir.names_as_owner()?.iter().filter(|name| pack_id(name).is_some()) {
            let Some(pack) = if_unmarked(open_if_pack(dir, name)?) else { continue };
            let listed = Pack::open(pack).and_then(|pack| {
                let age = Reverse(pack.generation());
                pack.each_member(|name, member| members.push((hash(name), age, member.to_bits())))
            });
            match listed {
                Err(Error::Damaged(reason)) => damage = Some(reason),
                other => other?,
            }
        }
        members.sort_unstable();
        Ok(Self { version, members, damage })
    }

    fn find(&self, name: &OsStr, len: u64) -> Option<Member> {
        let key = hash(name);
        let from = &self.members[self.members.partition_point(|it| it.0 < key)..];
        let named = from.iter().take_while(|it| it.0 == key);
        named.filter_map(|it| Member::from_bits(it.2)).find(|member| member.stub_len() == len)
    }
}

/// The member whose stub is the unmarked file `name` of `len` zeros. A pack that still has its mark
/// has no such member: that file is a user's own.
pub(crate) fn unmarked_member(dir: &Dir, name: &OsStr, len: u64) -> Result<Option<Member>> {
    let stat = sys::stat(dir)?;
    let (key, version) = ((stat.st_dev, stat.st_ino), sys::ctime(&stat));
    let holds = |known: &Arc<Unmarked>| match known.find(name, len) {
        Some(member) => open_pack(dir, member.pack).is_ok_and(|it| if_unmarked(it).is_some()),
        None => known.version == version,
    };
    let known = UNMARKED.lock().get(&key).cloned();
    let known =
        known.filter(holds).map_or_else(|| Unmarked::read(dir, version).map(Arc::new), Ok)?;
    UNMARKED.lock().insert(key, known.clone());
    match (known.find(name, len), &known.damage) {
        (None, Some(reason)) => Err(Error::damaged(reason)),
        (found, _) => Ok(found),
    }
}

/// The [`Siblings`] of a file that keeps its name.
pub(crate) struct InDirectory(pub Arc<Dir>, pub OsString);

impl Siblings for InDirectory {
    fn pack(&self, id: u64) -> Result<Option<Arc<dyn Storage>>> {
        Ok(open_pack(&self.0, id)?.map(|pack| pack as _))
    }

    fn unmarked_member(&self, len: u64) -> Result<Option<u128>> {
        Ok(unmarked_member(&self.0, &self.1, len)?.map(Member::to_bits))
    }
}

/// The pack member, if any, that the entry `name` stands for. Its `inode` has `stat`.
pub(crate) fn member_at(
    dir: &Arc<Dir>,
    name: &OsStr,
    inode: BorrowedFd,
    stat: &Stat,
) -> Result<Option<Member>> {
    if !sys::is_regular(stat) {
        return Ok(None);
    }
    let (len, marker) = (stat.st_size as u64, Marker::of_inode(&inode)?);
    if !marker.is_absent() || !Member::is_stub_len(len) {
        return Ok(marker.member(len));
    }
    let file = sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME, |flags| {
        sys::reopen(inode.as_fd(), flags)
    })?;
    member_in(&FileStorage::among(file, InDirectory(dir.clone(), name.into())), len, marker)
}
