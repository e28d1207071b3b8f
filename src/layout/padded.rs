//! Algorithm 4: an index at the front, then each chunk in a whole number of physical blocks.

use super::sequence::Spacing;

/// A frame stays in its physical blocks while it fits them. Otherwise it gets enough blocks for itself
/// plus `forced` bytes of padding, and all later frames shift.
pub(super) struct Padded {
    pub forced: u16,
}

impl Spacing for Padded {
    const ALIGN: u64 = 512;

    fn space(&self, frame_len: u64, current: Option<u64>) -> u64 {
        let fresh = (frame_len + u64::from(self.forced)).next_multiple_of(Self::ALIGN);
        current.filter(|&space| frame_len <= space).unwrap_or(fresh)
    }
}
