//! Algorithm 2: an index at the front, then the chunks with no gaps.

use super::sequence::Spacing;

/// Each frame gets exactly its length, so any change of size shifts all that follows.
pub(super) struct Contiguous;

impl Spacing for Contiguous {
    const ALIGN: u64 = 1;

    fn space(&self, frame_len: u64, _current: Option<u64>) -> u64 {
        frame_len
    }
}
