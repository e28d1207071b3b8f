//! Choosing the data to cool: to recompress into large chunks at a high level.

use super::Layered;
use super::index::Found;
use super::leaf::Leaf;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::journal::Body;

/// Higher levels gain a few percent, at a fraction of the speed.
pub(crate) const COLD_CODEC: Codec = Codec::Zstd(9);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cooling {
    /// Overrides [`COLD_CODEC`]. If set, data that is already cold is recompressed too.
    pub codec: Option<Codec>,
    /// For a file that is still being changed: cool only data that was stored up to this generation.
    pub up_to: Option<u32>,
}

impl Cooling {
    /// The end of the range of windows to cool, for data that ends at `len`.
    pub(super) fn until(self, len: u64, window: u64) -> u64 {
        // Skip the partial last window of a file that may grow: appends would soon undo the work.
        if self.up_to.is_some() { len / window } else { len.div_ceil(window) }
    }
}

impl Layered {
    pub(super) fn is_due_to_cool(
        &self,
        body: &Body,
        leaf: &Leaf,
        cooling: Cooling,
    ) -> Result<bool> {
        let is_warm = |is_cold: bool| !is_cold || cooling.codec.is_some();
        let mut warm = leaf
            .entries
            .iter()
            .filter(|entry| !entry.is_hole() && is_warm(entry.is_cold))
            .peekable();
        let Some(up_to) = cooling.up_to.filter(|_| warm.peek().is_some()) else {
            return Ok(warm.peek().is_some());
        };
        for entry in warm.rev() {
            let is_old = |generation: u32| up_to.wrapping_sub(generation) < 1 << 31;
            if !self.map.generation_of(body, entry)?.is_some_and(is_old) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `holds` is true of any leaf before window `until`.
    pub(super) fn any_leaf(
        &self,
        body: &Body,
        until: u64,
        holds: impl Fn(&Leaf) -> Result<bool>,
    ) -> Result<bool> {
        let mut from = 0;
        // Each leaf takes at least a byte, so a valid index has no more leaves than the body has bytes.
        for _ in 0..=body.present()? {
            match self.map.next_leaf(body, from)? {
                Some(Found::Leaf { window, leaf, .. }) if window < until => {
                    if holds(&leaf)? {
                        return Ok(true);
                    }
                    from = window + 1;
                }
                Some(Found::Lost { error, .. }) => return Err(error),
                _ => return Ok(false),
            }
        }
        Err(Error::damaged("the index has a loop"))
    }
}
