//! What an inode's mode and ACL allow another user, by the rules of acl(5).

use std::os::fd::AsFd;

use byteorder::{ByteOrder, LE};
use rustix::fs::Access;
use rustix::io::{Errno, Result};

use super::{Caller, xattr};

/// The tags of an ACL's entries.
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;

pub(crate) struct Credentials {
    pub uid: u32,
    /// `None` if they cannot be told. Any group could then deny access, so only an owner has any.
    groups: Option<Vec<u32>>,
}

impl Credentials {
    pub fn of(caller: Caller) -> Self {
        let groups = caller.groups().map(|others| [others, vec![caller.gid]].concat());
        Self { uid: caller.uid, groups }
    }

    pub fn may(&self, inode: impl AsFd, access: Access) -> Result<bool> {
        let stat = super::stat(&inode)?;
        let grants = |bits: u32| bits & access.bits() == access.bits();
        let (mask, others) = (stat.st_mode >> 3, stat.st_mode);
        if stat.st_uid == self.uid {
            return Ok(grants(stat.st_mode >> 6));
        }
        let Some(groups) = &self.groups else { return Ok(false) };
        let entry = |bytes: &[u8]| {
            (LE::read_u16(bytes), LE::read_u16(&bytes[2..]).into(), LE::read_u32(&bytes[4..]))
        };
        let entries: Vec<(u16, u32, u32)> = match xattr::get(&inode, "system.posix_acl_access") {
            Ok(acl) => acl.get(4..).unwrap_or_default().chunks_exact(8).map(entry).collect(),
            Err(Errno::NODATA | Errno::OPNOTSUPP) => vec![(OWNING_GROUP, mask, 0)],
            Err(errno) => return Err(errno),
        };
        if let Some((_, bits, _)) = entries.iter().find(|it| (it.0, it.2) == (USER, self.uid)) {
            return Ok(grants(bits & mask));
        }
        let is_member = |&&(tag, _, id): &&(u16, u32, u32)| match tag {
            OWNING_GROUP => groups.contains(&stat.st_gid),
            other => other == GROUP && groups.contains(&id),
        };
        let by_group = entries.iter().filter(is_member).map(|(_, bits, _)| grants(bits & mask));
        Ok(by_group.max().unwrap_or(grants(others)))
    }
}
