//! The chunks of one window of the file, oldest first. A later one hides the pages that it covers.

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use crate::codec::CodecId;
use crate::error::{Error, Result};
use crate::format::stored_codec;

const PAGES_BITS: u32 = 11;
const PATCH_BIT: u16 = 1 << PAGES_BITS;
const CODEC_SHIFT: u32 = PAGES_BITS + 1;
const COLD_BIT: u16 = 1 << 15;
/// Stored in the same field as the entry's first page.
const GAP_BIT: u16 = 1 << 15;

/// One chunk, or a hole if `place` is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::layout) struct Entry {
    /// The first page, counted from the start of the window.
    pub first: u16,
    pub pages: u16,
    /// The chunk covers only part of a block.
    pub is_patch: bool,
    /// Cooling wrote this chunk, or tried and could not make it enough smaller.
    pub is_cold: bool,
    /// Some of its pages are all zeros.
    pub has_gap: bool,
    pub codec: u8,
    pub place: u64,
    /// The length of the frame.
    pub len: u32,
    /// The checksum of the frame's head.
    pub checksum: u32,
}

impl Entry {
    pub const LEN: usize = 17;

    /// True if half or more of the chunk is overwritten, given that `visible` of its pages are not.
    pub fn is_mostly_hidden(&self, visible: u16) -> bool {
        2 * visible <= self.pages
    }

    pub fn is_hole(&self) -> bool {
        self.place == 0
    }

    pub fn span(&self) -> Range<usize> {
        self.first.into()..usize::from(self.first) + usize::from(self.pages)
    }

    pub fn overlaps(&self, pages: &Range<usize>) -> bool {
        self.span().start < pages.end && pages.start < self.span().end
    }

    pub fn stored(&self) -> Range<u64> {
        self.place..self.place + u64::from(self.len)
    }

    pub fn codec(&self) -> Result<CodecId> {
        stored_codec(self.codec)
    }

    /// Whether it is the same chunk as `other`, which may have moved.
    pub fn is_same(&self, other: &Self) -> bool {
        (self.span(), self.checksum, self.len) == (other.span(), other.checksum, other.len)
    }
}

/// What the entries of a leaf, or of a whole file, add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    /// The stale bytes: each chunk's stored length times the fraction of its pages that are overwritten.
    pub hidden: u64,
    pub chunks: u32,
    pub patches: u32,
}

