//! Finding chunks whose index node is damaged, by searching the body for their heads. Only a repair
//! does this: a block that has become a hole may have left a chunk behind, which is found too.

use std::collections::BTreeMap;

use super::chains::{Chains, Fragment};
use crate::error::Result;
use crate::journal::Body;
use crate::layout::Run;
use crate::layout::frame::{HEAD_LEN, Head};
use crate::layout::tree::Pointer;

/// The bytes read at a time. Small, because a read that hits a bad sector is skipped whole.
const SEARCH_STEP: u64 = 4 << 10;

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
                let is_link = |&space: &usize| {
                    let link = frame.get(space..space + Pointer::LEN);
                    link.is_some_and(|link| {
                        chains
                            .follow(Fragment { offset, space }, link)
                            .is_some_and(|to| to.end() <= end)
                    })
                };
                let space = (HEAD_LEN..head.frame_len()).find(is_link).unwrap_or(head.frame_len());
                // A chunk that is rewritten whole goes to the body's end, so the last one found is the
                // newest.
                found.insert(
                    head.block,
                    Pointer { place: offset, extra: space as u32, checksum: head.checksum },
                );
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
