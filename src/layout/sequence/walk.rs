//! Finding the frames with no index: how layout 1 opens, and how layouts 2 and 4 survive a damaged index.

use super::{Sequence, Slot, Spacing, Summary};
use crate::error::{Error, Result};
use crate::format::SECTOR;
use crate::journal::Body;
use crate::layout::frame::{HEAD_LEN, Head};
use crate::layout::{BLOCK_LIMIT, Geometry};

/// How far to look for the next frame: well over any frame with its padding.
const SEARCH_LIMIT: u64 = 32 << 20;
const SEARCH_STEP: u64 = 16 * SECTOR;
/// The most space that an index entry can state.
const MAX_SPACE: u64 = (1 << 24) - 1;

impl<S: Spacing> Sequence<S> {
    /// Follows the frames' heads from `start`. If the frames found do not match `expected`, the blocks
    /// that could have been in the skipped bytes count as lost.
    pub fn by_walking(
        spacing: S,
        geometry: Geometry,
        body: &Body,
        start: u64,
        expected: Summary,
    ) -> Result<Self> {
        let mut sequence = Self::new(spacing, geometry, start, Vec::new());
        let mut suspects = Vec::new();
        let (mut cursor, mut next_block) = (start, 0);
        loop {
            let found = if sequence.slots.len() < expected.count {
                find_head::<S>(geometry, body, cursor, next_block, &mut sequence.met_read_error)?
            } else {
                None
            };
            let (offset, block) =
                found.map_or((body.end(), BLOCK_LIMIT), |(offset, head)| (offset, head.block));
            if offset > cursor && block > next_block {
                suspects.push(next_block..block);
            }
            if let Some(last) = sequence.slots.last_mut().filter(|_| S::ALIGN > 1) {
                last.space = offset.saturating_sub(last.offset).min(MAX_SPACE) as u32;
            }
            let Some((_, head)) = found else { break };
            let slot = Slot {
                offset,
                block: block as u32,
                space: head.frame_len() as u32,
                checksum: head.checksum,
            };
            sequence.slots.push(slot);
            (cursor, next_block) = (slot.end().next_multiple_of(S::ALIGN), block + 1);
        }
        sequence.unchanged = 0;
        if !sequence.matches(expected) {
            if sequence.slots.len() == expected.count || suspects.is_empty() {
                return Err(sequence.fault("the chunks are not those that the header describes"));
            }
            sequence.lost = suspects;
        }
        Ok(sequence)
    }
}

/// The first head from `from` on that verifies and is for `min_block` or a later block.
fn find_head<S: Spacing>(
    geometry: Geometry,
    body: &Body,
    from: u64,
    min_block: u64,
    met_read_error: &mut bool,
) -> Result<Option<(u64, Head)>> {
    let mut read = |offset: u64, step: u64| {
        let len = (step + HEAD_LEN as u64 - 1).min(body.end() - offset);
        match body.read(offset, len as usize) {
            Err(error) if error.is_unreadable() => {
                *met_read_error |= matches!(error, Error::Io(_));
                Ok(Vec::new())
            }
            other => other,
        }
    };
    // In a healthy file the head is right at `from`, so the first try reads only one head.
    let steps = (from..body.end().min(from + SEARCH_LIMIT)).step_by(SEARCH_STEP as usize);
    for (offset, step) in
        steps.clone().take(1).map(|at| (at, 1)).chain(steps.map(|at| (at, SEARCH_STEP)))
    {
        let bytes = read(offset, step)?;
        let head_at = |at: usize| Some((offset + at as u64, Head::parse(geometry, &bytes[at..])?));
        let found = (0..bytes.len())
            .step_by(S::ALIGN as usize)
            .filter_map(head_at)
            .find(|(_, head)| head.block >= min_block);
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}
