//! The kernel's copies of a mount's files.

use std::ffi::OsString;
use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::NodeId;

/// A file that is open for writing, of which the kernel may hold more than it has sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CachedFile {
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

/// The last two methods cause requests. Call them with no lock held, and not on a thread that
/// serves requests.
pub(crate) trait KernelCache: Send + Sync {
    /// Makes the kernel ask for a file's attributes before it takes another write, and disregard
    /// those in a reply that is on its way. It never waits.
    fn expire_attributes(&self, id: NodeId);

    /// Drops the kernel's copy of a directory's entries, which no handle may be using.
    fn drop_listing(&self, id: NodeId);

    /// Puts all the bytes of a file into the page cache. This waits for locked pages, so the file
    /// must have no user yet.
    fn store(&self, id: NodeId, bytes: &[u8]);

    /// Has the kernel send all the writes and times that it holds.
    fn write_back(
        &self,
        files: Vec<CachedFile>,
        patience: Option<Duration>,
    ) -> io::Result<Collected>;

    /// Like [`Self::write_back`] for one file, whose inode lock a request holds. The writeback may fail.
    fn probe(&self, file: CachedFile) -> Option<Probed>;
}

/// The [`KernelCache`], once there is a mount. Until then nothing is cached.
#[derive(Default)]
pub(super) struct Kernel(OnceLock<Box<dyn KernelCache>>);

impl Kernel {
    pub fn connect(&self, cache: Box<dyn KernelCache>) {
        _ = self.0.set(cache);
    }

    pub fn expire_attributes(&self, id: NodeId) {
        if let Some(cache) = self.0.get() {
            cache.expire_attributes(id);
        }
    }

    pub fn drop_listing(&self, id: NodeId) {
        if let Some(cache) = self.0.get() {
            cache.drop_listing(id);
        }
    }

    pub fn store(&self, id: NodeId, bytes: &[u8]) {
        if let Some(cache) = self.0.get() {
            cache.store(id, bytes);
        }
    }

    pub fn write_back(
        &self,
        files: Vec<CachedFile>,
        patience: Option<Duration>,
    ) -> io::Result<Collected> {
        let cache = self.0.get().filter(|_| !files.is_empty());
        cache.map_or(Ok(Collected::default()), |cache| cache.write_back(files, patience))
    }

    pub fn probe(&self, file: CachedFile) -> Option<Probed> {
        self.0.get()?.probe(file)
    }
}
