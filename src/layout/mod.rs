//! Where the chunks of a file lie in its backing file.

mod capabilities;
mod chained;
mod choice;
mod chunk;
mod contiguous;
mod decoded;
mod dedup;
mod fingerprint;
mod frame;
mod incremental;
mod interface;
mod layered;
mod packed;
mod padded;
mod pooled;
mod remains;
mod sequence;
mod tree;
mod uncompressed;
mod whole_file;

pub(crate) use capabilities::{Capabilities, Pages};
pub(crate) use choice::{
    can_lie_over_member, capabilities, chunk_codec, header_over, member_under, open, root_len,
};
pub(crate) use chunk::Chunk;
pub(crate) use decoded::Decoded;
pub(crate) use incremental::{Edit, Incremental, State};
use interface::Geometry;
pub(crate) use interface::{BLOCK_LIMIT, Change, Layout, Patch, Purpose, Run, read_block};
pub use interface::{Extent, ExtentKind};
pub(crate) use layered::{COLD_CODEC, CompactionPlan, Cooling, Goal, Step};
pub(crate) use remains::Remains;
pub(crate) use uncompressed::uncompressed_root;
