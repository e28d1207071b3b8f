//! Packs, in which the small files of a directory share compressed storage. A pack is written once,
//! and then only read, replaced or removed. `docs/format.md` gives the bytes.

mod directory;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzzing;
mod header;
mod listing;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use directory::{
    is_pack, keeping_time, may_be_pack, move_aside, open_if_pack, open_pack, pack_id, pack_name,
    remove_if_only_packs, remove_pack,
};
pub(crate) use header::{MAX_DATA, MAX_MEMBERS};
pub(crate) use listing::{InDirectory, lost_member, member_at, unmarked_member};
pub(crate) use read::Pack;
pub(crate) use write::PackWriter;
