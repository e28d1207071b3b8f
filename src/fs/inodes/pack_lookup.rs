//! Finding a node's pack. For a member that has been removed, the pack is kept open.

use std::sync::Arc;

use super::Inodes;
use super::table::Route;
use crate::error::Result;
use crate::format::Member;
use crate::fs::NodeId;
use crate::pack::unmarked_member;
use crate::storage::{PackLookup, Storage};

pub(in crate::fs) struct OfNode(pub Arc<Inodes>, pub NodeId);

impl PackLookup for OfNode {
    fn pack(&self, id: u64) -> Result<Option<Arc<dyn Storage>>> {
        let names = self.0.steady();
        let pack = match self.0.route(self.1)?.1 {
            Route::Named(link) => self.0.packs.open(link.parent, &*names.dir(link.parent)?, id)?,
            Route::Pinned(pin) => pin.kept.pack.clone().filter(|it| it.0.pack == id).map(|it| it.1),
        };
        Ok(pack.map(|pack| pack as _))
    }

    fn unmarked_member(&self, len: u64) -> Result<Option<u128>> {
        let names = self.0.steady();
        let member = match self.0.route(self.1)?.1 {
            Route::Named(link) => unmarked_member(&*names.dir(link.parent)?, &link.name, len)?,
            Route::Pinned(pin) => pin.kept.pack.as_ref().map(|it| it.0),
        };
        Ok(member.map(Member::to_bits))
    }
}
