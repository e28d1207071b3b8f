//! A cache of decoded chunks that are larger than a block, for reads of their other blocks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::budget;
use crate::error::Result;

/// Which open file, the chunk's first page, and its checksum.
type Key = (u64, u64, u32);
type Slot = Arc<Mutex<Option<Bytes>>>;

/// One cache for all files, so that memory use does not grow with the number of open files.
static KEPT: LazyLock<Mutex<LruCache<Key, Slot>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(budget::decoded_chunks())));

/// The handle of one open file, or of one pack, on the shared cache.
pub(crate) struct Decoded(u64);

impl Decoded {
    pub fn new() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self(COUNT.fetch_add(1, Relaxed))
    }

    /// A handle for chunks that never change, identified by a `random` number that is unique to their owner.
    pub fn of(random: u64) -> Self {
        Self(random)
    }

    pub fn has(&self, page: u64, checksum: u32) -> bool {
        KEPT.lock().contains_key(&(self.0, page, checksum))
    }

    /// Returns the cached chunk, or decodes it. Of concurrent callers, only the first decodes.
    pub fn get_or(
        &self,
        page: u64,
        checksum: u32,
        decode: impl FnOnce() -> Result<Bytes>,
    ) -> Result<Bytes> {
        let (key, mut kept) = ((self.0, page, checksum), KEPT.lock());
        let slot = kept.get(&key).cloned().unwrap_or_default();
        kept.insert(key, slot.clone());
        drop(kept);
        let mut slot = slot.lock();
        let plain = slot.clone().map_or_else(decode, Ok)?;
        Ok(slot.insert(plain).clone())
    }
}
