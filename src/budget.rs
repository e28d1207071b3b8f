//! The one budget of memory and threads. Every cache, buffer and pool takes its size from here.
//!
//! Memory is shared out from the size of the cache, which `--cache` sets and the cgroup's limit caps.

use std::hash::Hash;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashlink::LruCache;

use crate::sys;

pub(crate) const DEFAULT_CACHE: usize = 64 << 20;
const MIB: usize = 1 << 20;
/// The memory that a compressing thread may take, with its compressor and its buffers.
const PER_WORKER: usize = 16 * MIB;
/// The address space of one request thread, and (below) of the rest of the process.
const PER_REQUEST_THREAD: u64 = 20 << 20;
const BASE_ADDRESS_SPACE: u64 = 256 << 20;

static MEMORY: LazyLock<usize> =
    LazyLock::new(|| sys::memory_limit().min(sys::address_space_limit() / 4) as usize);
static TASKS: LazyLock<usize> =
    LazyLock::new(|| usize::try_from(sys::free_tasks()).unwrap_or(usize::MAX));
static CACHE: LazyLock<AtomicUsize> = LazyLock::new(|| DEFAULT_CACHE.min(*MEMORY / 8).into());
/// The bytes in all [`BoundedCache`]s.
static INDEXES: AtomicUsize = AtomicUsize::new(0);

/// Sets and returns the size of the block cache: `asked`, capped by the memory limit, or else the default.
pub(crate) fn set_cache(asked: Option<u64>) -> usize {
    let granted = asked.map_or(cache(), |asked| asked.min(*MEMORY as u64 / 4) as usize);
    if granted > 0 {
        CACHE.store(granted, Relaxed);
    }
    granted
}

fn cache() -> usize {
    CACHE.load(Relaxed)
}

/// About how many logical bytes one transaction codes, or keeps in memory, at a time.
pub(crate) fn batch() -> usize {
    (cache() / 8).clamp(MIB, 8 * MIB)
}

/// How many chunks of a megabyte are kept decoded.
pub(crate) fn decoded_chunks() -> usize {
    (cache() / 4 / MIB).clamp(2, 64)
}

/// The most bytes to hold of writes that the kernel has accepted and no file can take yet.
pub(crate) fn held_writes() -> u64 {
    (*MEMORY / 8).max((*MEMORY / 4).min(256 * MIB)) as u64
}

/// The number of threads in a CPU-bound pool.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    (*CORES).min(*TASKS / 16).min(*MEMORY / PER_WORKER).max(1)
}

/// The number of request threads: more than there are cores, since a thread blocks while it waits
/// for the disk. `None` if the address space is too small for the minimum number.
pub(crate) fn request_threads() -> Option<usize> {
    const LEAST: usize = 4;
    let fitting =
        sys::address_space_limit().saturating_sub(BASE_ADDRESS_SPACE) / PER_REQUEST_THREAD;
    let wanted = (2 * cores()).clamp(12, 32).min(*TASKS / 6).max(LEAST);
    Some(fitting.min(wanted as u64) as usize).filter(|&threads| threads >= LEAST)
}

/// How many files are worked on side by side, of the `wanted`, so that they share their syncs.
pub(crate) fn side_by_side(wanted: usize) -> usize {
    wanted.min(*TASKS / 8).min(*MEMORY / PER_WORKER).max(1)
}

/// The threads that the scheduler may have beyond one for each lane.
pub(crate) fn extra_workers() -> usize {
    (*TASKS / 4).min(*MEMORY / PER_WORKER + 4)
}

/// One file's cache of index nodes or pool blocks. All of them together keep to a quarter of the
/// block cache's size, apart from the few entries that each needs to work at all.
pub(crate) struct BoundedCache<K: Hash + Eq, V> {
    entries: LruCache<K, V>,
    entry_bytes: usize,
}

impl<K: Hash + Eq, V> BoundedCache<K, V> {
    pub fn new(capacity: usize, entry_bytes: usize) -> Self {
        Self { entries: LruCache::new(capacity), entry_bytes }
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key)
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.edit(|entries| _ = entries.insert(key, value));
        let needed = ((16 << 10) / self.entry_bytes).max(1);
        while self.entries.len() > needed && INDEXES.load(Relaxed) > cache() / 4 {
            self.edit(|entries| _ = entries.remove_lru());
        }
    }

    pub fn remove(&mut self, key: &K) {
        self.edit(|entries| _ = entries.remove(key));
    }

    pub fn clear(&mut self) {
        self.edit(LruCache::clear);
    }

    fn edit(&mut self, edit: impl FnOnce(&mut LruCache<K, V>)) {
        let before = self.entries.len();
        edit(&mut self.entries);
        INDEXES.fetch_add(
            self.entries.len().wrapping_sub(before).wrapping_mul(self.entry_bytes),
            Relaxed,
        );
    }
}

impl<K: Hash + Eq, V> Drop for BoundedCache<K, V> {
    fn drop(&mut self) {
        self.clear();
    }
}
