//! Finding chunks whose index node is damaged, by searching the body for their heads. Only a repair
//! does this: a block that has become a hole may have left a chunk behind, which is found too.

use std::collections::BTreeMap;
use std::ops::Range;

use super::chains::{Chains, Fragment};
use crate::error::Result;
use crate::journal::Body;
use crate::layout::frame::{HEAD_LEN, Head};
use crate::layout::tree::Pointer;
use crate::layout::{Chunk, Geometry, Run};

/// The bytes read at a time. Small, because a read that hits a bad sector is skipped whole.
const SEARCH_STEP: u64 = 4 << 10;

/// A pointer to the frame that starts `stored`. Its first fragment ends at the first link in `bytes`.
fn first_fragment(chains: &Chains, stored: Range<u64>, head: &Head, bytes: &[u8]) -> Pointer {
    let offset = stored.start;
    let is_link = |&space: &usize| {
        let link = bytes.get(space..space + Pointer::LEN);
        let next = link.and_then(|link| chains.follow(Fragment { offset, space }, link));
        next.is_some_and(|next| next.end() <= stored.end)
    };
    let space =
        (HEAD_LEN..head.frame_len().min(bytes.len())).find(is_link).unwrap_or(head.frame_len());
    Pointer { place: offset, extra: space as u32, checksum: head.checksum }
}

/// The chunk of the `head` at `offset`, from however many fragments.
pub(in crate::layout) fn read_unindexed(
    geometry: Geometry,
    body: &Body,
    offset: u64,
    head: &Head,
) -> Result<Chunk> {
    let len = (head.frame_len() + Pointer::LEN).min((body.end() - offset) as usize);
    let (chains, bytes) = (Chains { geometry, waste: 0 }, body.read(offset, len)?);
    let first = first_fragment(&chains, offset..body.end(), head, &bytes);
    chains.read(body, head.block, first)
}

/// The first fragment of each block that was found.
#[derive(Default)]
pub(super) struct Rescued(BTreeMap<u64, Pointer>);

impl Rescued {
    pub fn search(chains: &Chains, body: &Body) -> Result<Self> {
        let (mut found, end) = (BTreeMap::new(), body.present()?);
        let read = |offset: u64, len: u64| match body.read(offset, len.min(end - offset) as usize) {
            Err(error) if error.is_unreadable() => Ok(Vec::new()),
            other => other,
        };
        // Finding a link reads a whole frame for each head. Real frames overlap little, so limit the total.
        let mut allowance = end.saturating_mul(32);
        for start in (chains.geometry.start..end).step_by(SEARCH_STEP as usize) {
            let bytes = read(start, SEARCH_STEP + HEAD_LEN as u64 - 1)?;
            for at in 0..bytes.len() {
                let Some(head) = Head::parse(chains.geometry, &bytes[at..]) else { continue };
                let offset = start + at as u64;
                let frame = read(offset, (head.frame_len() + Pointer::LEN) as u64)?;
                let Some(left) = allowance.checked_sub(frame.len() as u64) else {
                    return Ok(Self(found));
                };
                allowance = left;
                // A chunk that is rewritten whole goes to the body's end, so the last one found is the
                // newest.
                found.insert(head.block, first_fragment(chains, offset..end, &head, &frame));
            }
        }
        Ok(Self(found))
    }

    pub fn get(&self, block: u64) -> Option<Pointer> {
        self.0.get(&block).copied()
    }

    /// The first part of `run`: if `run` is lost, its first block if that was rescued, or else the
    /// blocks before the next rescued one.
    pub fn narrow(&self, run: Run) -> Run {
        match self.0.range(run.blocks.clone()).next().filter(|_| run.lost) {
            Some((&block, _)) if block == run.blocks.start => Run::stored(block..block + 1),
            Some((&block, _)) => Run { blocks: run.blocks.start..block, lost: true },
            None => run,
        }
    }
}
