//! Writes that the kernel has accepted and the file could not take yet.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::budget;

/// The held bytes of all files. Those from `write` stay few, since the kernel keeps few dirty pages
/// for one FUSE mount and new writes are refused. Nothing can refuse a store to mapped memory.
static TOTAL: AtomicU64 = AtomicU64::new(0);

/// Bytes by logical offset. No two pieces overlap.
#[derive(Default)]
pub(super) struct Held(BTreeMap<u64, Vec<u8>>);

impl Held {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.0.values().map(|data| data.len() as u64).sum()
    }

    pub fn end(&self) -> u64 {
        self.0.last_key_value().map_or(0, |(start, data)| start + data.len() as u64)
    }

    pub fn first(&self) -> Option<(u64, &[u8])> {
        self.0.first_key_value().map(|(&start, data)| (start, &data[..]))
    }

    /// The pieces that reach into `range`, in order.
    fn touching(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        let before = self.0.range(..range.start).next_back();
        let pieces = before.into_iter().chain(self.0.range(range.clone()));
        pieces
            .map(|(&start, data)| (start, &data[..]))
            .filter(move |(start, data)| start + data.len() as u64 > range.start)
    }

    /// The first offset from `offset` on that is held.
    pub fn first_from(&self, offset: u64) -> Option<u64> {
        self.touching(offset..u64::MAX).next().map(|(start, _)| start.max(offset))
    }

    /// Holds a write. False if that would exceed the memory budget.
    pub fn insert(&mut self, offset: u64, data: &[u8]) -> bool {
        let fits = TOTAL.load(Relaxed) + data.len() as u64 <= budget::held_writes();
        if fits {
            self.remove(offset..offset + data.len() as u64);
            self.add(offset, data);
        }
        fits
    }

    fn add(&mut self, offset: u64, data: &[u8]) {
        if !data.is_empty() {
            TOTAL.fetch_add(data.len() as u64, Relaxed);
            self.0.insert(offset, data.to_vec());
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        for start in self.touching(range.clone()).map(|(start, _)| start).collect::<Vec<_>>() {
            let data = self.0.remove(&start).unwrap_or_default();
            TOTAL.fetch_sub(data.len() as u64, Relaxed);
            let within = |offset: u64| offset.saturating_sub(start).min(data.len() as u64) as usize;
            self.add(start, &data[..within(range.start)]);
            self.add(range.end, &data[within(range.end)..]);
        }
    }

    pub fn clear(&mut self) {
        self.remove(0..u64::MAX);
    }

    /// Finishes a read at `offset` that has got `stored` bytes from the file, and returns its count.
    pub fn complete(&self, offset: u64, buf: &mut [u8], stored: usize) -> usize {
        let len = (self.end().saturating_sub(offset).min(buf.len() as u64) as usize).max(stored);
        buf[stored..len].fill(0);
        self.apply(offset, &mut buf[..len]);
        len
    }

    /// Takes out the first piece.
    pub fn pop(&mut self) -> Option<(u64, Vec<u8>)> {
        self.0.pop_first().inspect(|(_, data)| _ = TOTAL.fetch_sub(data.len() as u64, Relaxed))
    }

    /// Lays what is held over `buf`, which has the file from `offset` on.
    fn apply(&self, offset: u64, buf: &mut [u8]) {
        let end = offset + buf.len() as u64;
        for (start, data) in self.touching(offset..end) {
            let (from, to) = (start.max(offset), end.min(start + data.len() as u64));
            buf[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&data[(from - start) as usize..(to - start) as usize]);
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::Held;

    #[test]
    fn any_writes_and_removals_read_back_like_an_array() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut held, mut model) = (Held::default(), [0; 300]);
        for round in 1..2000 {
            let start = rng.usize(..250);
            let range = start..start + rng.usize(..50);
            let byte = if round % 3 == 0 { 0 } else { rng.u8(1..) };
            model[range.clone()].fill(byte);
            match byte {
                0 => held.remove(range.start as u64..range.end as u64),
                _ => assert!(held.insert(start as u64, &model[range])),
            }
            let (from, mut read) = (rng.usize(..200), [0; 100]);
            held.apply(from as u64, &mut read);
            assert_eq!(read, model[from..from + 100]);
            let first = (from..300).find(|&at| model[at] != 0).map(|at| at as u64);
            assert_eq!(held.first_from(from as u64), first);
            assert_eq!(
                held.end() as usize,
                model.iter().rposition(|&b| b != 0).map_or(0, |at| at + 1)
            );
        }
    }
}