impl Tally {
    /// The total after a part of it has changed from `old` to `new`.
    pub fn changed(self, old: Self, new: Self) -> Self {
        Self {
            hidden: (self.hidden + new.hidden).saturating_sub(old.hidden),
            chunks: self.chunks.wrapping_add(new.chunks).wrapping_sub(old.chunks),
            patches: self.patches.wrapping_add(new.patches).wrapping_sub(old.patches),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Leaf {
    pub entries: Vec<Entry>,
}

impl Leaf {
    /// `window` is the number of pages in a window.
    pub fn decode(bytes: &[u8], window: usize) -> Result<Self> {
        let entry = |bytes: &[u8]| {
            let kind = LE::read_u16(&bytes[2..]);
            Entry {
                first: LE::read_u16(bytes) & !GAP_BIT,
                has_gap: LE::read_u16(bytes) & GAP_BIT != 0,
                pages: kind & (PATCH_BIT - 1),
                is_patch: kind & PATCH_BIT != 0,
                is_cold: kind & COLD_BIT != 0,
                codec: ((kind & !COLD_BIT) >> CODEC_SHIFT) as u8,
                place: LE::read_u48(&bytes[4..]),
                len: LE::read_u24(&bytes[10..]),
                checksum: LE::read_u32(&bytes[13..]),
            }
        };
        let entries: Vec<Entry> = bytes.chunks_exact(Entry::LEN).map(entry).collect();
        let fits = |entry: &Entry| entry.pages > 0 && entry.span().end <= window;
        if (1..=window).contains(&entries.len()) && entries.iter().all(fits) {
            Ok(Self { entries })
        } else {
            Err(Error::damaged("a leaf of the index is impossible"))
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.entries.len() * Entry::LEN];
        for (entry, bytes) in self.entries.iter().zip(bytes.chunks_exact_mut(Entry::LEN)) {
            let patch = if entry.is_patch { PATCH_BIT } else { 0 };
            let cold = if entry.is_cold { COLD_BIT } else { 0 };
            LE::write_u16(bytes, entry.first | if entry.has_gap { GAP_BIT } else { 0 });
            LE::write_u16(
                &mut bytes[2..],
                entry.pages | patch | cold | u16::from(entry.codec) << CODEC_SHIFT,
            );
            LE::write_u48(&mut bytes[4..], entry.place);
            LE::write_u24(&mut bytes[10..], entry.len);
            LE::write_u32(&mut bytes[13..], entry.checksum);
        }
        bytes
    }

    /// For each of `pages`, the position of the newest entry that covers it.
    pub fn shown(&self, pages: Range<usize>) -> Vec<Option<usize>> {
        let mut shown = vec![None; pages.len()];
        for (position, entry) in
            self.entries.iter().enumerate().filter(|(_, entry)| entry.overlaps(&pages))
        {
            let span = entry.span();
            shown[span.start.max(pages.start) - pages.start..span.end.min(pages.end) - pages.start]
                .fill(Some(position));
        }
        shown
    }

    /// For each entry, how many of its pages no later entry covers.
    pub fn visible(&self) -> Vec<u16> {
        let end = self.entries.iter().map(|entry| entry.span().end).max().unwrap_or(0);
        let mut visible = vec![0; self.entries.len()];
        self.shown(0..end).into_iter().flatten().for_each(|position| visible[position] += 1);
        visible
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for (entry, visible) in
            self.entries.iter().zip(self.visible()).filter(|(entry, _)| !entry.is_hole())
        {
            tally.hidden +=
                u64::from(entry.len) * u64::from(entry.pages - visible) / u64::from(entry.pages);
            tally.chunks += 1;
            tally.patches += u32::from(entry.is_patch);
        }
        tally
    }

    /// Drops the entries that do not affect what is read, and returns the chunks among them. Set
    /// `keep_holes` if plain bytes lie under the leaf, which its holes must go on hiding.
    pub fn prune(&mut self, keep_holes: bool) -> Vec<Entry> {
        let visible = self.visible();
        let (mut kept, mut dead) = (Vec::<Entry>::with_capacity(visible.len()), Vec::new());
        for (entry, visible) in self.entries.iter().zip(visible) {
            let hides_data =
                || kept.iter().any(|under| !under.is_hole() && under.overlaps(&entry.span()));
            if visible > 0 && (!entry.is_hole() || keep_holes || hides_data()) {
                kept.push(*entry);
            } else if !entry.is_hole() {
                dead.push(*entry);
            }
        }
        self.entries = kept;
        dead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(first: u16, pages: u16, place: u64) -> Entry {
        Entry { first, pages, place, len: if place == 0 { 0 } else { 1600 }, ..Entry::default() }
    }

    #[test]
    fn a_chunk_dies_with_its_last_page_and_takes_the_holes_over_it_along() {
        let mut leaf = Leaf { entries: vec![entry(0, 16, 100), entry(0, 4, 200), entry(4, 8, 0)] };
        assert_eq!(leaf.prune(false), []);
        assert_eq!(leaf.tally(), Tally { hidden: 1200, chunks: 2, patches: 0 });
        leaf.entries.push(entry(12, 4, 300));
        assert_eq!(leaf.prune(false), [entry(0, 16, 100)]);
        assert_eq!(
            Leaf::decode(&leaf.encode(), 256).unwrap().entries,
            [entry(0, 4, 200), entry(12, 4, 300)]
        );
    }
}
