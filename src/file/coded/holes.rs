//! Finding holes at page granularity. The index says which blocks may have one, and only those are read.

use std::ops::Range;

use super::Coded;
use crate::error::Result;
use crate::format::PAGE;

impl Coded {
    /// The first block that may have a page of zeros, within `data`, a range of stored or dirty blocks.
    fn next_with_gap(&self, data: &Range<u64>) -> Result<Option<u64>> {
        if !self.capabilities().finds_holes_by_page {
            return Ok(None);
        }
        let blocks = data.start / self.block_size() as u64..self.blocks_for(data.end);
        let dirty = self.dirty.blocks_in(blocks.clone()).next();
        let clean = blocks.start..dirty.unwrap_or(blocks.end);
        Ok(self.layout()?.next_with_gap(self.volume.body(), clean)?.or(dirty))
    }

    /// The first offset in `block`, from `from` on, whose page is all zeros (if `of_zeros`) or
    /// holds data (if not). An unreadable block counts as all data.
    fn find_page(&self, block: u64, from: u64, of_zeros: bool) -> Option<u64> {
        let (start, mut bytes) =
            (self.block_start(block), vec![0; self.len_within(block, self.size)]);
        if self.read(start, &mut bytes).is_err() {
            return (!of_zeros).then_some(from.max(start));
        }
        let mut pages = (start..).step_by(PAGE).zip(bytes.chunks(PAGE));
        let is_wanted = |(at, page): &(u64, &[u8])| {
            at + PAGE as u64 > from && page.iter().all(|&byte| byte == 0) == of_zeros
        };
        pages.find(is_wanted).map(|(at, _)| at.max(from))
    }

    pub fn seek_data(&self, mut from: u64) -> Result<Option<u64>> {
        while from < self.size {
            let Some(data) = self.next_data(from)?.filter(|data| !data.is_empty()) else { break };
            let Some(block) = self.next_with_gap(&(data.start..data.start + 1))? else {
                return Ok(Some(data.start));
            };
            if let Some(found) = self.find_page(block, data.start, false) {
                return Ok(Some(found));
            }
            from = self.block_start(block + 1);
        }
        Ok(None)
    }

    pub fn seek_hole(&self, mut from: u64) -> Result<u64> {
        while from < self.size {
            let Some(mut data) = self.next_data(from)?.filter(|data| data.start == from) else {
                break;
            };
            while let Some(block) = self.next_with_gap(&data)?.filter(|_| !data.is_empty()) {
                if let Some(found) = self.find_page(block, data.start, true) {
                    return Ok(found);
                }
                data.start = self.block_start(block + 1).min(data.end);
            }
            from = data.end;
        }
        Ok(from)
    }
}
