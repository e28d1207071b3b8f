//! What every backing file has in common: its settings, its header, its checksums, and the signs
//! that tell it from a plain file. `docs/format.md` gives the bytes.

mod checksum;
mod header;
mod identify;
mod mark;
mod marker;
mod member;
mod settings;

pub(crate) use checksum::{Checksum, Salt};
pub(crate) use header::{Header, SECTOR, Tail, stored_codec};
pub(crate) use identify::{
    Verdict, identify, is_short_and_blank, member_in, needs_plain_mark, recover_header,
    resembles_backing_file, resembles_header, resembles_stub,
};
pub(crate) use mark::Intent;
pub(crate) use marker::{AGED_XATTR, AtRest, LARGE_FILE, Marker};
pub(crate) use member::{Address, MAX_MEMBER, MAX_POOLED, MAX_RATIO, Member, PACK_ID_BITS};
pub(crate) use settings::PAGE;
pub use settings::{Algorithm, MAX_FILE_SIZE, Settings};
