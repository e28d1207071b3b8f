//! The `Layout` trait, and what passes through it.

use std::ops::Range;

use super::{Chunk, Edit, Incremental};
use crate::codec::CodecId;
use crate::error::{Error, Result};
use crate::format::Salt;
use crate::journal::{Body, Draft};

/// Every block number is below this.
pub(crate) const BLOCK_LIMIT: u64 = 1 << 32;

/// A map from logical block numbers to chunks, kept in a backing file's body.
///
/// A layout changes a [`Draft`], which the journal commits whole by the protocol that the layout's
/// [`Capabilities`](super::Capabilities) name. A copy-on-write layout must not write to any range that
/// the committed file uses. If a change fails, the layout is thrown away with the draft and opened
/// again.
pub(crate) trait Layout: Send + Sync {
    /// The verified chunk of `block`, or `None` for a hole.
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>>;

    /// Replaces blocks, given in ascending order.
    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()>;

    /// Reads some pages of one block, if the layout's capabilities allow. Trailing zeros may be left out.
    fn get_pages(&self, _body: &Body, _pages: Range<u64>) -> Result<Vec<u8>> {
        Err(Error::Internal("this layout reads whole blocks only".into()))
    }

    /// Replaces pages, given in ascending order, if its capabilities allow.
    fn put_pages(&mut self, _draft: &mut Draft, _patches: &[Patch]) -> Result<()> {
        Err(Error::Internal("this layout takes whole blocks only".into()))
    }

    /// The layout's interface for compacting and converting in short steps, if it has one.
    fn incremental(&self) -> Option<&dyn Incremental> {
        None
    }

    fn incremental_mut(&mut self) -> Option<&mut dyn Incremental> {
        None
    }

    /// The first of `blocks`, which all hold data, that may have a page of zeros, so that a search for
    /// holes must read it. Always `None` if the layout tracks holes only by the block.
    fn next_with_gap(&self, _body: &Body, _blocks: Range<u64>) -> Result<Option<u64>> {
        Ok(None)
    }

    /// The `len` to pass to [`Incremental`] for a file of `size` bytes. With de-duplication it is the
    /// pool's length.
    fn len_beneath(&self, size: u64) -> u64 {
        size
    }

    /// Turns `blocks` into holes, in time that depends on what is stored there.
    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()>;

    /// Ends a transaction, and returns the header's root.
    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>>;

    /// The first blocks from `from` on that are not holes. The next run may follow at once.
    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>>;

    /// About how many bytes a fresh copy would save. Reads no more than `open` would.
    fn waste(&self, body: &Body) -> u64;

    /// Whether a read failed while the layout was being opened, so that opening it again may find more.
    fn met_read_error(&self) -> bool {
        false
    }

    /// Reports each part of the body that is in use. Fails if the layout's own records are damaged,
    /// even where the data can still be read.
    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()>;
}

impl dyn Layout + '_ {
    /// Calls [`Incremental::apply`]. The caller must have checked that the layout is incremental.
    pub fn edit(&mut self, draft: &mut Draft, edit: Edit) -> Result<bool> {
        let whole_only = || Error::Internal("this layout takes no steps".into());
        self.incremental_mut().ok_or_else(whole_only)?.apply(draft, edit)
    }
}

/// A block's new chunk; `None` makes it a hole.
pub(crate) type Change = (u64, Option<Chunk>);

/// New bytes for some pages of one block; `None` makes them a hole.
#[derive(Clone, Debug)]
pub(crate) struct Patch {
    /// Counted from the start of the file.
    pub pages: Range<u64>,
    pub chunk: Option<Chunk>,
}

impl Patch {
    pub fn of_blocks(changes: &[Change], block_pages: u64) -> Vec<Self> {
        let whole = |(block, chunk): &Change| Self {
            pages: block * block_pages..(block + 1) * block_pages,
            chunk: chunk.clone(),
        };
        changes.iter().map(whole).collect()
    }
}

/// Consecutive blocks that are not known to be holes.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub blocks: Range<u64>,
    /// The index is damaged here, so none of these blocks can be read. There may be billions.
    pub lost: bool,
}

impl Run {
    pub(super) fn stored(blocks: Range<u64>) -> Self {
        Self { blocks, lost: false }
    }
}

/// A range of a backing file, and what it is used for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The offsets in the backing file.
    pub stored: Range<u64>,
    /// What lies there.
    pub kind: ExtentKind,
}

/// What an [`Extent`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExtentKind {
    /// The header, or its copy.
    Header,
    /// Index entries.
    Index,
    /// A chunk, or its first fragment.
    Chunk {
        /// The number of the block. In a de-duplicated file it counts blocks of unique data.
        block: u64,
        /// How the chunk is coded.
        codec: CodecId,
    },
    /// A later fragment of a chained chunk, or in layout 6 a chunk that lies over part of a block.
    Fragment {
        /// The number of the block.
        block: u64,
    },
    /// Space kept for a chunk to grow into.
    Padding,
}

impl Extent {
    pub(crate) fn new(start: u64, len: u64, kind: ExtentKind) -> Self {
        Self { stored: start..start + len, kind }
    }
}

/// What every layout needs to know of its file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    /// Where the body starts.
    pub start: u64,
    pub block_size: usize,
    pub salt: Salt,
}

/// What a layout is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Use,
    /// Reading every chunk that can be found, even where the index is damaged.
    Repair,
}

/// Reads `block` into `out`, which is a block long.
pub(crate) fn read_block(
    layout: &dyn Layout,
    body: &Body,
    block: u64,
    out: &mut [u8],
) -> Result<()> {
    match layout.get(body, block)? {
        Some(chunk) => chunk.decode_into(out),
        None => {
            out.fill(0);
            Ok(())
        }
    }
}
