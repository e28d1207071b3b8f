//! The memory that open files share.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::error::Result;

/// A budget of memory for any number of files: half for decompressed blocks, and half for writes
/// that are not compressed yet. Clones share it.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

struct Shared {
    budget: usize,
    clean: Mutex<Clean>,
    dirty: AtomicUsize,
    /// The most unwritten bytes. It is the budget, unless a mount could not be sure to store that many.
    most_dirty: AtomicUsize,
}

/// Part of the cache key of a file's blocks. A file takes a new epoch to invalidate them all at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Epoch(u64);

impl Epoch {
    pub fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

pub(super) type Key = (Epoch, u64);

/// Readers that want a block at the same time wait here for the one that decodes it.
type Slot = Arc<OnceLock<Option<Bytes>>>;

struct Clean {
    slots: LruCache<Key, (Slot, usize)>,
    bytes: usize,
}

impl Cache {
    /// The default budget.
    pub const DEFAULT_BYTES: usize = crate::budget::DEFAULT_CACHE;

    /// With a budget of zero, every write is committed at once and every read decodes.
    pub fn new(budget: usize) -> Self {
        let clean = Mutex::new(Clean { slots: LruCache::new_unbounded(), bytes: 0 });
        Self(Arc::new(Shared { budget, clean, dirty: 0.into(), most_dirty: budget.into() }))
    }

    pub(crate) fn budget(&self) -> usize {
        self.0.budget
    }

    pub(crate) fn writes_through(&self) -> bool {
        self.budget() == 0
    }

    pub(super) fn can_hold(&self, bytes: usize) -> bool {
        bytes <= self.budget() / 2
    }

    /// Keeps the unwritten data of all files to about `bytes`, or to the budget if that is less.
    pub(crate) fn limit_dirty(&self, bytes: u64) {
        self.0.most_dirty.store(bytes.min(self.budget() as u64) as usize, Relaxed);
    }

    /// Whether the files together hold more unwritten data than they should.
    pub(crate) fn under_pressure(&self) -> bool {
        self.0.dirty.load(Relaxed) > (self.budget() / 2).min(self.0.most_dirty.load(Relaxed))
    }

    /// Whether a file with `dirty` unwritten bytes has to write some before it takes more.
    pub(super) fn must_drain(&self, dirty: usize, block_size: usize) -> bool {
        let overdrawn = self.0.dirty.load(Relaxed) > self.0.most_dirty.load(Relaxed) && dirty > 0;
        overdrawn
            || (dirty >= 2 * block_size && (dirty >= self.budget() / 4 || self.under_pressure()))
    }

    pub(super) fn account_dirty(&self, before: usize, after: usize) {
        self.0.dirty.fetch_add(after.wrapping_sub(before), Relaxed);
    }

    fn slot(&self, key: Key) -> Option<Slot> {
        self.0.clean.lock().slots.get(&key).map(|(slot, _)| slot.clone())
    }

    /// Whether the block is cached or being loaded.
    pub(super) fn contains(&self, key: Key) -> bool {
        self.slot(key).is_some()
    }

    pub(super) fn peek(&self, key: Key) -> Option<Bytes> {
        self.slot(key)?.get()?.clone()
    }

    /// The block, from the cache or else from `load`. It counts for `weight` bytes.
    pub(super) fn get_or_load(
        &self,
        key: Key,
        weight: usize,
        load: impl Fn() -> Result<Bytes>,
    ) -> Result<Bytes> {
        if !self.can_hold(weight) {
            return load();
        }
        let slot = {
            let clean = &mut *self.0.clean.lock();
            if let Some((slot, _)) = clean.slots.get(&key) {
                slot.clone()
            } else {
                clean.bytes += weight;
                while !self.can_hold(clean.bytes)
                    && let Some((_, (_, freed))) = clean.slots.remove_lru()
                {
                    clean.bytes -= freed;
                }
                let slot = Slot::default();
                clean.slots.insert(key, (slot.clone(), weight));
                slot
            }
        };
        match slot.get_or_init(|| load().ok()) {
            Some(bytes) => Ok(bytes.clone()),
            None => {
                self.forget(key);
                load()
            }
        }
    }

    pub(super) fn forget(&self, key: Key) {
        let clean = &mut *self.0.clean.lock();
        clean.bytes -= clean.slots.remove(&key).map_or(0, |(_, weight)| weight);
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self::new(Self::DEFAULT_BYTES)
    }
}
