//! The kernel's copies of a mount's files.

use std::ffi::OsString;
use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Hearing, NodeId};

/// A file that is open for writing, of which the kernel may hold more than it has sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CachedFile {
    /// Its times have come and wait for their reply, and so would any `close` of it.
    pub is_blocked: bool,
    pub id: NodeId,
    pub number: u64,
    /// Below the mount point.
    pub path: Option<OsString>,
    /// A process that has it open.
    pub pid: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Probed {
    /// The size that the kernel shows.
    pub size: u64,
    /// Whether all of the kernel's writes have arrived.
    pub written_back: bool,
}

/// What has come of asking the kernel for its writes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Collected {
    /// The files whose writes could not be waited for.
    pub unreached: Vec<NodeId>,
    /// Whether the kernel has at least begun to send the writes of those files too.
    pub are_all_sent: bool,
}

/// How long to wait for the kernel's writes.
#[derive(Clone, Copy)]
pub(crate) enum Patience<'a> {
    /// Until all have come, or for at most this long.
    Full(Option<Duration>),
    /// For a caller that the kernel is waiting for, perhaps with a lock that the collection needs. It waits
    /// only while this count of requests keeps rising.
    WhileRising {
        count: &'a dyn Fn() -> u64,
        /// The kernel's flusher thread is among those who wait, so a `syncfs` would too.
        stops_flusher: bool,
    },
}

/// [`Self::write_back`] and the methods after it cause requests. Call them with no lock held, and not
/// on a thread that serves requests.
pub(crate) trait KernelCache: Send + Sync {
    /// Makes the kernel ask for a file's attributes before it takes another write, and disregard
    /// those in a reply that is on its way. It never waits.
    fn expire_attributes(&self, id: NodeId);

    /// Drops the kernel's copy of a directory's entries.
    fn drop_listing(&self, id: NodeId);

    /// Puts all the bytes of a file into the page cache. This waits for locked pages, so the file
    /// must have no user yet.
    fn store(&self, id: NodeId, bytes: &[u8]);

    /// The most bytes of writes that the kernel holds, after an attempt to make that `wanted`.
    fn limit_dirty(&self, wanted: Option<u64>) -> u64;

    /// Has the kernel send all the writes and times that it holds.
    fn write_back(&self, files: Vec<CachedFile>, patience: Patience) -> io::Result<Collected>;

    /// Like [`Self::write_back`] for one file, whose inode lock a request holds. The writeback may fail.
    fn probe(&self, file: CachedFile) -> Option<Probed>;

    /// Makes the kernel's next sync of the mount wait for the daemon, if that can be done.
    fn arm(&self) -> Hearing;

    /// Makes the `syncfs` that is under way fail, or else the next one.
    fn fail_sync(&self);

    /// Ends what [`Self::arm`] has set up.
    fn disarm(&self);

    /// Ends the helper processes that wait for work.
    fn rest(&self);
}

/// The limit on the kernel's dirty pages is read anew after this long.
const LIMIT_LASTS: Duration = Duration::from_secs(10);

/// The [`KernelCache`], once there is a mount. Until then nothing is cached.
#[derive(Default)]
pub(super) struct Kernel {
    cache: OnceLock<Box<dyn KernelCache>>,
    dirty_limit: Mutex<Option<(Instant, u64)>>,
}

impl Kernel {
    pub fn connect(&self, cache: Box<dyn KernelCache>) {
        _ = self.cache.set(cache);
    }

    pub fn connected(&self) -> Option<&dyn KernelCache> {
        self.cache.get().map(|cache| &**cache)
    }

    pub fn dirty_limit(&self, now: Instant, wanted: impl FnOnce() -> Option<u64>) -> u64 {
        let Some(cache) = self.cache.get() else { return 0 };
        let mut known = self.dirty_limit.lock();
        known.take_if(|(since, _)| now >= *since + LIMIT_LASTS);
        known.get_or_insert_with(|| (now, cache.limit_dirty(wanted()))).1
    }

    pub fn expire_attributes(&self, id: NodeId) {
        if let Some(cache) = self.cache.get() {
            cache.expire_attributes(id);
        }
    }

    pub fn drop_listing(&self, id: NodeId) {
        if let Some(cache) = self.cache.get() {
            cache.drop_listing(id);
        }
    }

    pub fn store(&self, id: NodeId, bytes: &[u8]) {
        if let Some(cache) = self.cache.get() {
            cache.store(id, bytes);
        }
    }

    pub fn write_back(&self, files: Vec<CachedFile>, patience: Patience) -> io::Result<Collected> {
        let cache = self.cache.get().filter(|_| !files.is_empty());
        cache.map_or(Ok(Collected::default()), |cache| cache.write_back(files, patience))
    }

    pub fn probe(&self, file: CachedFile) -> Option<Probed> {
        self.cache.get()?.probe(file)
    }
}
