//! 31-bit offsets for ext4 directories, whose own offsets are 63-bit hashes.
//!
//! ext4 gives a 32-bit program only the upper half of the hash, and FUSE does not say which programs
//! are 32-bit. So all get that half. If it is not above the previous offset, the entry gets the next
//! number, and its real offset is kept here.

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::fs::NodeId;

/// A directory of a million entries has about 250 collisions.
const REMEMBERED: usize = 1 << 14;
const END: u64 = i32::MAX as u64;

pub(super) struct ShortOffsets(Mutex<LruCache<(NodeId, u64), u64>>);

impl ShortOffsets {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }

    /// Shortens the `offsets` of directory `dir` that follow the short offset `previous`.
    pub fn shorten<'a>(
        &self,
        dir: NodeId,
        mut previous: u64,
        offsets: impl Iterator<Item = &'a mut u64>,
    ) {
        let mut collisions = self.0.lock();
        for offset in offsets {
            let short = (*offset >> 32).max(previous + 1).min(END);
            if short != *offset >> 32 {
                collisions.insert((dir, short), *offset);
            } else if !collisions.is_empty() {
                collisions.remove(&(dir, short));
            }
            (*offset, previous) = (short, short);
        }
    }

    /// An ext4 offset that resumes the listing at the same entry as `short`.
    pub fn widen(&self, dir: NodeId, short: u64) -> u64 {
        self.0.lock().get(&(dir, short)).copied().unwrap_or(short.min(END) << 32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_short_offset_leads_back_to_its_entry_however_the_hashes_collide() {
        let hashes = [
            5,
            1 << 32,
            7 << 32 | 1,
            7 << 32 | 2,
            7 << 32 | 3,
            8 << 32 | 9,
            20 << 32 | 4,
            i64::MAX as u64,
        ];
        let (offsets, mut short) = (ShortOffsets::new(), hashes);
        offsets.shorten(1, 0, short.iter_mut());
        assert!(short.is_sorted_by(|one, next| one < next) && short[7] == END);
        for (entry, short) in short.into_iter().enumerate() {
            let wide = offsets.widen(1, short);
            assert_eq!(hashes.iter().position(|&hash| hash >= wide), Some(entry));
        }
    }
}
