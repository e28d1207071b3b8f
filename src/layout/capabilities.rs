//! What a layout can do. The layers above ask this, and never which layout it is.

use crate::journal::Protocol;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capabilities {
    pub protocol: Protocol,
    /// When it wants the changed pages of a block as a patch, and not the whole block.
    pub pages: Pages,
    /// It punches out what falls out of use.
    pub frees_space: bool,
    /// It is compacted, cooled and converted in short steps.
    pub is_incremental: bool,
    /// It can hold part of a file plain, and so takes over from a plain file in steps.
    pub has_plain_part: bool,
    /// It knows which blocks may have a page of zeros.
    pub finds_holes_by_page: bool,
    /// It keeps bytes as they are: with no checksums, and with the user's holes among them.
    pub is_raw: bool,
    /// Its blocks are long stretches that are decoded from their start.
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
    /// Patches compress less well than a block does.
    IfFew,
    Always,
}
