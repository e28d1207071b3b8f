//! The attributes that a write disturbs, and the extended attributes in which they are saved.
//!
//! Each write updates the modification time and clears the file's capabilities. Without root, it
//! also clears the setuid and setgid bits.

use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::error::{Error, Result};
use crate::storage::{Inode, Storage};
use crate::sys::{self, CAPABILITY_XATTR};

/// Holds the saved modification time. Name and value are short, to fit in an ext4 inode beside the
/// mark. Of the saved attributes, this is set first and removed last.
pub(super) const TIME_XATTR: &str = "user.pleatfs.t";
pub(crate) const ROOT_PRIVILEGES_XATTR: &str = "trusted.pleatfs.p";
const SET_ID: u32 = 0o6000;
/// Whoever may write a file can set its attributes in `user.`, so saved privileges are then not believed.
pub(super) const WRITABLE_BY_OTHERS: u32 = 0o022;

pub(super) fn privileges_xattr(inode: &dyn Inode) -> &'static str {
    if inode.is_caller_root() { ROOT_PRIVILEGES_XATTR } else { "user.pleatfs.p" }
}

pub(super) fn encode_time(time: SystemTime) -> Vec<u8> {
    let (seconds, nanos) = sys::split_time(time);
    match u64::try_from(i128::from(seconds) * 1_000_000_000 + i128::from(nanos)) {
        Ok(short) => short.to_le_bytes().into(),
        Err(_) => [&seconds.to_le_bytes()[..], &nanos.to_le_bytes()].concat(),
    }
}

fn decode_time(value: &[u8]) -> Option<SystemTime> {
    match value.split_first_chunk()? {
        (&nanos, []) => Some(UNIX_EPOCH + Duration::from_nanos(u64::from_le_bytes(nanos))),
        (&seconds, nanos) => {
            sys::join_time(i64::from_le_bytes(seconds), u32::from_le_bytes(nanos.try_into().ok()?))
        }
    }
}

/// Whether maintenance of the file is under way, or was interrupted.
pub(crate) fn has_saved_attributes(inode: &dyn Inode) -> bool {
    inode.xattr(TIME_XATTR).is_ok_and(|value| value.is_some())
}

pub(crate) fn has_privileges(inode: &dyn Inode) -> bool {
    !matches!(Privileges::of(inode), Ok(None))
}

/// Fails if a rewrite of `inode` could cost one of its attributes, with a crash or without.
pub(crate) fn check_attributes_can_stay(inode: &dyn Inode) -> Result<()> {
    let stat = inode.stat()?;
    if !inode.rights(stat.owner).as_owner {
        return Err(Error::Unsafe(
            "rewriting it would move its modification time, which only its owner or root can set"
                .into(),
        ));
    }
    let is_at_risk = Privileges::to_keep(inode)?.is_some_and(|it| it.is_dropped_by_writes);
    if is_at_risk && !inode.is_caller_root() && stat.mode & WRITABLE_BY_OTHERS != 0 {
        return Err(Error::Unsafe(
            "a crash while rewriting it would drop its setuid or setgid bit; that takes root, or `chmod go-w`".into(),
        ));
    }
    Ok(())
}

/// The setuid and setgid bits and the file capabilities, which a write clears.
pub(super) struct Privileges {
    set_id: u32,
    /// Empty for none.
    capabilities: Vec<u8>,
    /// A write by the caller would drop some of them.
    pub is_dropped_by_writes: bool,
}

impl Privileges {
    /// `None` if the inode has no privileges. Fails if the caller could not restore them.
    pub fn of(inode: &dyn Inode) -> Result<Option<Self>> {
        let (stat, capabilities) = (inode.stat()?, inode.xattr(CAPABILITY_XATTR)?);
        let (set_id, capabilities) = (stat.mode & SET_ID, capabilities.unwrap_or_default());
        if set_id == 0 && capabilities.is_empty() {
            return Ok(None);
        }
        let rights = inode.rights(stat.owner);
        if !capabilities.is_empty() && !rights.sets_capabilities {
            return Err(Error::Unsafe(
                "rewriting it would drop its file capabilities, which only root can set".into(),
            ));
        }
        // On a file that its group cannot run, setgid grants nothing, and members' writes leave it.
        let is_inert = set_id == libc::S_ISGID && stat.mode & libc::S_IXGRP == 0 && rights.as_group;
        let is_dropped_by_writes = !capabilities.is_empty() || !(rights.keeps_set_id || is_inert);
        Ok(Some(Self { set_id, capabilities, is_dropped_by_writes }))
    }

    /// Like [`Self::of`], for work that no program has asked for. Fails too if a `chmod` could not put
    /// the bits back.
    pub fn to_keep(inode: &dyn Inode) -> Result<Option<Self>> {
        let Some(privileges) = Self::of(inode)? else { return Ok(None) };
        let rights = inode.rights(inode.stat()?.owner);
        let obstacle = match privileges.set_id {
            set_id if set_id & libc::S_ISGID != 0 && !rights.as_group => {
                "rewriting it would drop its setgid bit, which only a member of its group or root can set"
            }
            1.. if !rights.as_owner && !rights.keeps_set_id => {
                "rewriting it would drop its setuid or setgid bit, which only its owner or root can set"
            }
            _ => return Ok(Some(privileges)),
        };
        Err(Error::Unsafe(obstacle.into()))
    }

    pub fn encode(&self) -> Vec<u8> {
        [&self.set_id.to_le_bytes()[..], &self.capabilities].concat()
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        let (&bits, rest) = value.split_first_chunk()?;
        let set_id = u32::from_le_bytes(bits) & SET_ID;
        Some(Self { set_id, capabilities: rest.into(), is_dropped_by_writes: true })
    }

    pub fn restore(&self, inode: &dyn Inode) -> Result<()> {
        let mode = inode.stat()?.mode;
        if mode & self.set_id != self.set_id {
            inode.set_mode(mode | self.set_id)?;
        }
        if !self.capabilities.is_empty() {
            inode.set_xattr(CAPABILITY_XATTR, Some(&self.capabilities))?;
        }
        Ok(())
    }
}

/// Runs `work`, which writes to `inode`, and puts its privileges back. A crash in between loses them.
pub(crate) fn keeping_privileges<T>(
    inode: &dyn Inode,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let Some(privileges) = Privileges::of(inode)? else { return work() };
    let (owner, result) = (inode.stat()?.owner, work());
    if inode.stat()?.owner == owner {
        privileges.restore(inode)?;
    }
    result
}

/// What an open file knows of its saved attributes.
#[derive(Default)]
pub(super) struct Saved {
    /// A crash has left saved attributes, which are yet to be restored.
    pub is_left_over: bool,
    /// The maintenance for which the attributes were saved is under way.
    pub is_at_work: bool,
    /// Why they could not be saved for that maintenance.
    pub failure: Option<io::Error>,
    /// The cached hash of the content. Any change to the content clears it.
    pub content: Option<blake3::Hash>,
}

impl Saved {
    /// Also returns the file's modification time. The saved time applies only while the file
    /// `is_ours`: once the file is plain, any program may have changed it.
    pub fn read(storage: &dyn Storage, is_ours: bool) -> (Self, Option<SystemTime>) {
        let value = storage.inode().and_then(|inode| inode.xattr(TIME_XATTR).ok()?);
        let time = value.as_deref().filter(|_| is_ours).and_then(decode_time);
        (
            Self { is_left_over: value.is_some(), ..Self::default() },
            time.or_else(|| storage.modified()),
        )
    }
}
