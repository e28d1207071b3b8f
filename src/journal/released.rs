//! The stored ranges that a commit takes out of use.

use std::ops::Range;

use rangemap::RangeSet;

use crate::format::PAGE;
use crate::storage::Storage;

/// Beyond this many ranges, those under 1 MiB are not recorded, and stay allocated until the file is cleaned.
const MAX_RANGES: usize = 1 << 17;

#[derive(Default)]
pub(super) struct Released {
    all: RangeSet<u64>,
    /// The part of `all` that held file data.
    data: RangeSet<u64>,
}

impl Released {
    pub fn add(&mut self, stored: Range<u64>, is_data: bool) {
        if !stored.is_empty()
            && (self.all.len() < MAX_RANGES || stored.end - stored.start >= 1 << 20)
        {
            if is_data && self.data.len() < MAX_RANGES {
                self.data.insert(stored.clone());
            }
            self.all.insert(stored);
        }
    }

    /// Takes `stored` out of the released ranges, because it has been written again.
    pub fn keep(&mut self, stored: Range<u64>) {
        if !stored.is_empty() && self.all.overlaps(&stored) {
            self.all.remove(stored.clone());
            self.data.remove(stored);
        }
    }

    /// The start of the released range that extends to `end`, if there is one.
    pub fn start_of_last(&self, end: u64) -> Option<u64> {
        self.all.get(&end.checked_sub(1)?).map(|last| last.start)
    }

    fn whole_pages(&self, only_data: bool) -> impl Iterator<Item = Range<u64>> {
        let (ranges, page) = (if only_data { &self.data } else { &self.all }, PAGE as u64);
        ranges
            .iter()
            .map(move |range| range.start.next_multiple_of(page)..range.end / page * page)
            .filter(|pages| !pages.is_empty())
    }

    /// Punches out the released pages. After an error the rest stay allocated.
    pub fn punch(&self, storage: &dyn Storage, only_data: bool) {
        let punched = self
            .whole_pages(only_data)
            .try_for_each(|pages| storage.free(pages.start, pages.end - pages.start));
        if let Err(error) = punched {
            log::debug!("cannot give space back: {error}");
        }
    }
}
