//! Where the chunks of a file lie in its backing file.

mod chained;
mod choice;
mod chunk;
mod contiguous;
mod dedup;
mod fingerprint;
mod frame;
mod interface;
mod layered;
mod packed;
mod padded;
mod pooled;
mod sequence;
mod tree;
mod uncompressed;
mod whole_file;

pub(crate) use choice::{chunk_codec, open, root_len};
pub(crate) use chunk::Chunk;
use interface::Geometry;
pub(crate) use interface::{BLOCK_LIMIT, Change, Layout, Pages, Patch, Purpose, Run, read_block};
pub use interface::{Extent, ExtentKind};
pub(crate) use layered::{COLD_CODEC, CompactionPlan, Cooling, Goal, Layered, Step};
pub(crate) use uncompressed::uncompressed_root;

/// What layout 6 adds for a chunk when a transaction ends.
pub(crate) const LEAF_ENTRY_LEN: u64 = layered::Entry::LEN as u64;
