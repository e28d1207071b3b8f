//! What a layout can do. The layers above ask this, and never which layout it is.

use crate::journal::Protocol;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capabilities {
    pub protocol: Protocol,
    /// When the layout takes the changed pages of a block as a patch, instead of the whole block.
    pub pages: Pages,
    /// The layout punches out space that it no longer uses.
    pub frees_space: bool,
    /// The layout is compacted, cooled and converted in short steps.
    pub is_incremental: bool,
    /// The layout can keep part of a file plain, so a plain file can be converted to it in steps.
    pub has_plain_part: bool,
    /// The layout knows which blocks may have a page of zeros.
    pub finds_holes_by_page: bool,
    /// The layout stores bytes as they are, with no checksums, and the file's holes are holes in the
    /// backing file.
    pub is_raw: bool,
    /// The layout's blocks are long streams that must be decoded from their start.
    pub is_stream: bool,
    /// A chunk keeps its space when it shrinks.
    pub pads_chunks: bool,
    /// The bytes of index that the end of a transaction adds for each chunk.
    pub late_index_len: u64,
}

impl Capabilities {
    /// Whole blocks under the redo journal.
    pub(super) const BASIC: Self = Self {
        protocol: Protocol::Redo,
        pages: Pages::Never,
        frees_space: false,
        is_incremental: false,
        has_plain_part: false,
        finds_holes_by_page: false,
        is_raw: false,
        is_stream: false,
        pads_chunks: false,
        late_index_len: 0,
    };

    pub fn has_pages(self) -> bool {
        self.pages != Pages::Never
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pages {
    Never,
    /// Only if few pages changed, since patches compress less well than a block.
    IfFew,
    Always,
}
