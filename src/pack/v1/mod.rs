//! Reading the packs of format 1, which lie in the directory of their members.

mod directory;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzzing;
mod header;
mod listing;
mod read;
#[cfg(any(fuzzing, test))]
pub(super) mod write;

pub(crate) use directory::{
    is_pack, keeping_time, may_be_pack, move_aside, open_if_pack, open_pack, pack_id, pack_name,
    remove_if_only_packs, remove_pack,
};
pub(super) use listing::displaced;
pub(crate) use listing::{lost_member, unmarked_member};
pub(crate) use read::Pack;
