//! Packs, in which the small files of a directory share compressed storage. A pack is written once,
//! and then only read, replaced or removed. `docs/format.md` gives the bytes.

mod directory;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzzing;
mod header;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use directory::{
    InDirectory, is_pack, keeping_time, may_be_pack, member_at, move_aside, open_if_pack,
    open_pack, pack_id, pack_name, remove_if_only_packs, remove_pack, unmarked_member,
};
pub(crate) use header::{MAX_DATA, MAX_MEMBERS};
pub(crate) use read::Pack;
pub(crate) use write::PackWriter;
