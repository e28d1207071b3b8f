//! Selecting the chunks of one window that a pass merges or moves.

use std::ops::Range;

use super::Layered;
use super::leaf::{Entry, Leaf};
use super::passes::Pass;
use super::step::{Part, Target};
use super::usage::{SEGMENT, shares};
use crate::error::{Error, Result};
use crate::journal::Body;

impl Layered {
    /// The ranges of pages that are to become one chunk each, in order.
    fn merges(
        &self,
        body: &Body,
        pass: &Pass,
        window: u64,
        leaf: &Leaf,
    ) -> Result<Vec<(Range<usize>, Target)>> {
        let (block, visible) = (self.map.block_pages(), leaf.visible());
        let is_picked: fn(&Entry, u16) -> bool = match *pass {
            Pass::Recode { .. } => |_, _| true,
            Pass::Cool { until, cooling }
                if window < until
                    && !self.map.root.is_raw(window)
                    && self.is_due_to_cool(body, leaf, cooling)? =>
            {
                |_, _| true
            }
            Pass::MergeAll => |entry, visible| entry.is_patch || visible < entry.pages,
            Pass::Merge(_) => Entry::is_mostly_hidden,
            Pass::MergeStale => |entry, visible| 8 * visible <= 7 * entry.pages,
            _ => return Ok(Vec::new()),
        };
        let is_large = |entry: &Entry| entry.is_cold && usize::from(entry.pages) > block;
        let chunks = leaf.entries.iter().zip(visible).filter(|(entry, _)| !entry.is_hole());
        let picked: Vec<&Entry> =
            chunks.filter(|&(entry, visible)| is_picked(entry, visible)).map(|it| it.0).collect();
        let shown = leaf.shown(0..self.map.root.window_pages() as usize);
        let mut merges: Vec<(Range<usize>, Target)> = Vec::new();
        for (first, shown) in (0..).step_by(block).zip(shown.chunks(block)) {
            let pages = first..first + block;
            let showing = || shown.iter().flatten().map(|&position| &leaf.entries[position]);
            let here = || picked.iter().copied().filter(|entry| entry.overlaps(&pages));
            let has_data = showing().any(|entry| !entry.is_hole());
            let target = match pass {
                Pass::Recode { .. } => Target::Block,
                Pass::Cool { cooling, .. } if has_data && cooling.codec.is_some() => Target::Cold,
                Pass::Cool { .. } if has_data => Target::ColdIfSmaller,
                // A cold chunk that is half overwritten is split into blocks. It frees no space until
                // all its visible pages are replaced.
                Pass::Merge(_)
                    if here().any(|it| is_large(it) && showing().any(|shows| shows == it)) =>
                {
                    Target::Block
                }
                Pass::MergeStale | Pass::MergeAll if has_data && here().any(is_large) => {
                    Target::Cold
                }
                _ if here().all(is_large) => continue,
                Pass::MergeAll => Target::Block,
                _ => Target::BlockIfSmaller,
            };
            match merges.last_mut() {
                Some((last, same)) if *same == target && target.is_cold() && last.end == first => {
                    last.end = pages.end
                }
                _ => merges.push((pages, target)),
            }
        }
        Ok(merges)
    }

    /// Reads what `pass` will merge or move in `leaf`, whose index nodes are stored at `path`. Optional
    /// merges skip damaged chunks, and record the first error in `damage`.
    pub(super) fn gather(
        &self,
        body: &Body,
        pass: &Pass,
        window: u64,
        leaf: &Leaf,
        path: &[Range<u64>],
        damage: &mut Option<String>,
    ) -> Result<Option<Part>> {
        let (map, mut part) = (&self.map, Part::new(window, leaf));
        for (pages, target) in self.merges(body, pass, window, leaf)? {
            match part.merge(map, body, pages, target) {
                Err(Error::Damaged(reason))
                    if matches!(pass, Pass::Merge(_) | Pass::MergeStale) =>
                {
                    _ = damage.get_or_insert(reason)
                }
                merged => merged?,
            }
        }
        let is_victim: Box<dyn Fn(u64) -> bool> = match *pass {
            Pass::Clean { below } => {
                let space = map.space(body)?;
                Box::new(move |segment| space.used(segment) < below && !space.is_open(segment))
            }
            Pass::CleanTail { limit: Some(limit) }
                if map.space(body)?.has_space_before(limit, 0) =>
            {
                Box::new(move |segment| segment >= limit)
            }
            Pass::Evacuate { end } => Box::new(move |segment| segment * SEGMENT < end),
            _ => Box::new(|_| false),
        };
        let is_in_the_way =
            |stored: &Range<u64>| shares(stored.clone()).any(|(segment, _)| is_victim(segment));
        for entry in leaf.entries.iter().filter(|it| !it.is_hole() && is_in_the_way(&it.stored())) {
            part.relocate(map, body, entry)?;
        }
        // Storing a leaf anew moves the nodes above it too.
        Ok((!part.is_empty() || path.iter().any(is_in_the_way)).then_some(part))
    }
}
