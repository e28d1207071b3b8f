//! Finding a node's packs. For a member that has been removed, they are kept.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::fs::{OFlags, Stat};

use super::table::Route;
use super::{Found, Inodes, Link};
use crate::error::Result;
use crate::file::member_held;
use crate::format::{LARGE_FILE, Marker, Member};
use crate::fs::NodeId;
use crate::pack::{member_at, v1};
use crate::storage::{FileStorage, Members, PackLookup, Storage};
use crate::sys::{self, Dir};

pub(in crate::fs) struct OfNode(pub Arc<Inodes>, pub NodeId);

impl PackLookup for OfNode {
    fn members(&self) -> Option<&dyn Members> {
        Some(&*self.0.pool)
    }

    fn pack(&self, id: u64) -> Result<Option<Arc<dyn Storage>>> {
        let names = self.0.steady();
        let pack = match self.0.route(self.1)?.1 {
            Route::Named(link) => self.0.packs.open(link.parent, &*names.dir(link.parent)?, id)?,
            Route::Pinned(pin) => pin.kept.pack.clone(),
        };
        Ok(pack.map(|pack| pack as _))
    }

    fn unmarked_member(&self, len: u64) -> Result<Option<u128>> {
        let names = self.0.steady();
        let member = match self.0.route(self.1)?.1 {
            Route::Named(link) => {
                match v1::unmarked_member(&*names.dir(link.parent)?, &link.name, len)? {
                    None => self.0.pool.unmarked_member(&self.0.path_of(self.1), len)?,
                    member => member,
                }
            }
            Route::Pinned(pin) => pin.kept.member,
        };
        Ok(member.map(Member::to_bits))
    }
}

impl Inodes {
    /// The member whose bytes the file at `link` needs: as its stub, or because it lies over it.
    pub fn member_of(
        &self,
        (dir, link): (&Arc<Dir>, &Link),
        inode: BorrowedFd,
        stat: &Stat,
    ) -> Result<Option<Member>> {
        let pool = || Some((self.pool.clone(), self.path_of(link.parent).join(&*link.name)));
        let stub = member_at((dir, &link.name), pool, inode, stat)?;
        if stub.is_some()
            || (stat.st_size as u64) < LARGE_FILE
            || Marker::of_inode(&inode)?.is_plain()
        {
            return Ok(stub);
        }
        let open = |flags| sys::as_owner(inode, || sys::reopen(inode, flags));
        member_held(&FileStorage::new(sys::try_noatime(
            OFlags::RDONLY | OFlags::NOATIME | OFlags::NONBLOCK,
            open,
        )?))
    }

    /// Like [`Self::member_of`], for a file that is about to lose `link`. What cannot be told stays in its pack.
    pub(super) fn member_losing(&self, at: (&Arc<Dir>, &Link), found: &Found) -> Option<Member> {
        let may_have = self.is_packed(self.id_of(found.identity.number))
            || (sys::is_regular(&found.stat) && self.pool.exists());
        may_have.then(|| self.member_of(at, found.fd.as_fd(), &found.stat).ok()?)?
    }
}
