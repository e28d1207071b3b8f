//! A map from ranges of the body to where their bytes are for now: in memory, at another offset, or
//! nowhere if they are zeros.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

#[derive(Clone, Debug)]
pub(super) enum Source {
    Memory(Bytes),
    /// At this offset of the storage.
    Stored(u64),
    Zero,
}

#[derive(Clone, Debug)]
pub(super) struct Piece {
    pub len: u64,
    pub source: Source,
}

impl Piece {
    pub fn stored(offset: u64, len: u64) -> Self {
        Self { len, source: Source::Stored(offset) }
    }

    pub fn slice(&self, part: Range<u64>) -> Self {
        let source = match &self.source {
            Source::Memory(bytes) => {
                Source::Memory(bytes.slice(part.start as usize..part.end as usize))
            }
            Source::Stored(offset) => Source::Stored(offset + part.start),
            Source::Zero => Source::Zero,
        };
        Self { len: part.end - part.start, source }
    }

    fn continues_in(&self, next: &Self) -> bool {
        match (&self.source, &next.source) {
            (Source::Stored(a), Source::Stored(b)) => a + self.len == *b,
            (Source::Zero, Source::Zero) => true,
            _ => false,
        }
    }
}

/// Disjoint pieces by target offset. A range with no piece is at its own offset in the storage.
#[derive(Debug, Default)]
pub(super) struct Overlay(BTreeMap<u64, Piece>);

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, &Piece)> {
        self.0.iter().map(|(&target, piece)| (target, piece))
    }

    /// Makes `at` a boundary between pieces.
    fn split(&mut self, at: u64) {
        if let Some((&start, piece)) = self.0.range_mut(..at).next_back()
            && start + piece.len > at
        {
            let rest = piece.slice(at - start..piece.len);
            *piece = piece.slice(0..at - start);
            self.0.insert(at, rest);
        }
    }

    /// Removes and returns everything from `at` on.
    pub fn take_from(&mut self, at: u64) -> BTreeMap<u64, Piece> {
        self.split(at);
        self.0.split_off(&at)
    }

    pub fn insert(&mut self, target: u64, piece: Piece) {
        if piece.len == 0 {
            return;
        }
        let end = target + piece.len;
        self.split(target);
        self.split(end);
        while let Some((&covered, _)) = self.0.range(target..end).next() {
            self.0.remove(&covered);
        }
        if matches!(piece.source, Source::Stored(offset) if offset == target) {
            return;
        }
        match self.0.range_mut(..target).next_back() {
            Some((start, before))
                if start + before.len == target && before.continues_in(&piece) =>
            {
                before.len += piece.len;
            }
            _ => drop(self.0.insert(target, piece)),
        }
    }

    /// The pieces that make up `range`, in order and with no gaps.
    pub fn resolve(&self, range: Range<u64>) -> Vec<Piece> {
        let first =
            self.0.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        let mut pieces = Vec::new();
        let mut at = range.start;
        for (&start, piece) in self.0.range(first..range.end) {
            let end = (start + piece.len).min(range.end);
            if start > at {
                pieces.push(Piece::stored(at, start - at));
                at = start;
            }
            if end > at {
                pieces.push(piece.slice(at - start..end - start));
                at = end;
            }
        }
        if at < range.end {
            pieces.push(Piece::stored(at, range.end - at));
        }
        pieces
    }
}
