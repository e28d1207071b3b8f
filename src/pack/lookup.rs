//! Finding the packs of a file that is known by its name.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{OFlags, Stat};

use super::{Pool, v1};
use crate::error::{Error, Result};
use crate::format::{Marker, Member, member_in};
use crate::storage::{FileStorage, Members, PackLookup, Storage};
use crate::sys::{self, Dir};

pub(crate) struct ByName {
    pub dir: Arc<Dir>,
    pub name: OsString,
    /// The store's pool, and the file's path in the store.
    pub pool: Option<(Arc<Pool>, PathBuf)>,
}

impl PackLookup for ByName {
    fn pack(&self, id: u64) -> Result<Option<Arc<dyn Storage>>> {
        Ok(v1::open_pack(&self.dir, id)?.map(|pack| pack as _))
    }

    fn members(&self) -> Option<&dyn Members> {
        self.pool.as_ref().map(|(pool, _)| &**pool as _)
    }

    fn unmarked_member(&self, len: u64) -> Result<Option<u128>> {
        let member = match (v1::unmarked_member(&self.dir, &self.name, len)?, &self.pool) {
            (None, Some((pool, path))) => pool.unmarked_member(path, len)?,
            (member, _) => member,
        };
        Ok(member.map(Member::to_bits))
    }
}

/// The pack member, if any, that the entry `name` stands for. Its `inode` has `stat`.
pub(crate) fn member_at(
    (dir, name): (&Arc<Dir>, &OsStr),
    pool: impl FnOnce() -> Option<(Arc<Pool>, PathBuf)>,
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
    let lookup = ByName { dir: dir.clone(), name: name.into(), pool: pool() };
    member_in(&FileStorage::among(file, lookup), len, marker)
}

/// The member that the entry `name` had, if a tool that looks for duplicates has made it a link to another
/// file's stub, which has `stat`. All stubs of one length have the same bytes.
pub(crate) fn displaced(
    (dir, name): (&Dir, &OsStr),
    pool: impl FnOnce() -> Option<(Arc<Pool>, PathBuf)>,
    stat: &Stat,
) -> Option<Member> {
    let len = stat.st_size as u64;
    let inode = (stat.st_nlink > 1 && sys::is_regular(stat) && Member::is_stub_len(len))
        .then(|| dir.pin(name))?;
    let marked = Marker::of_inode(&inode.ok()?).ok()?.member(len)?;
    match marked.is_pooled {
        true => pool().and_then(|(pool, path)| pool.displaced(&path, marked)),
        false => v1::displaced(dir, name, marked),
    }
}

/// What such an entry gives.
pub(crate) fn refuse_displaced(displaced: Option<Member>) -> Result<()> {
    let reason = "a tool has made it a link to another packed file; its own bytes are still there";
    displaced.map_or(Ok(()), |_| Err(Error::damaged(reason)))
}
