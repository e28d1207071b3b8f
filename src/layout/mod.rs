//! Where the chunks of a file lie in its backing file.

mod chained;
mod chunk;
mod contiguous;
mod dedup;
mod frame;
mod layered;
mod packed;
mod padded;
mod pooled;
mod sequence;
mod tree;
mod uncompressed;
mod whole_file;

use std::ops::Range;

pub(crate) use chunk::Chunk;
pub(crate) use layered::{COLD_CODEC, Cooling, Goal, Layered, Step, Upkeep};

use crate::codec::{Codec, CodecId};
use crate::error::{Error, Result};
use crate::format::{Algorithm, Header, Salt, Settings};
use crate::journal::{Body, Draft};

/// What layout 6 adds for a chunk when a transaction ends.
pub(crate) const LEAF_ENTRY_LEN: u64 = layered::Entry::LEN as u64;

/// Every block number is below this.
pub(crate) const BLOCK_LIMIT: u64 = 1 << 32;

/// A map from logical block numbers to chunks, kept in a backing file's body.
///
/// A layout needs no care for crashes: it changes a [`Draft`], which the journal commits whole. If
/// a change fails, the layout is thrown away with the draft and opened again.
pub(crate) trait Layout: Send + Sync {
    /// The verified chunk of `block`, or `None` for a hole.
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>>;

    /// Replaces blocks, given in ascending order.
    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()>;

    /// When it wants part of a block as a [`Patch`], and not the whole block.
    fn pages(&self) -> Pages {
        Pages::Never
    }

    /// The bytes of some pages of one block, perhaps less the zeros that end them. `None` if it
    /// can only give the block.
    fn get_pages(&self, _body: &Body, _pages: Range<u64>) -> Option<Result<Vec<u8>>> {
        None
    }

    /// Replaces pages, given in ascending order, if [`Self::pages`] allows.
    fn put_pages(&mut self, _draft: &mut Draft, _patches: &[Patch]) -> Result<()> {
        Err(Error::Invalid("this layout takes whole blocks only".into()))
    }

    /// The layout 6 that it is or lies on, whose upkeep goes in steps.
    fn layered(&self) -> Option<&Layered> {
        None
    }

    fn layered_mut(&mut self) -> Option<&mut Layered> {
        None
    }

    /// Where the data of a file of `size` bytes ends in that layout.
    fn layered_len(&self, size: u64) -> u64 {
        size
    }

    /// Turns `blocks` into holes, in time that depends on what is stored there.
    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()>;

    /// Ends a transaction, and returns the header's root.
    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>>;

    /// The first blocks from `from` on that are not holes. The next run may follow at once.
    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>>;

    /// About how many bytes a fresh copy would save. It reads nothing but what `open` would.
    fn waste(&self, body: &Body) -> u64;

    /// Whether it was opened around a read error, so that opening it again may find more.
    fn met_read_error(&self) -> bool {
        false
    }

    /// Reports each part of the body that is in use. Fails if the layout's own records are damaged,
    /// even where the data can still be read.
    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()>;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pages {
    Never,
    /// Patches compress less well than a block does.
    IfFew,
    Always,
}

/// Consecutive blocks that are not known to be holes.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub blocks: Range<u64>,
    /// The index is damaged here, so none of these blocks can be read. There may be billions.
    pub lost: bool,
}

impl Run {
    fn stored(blocks: Range<u64>) -> Self {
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
    /// Room kept for a chunk to grow into.
    Padding,
}

impl Extent {
    pub(crate) fn new(start: u64, len: u64, kind: ExtentKind) -> Self {
        Self { stored: start..start + len, kind }
    }
}

/// What every layout needs to know of its file.
#[derive(Clone, Copy, Debug)]
struct Geometry {
    /// Where the body starts.
    start: u64,
    block_size: usize,
    salt: Salt,
}

/// Whether `error` tells of bad bytes or a bad sector. Neither may hide the records that follow.
fn is_unreadable(error: &Error) -> bool {
    error.errno() == libc::EIO
}

/// The length of the header's root for a file of these settings.
pub(crate) fn root_len(settings: Settings) -> usize {
    let own = match settings.algorithm() {
        Algorithm::Uncompressed => uncompressed::ROOT_LEN,
        Algorithm::WholeFile => whole_file::ROOT_LEN,
        Algorithm::Contiguous | Algorithm::Padded(_) => sequence::INDEXED_ROOT_LEN,
        Algorithm::Chained => chained::ROOT_LEN,
        Algorithm::Packed => packed::ROOT_LEN,
        Algorithm::Layered => layered::ROOT_LEN,
    };
    own + if settings.dedup() { dedup::ROOT_LEN } else { 0 }
}

/// The codec in which chunks are to be handed to the layout. Packed clusters and de-duplication
/// regroup blocks before they compress them, so they take raw ones.
pub(crate) fn chunk_codec(settings: Settings) -> Codec {
    if settings.dedup() || settings.algorithm() == Algorithm::Packed {
        Codec::None
    } else {
        settings.codec()
    }
}

/// What a layout is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Use,
    /// Reading all that can be found, even where the index no longer vouches for it.
    Repair,
}

/// Opens the layout that `header` names.
pub(crate) fn open(header: &Header, body: &Body, purpose: Purpose) -> Result<Box<dyn Layout>> {
    let settings = header.settings;
    if header.root.len() != root_len(settings) {
        return Err(Error::damaged("the header has the wrong length for its layout"));
    }
    let geometry = Geometry {
        start: header.len(),
        block_size: settings.block_size() as usize,
        salt: header.salt,
    };
    let (root, dedup_root) = header.root.split_at(root_len(settings.with_dedup(false)));
    let layout: Box<dyn Layout> = match settings.algorithm() {
        Algorithm::Uncompressed => {
            Box::new(uncompressed::Uncompressed::open(geometry, root, body)?)
        }
        Algorithm::WholeFile => Box::new(whole_file::WholeFile::open(geometry, root, body)?),
        Algorithm::Contiguous => {
            Box::new(sequence::Indexed::open(contiguous::Contiguous, geometry, root, body)?)
        }
        Algorithm::Chained => Box::new(chained::Chained::open(geometry, root, body, purpose)?),
        Algorithm::Padded(forced) => {
            Box::new(sequence::Indexed::open(padded::Padded { forced }, geometry, root, body)?)
        }
        Algorithm::Packed => Box::new(packed::Packed::open(geometry, settings.codec(), root)?),
        Algorithm::Layered => match Layered::open(geometry, root, body, purpose)? {
            inner if settings.dedup() => {
                return Ok(Box::new(pooled::Pooled::open(
                    inner,
                    geometry,
                    settings.codec(),
                    dedup_root,
                )));
            }
            layered => Box::new(layered),
        },
    };
    if !settings.dedup() {
        return Ok(layout);
    }
    let codec = chunk_codec(settings.with_dedup(false));
    Ok(Box::new(dedup::Dedup::open(layout, geometry, codec, dedup_root, body)?))
}

/// The root of an uncompressed file whose bytes start `gap` bytes after the header.
pub(crate) fn uncompressed_root(gap: u64) -> Vec<u8> {
    gap.to_le_bytes().to_vec()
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
