//! A fake of the kernel's write cache. It takes writes until a file's attributes expire, and sends
//! them when asked.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use crate::fs::{
    CachedFile, Collected, Effect, Filesystem, Hearing, KernelCache, NodeId, Patience, Probed,
    WriteMode,
};

#[derive(Default)]
pub struct CachedInode {
    pub dirty: Vec<(u64, Vec<u8>)>,
    pub attributes_last_until: Option<Instant>,
}

#[derive(Clone)]
pub struct FakeKernel {
    fs: Weak<Filesystem>,
    pub inodes: Arc<Mutex<HashMap<NodeId, CachedInode>>>,
    /// No path leads to the mount, as after a lazy unmount.
    pub is_out_of_reach: Arc<AtomicBool>,
    pub is_armed: Arc<AtomicBool>,
    pub has_failed_sync: Arc<AtomicBool>,
    /// The files whose `close` it has waited for.
    pub closed: Arc<Mutex<Vec<NodeId>>>,
}

impl FakeKernel {
    pub fn new(fs: &Arc<Filesystem>) -> Self {
        let (inodes, is_out_of_reach, is_armed, has_failed_sync, closed) = Default::default();
        Self { fs: Arc::downgrade(fs), inodes, is_out_of_reach, is_armed, has_failed_sync, closed }
    }

    pub fn send_writes(&self, id: NodeId) {
        let dirty = std::mem::take(&mut self.inodes.lock().entry(id).or_default().dirty);
        for (offset, data) in dirty {
            let write = |fs: &Filesystem| fs.data.write(id, offset, &data, WriteMode::Deferred);
            self.fs.upgrade().unwrap().attempt(Effect::Writes, write).unwrap();
        }
    }
}

impl KernelCache for FakeKernel {
    fn expire_attributes(&self, id: NodeId) {
        self.inodes.lock().entry(id).or_default().attributes_last_until = None;
    }

    fn drop_listing(&self, _: NodeId) {}

    fn store(&self, _: NodeId, _: &[u8]) {}

    fn write_back(&self, files: Vec<CachedFile>, _: Patience) -> io::Result<Collected> {
        let ids = files.iter().map(|file| file.id);
        if self.is_out_of_reach.load(SeqCst) {
            return Ok(Collected { unreached: ids.collect(), are_all_sent: false });
        }
        ids.for_each(|id| self.send_writes(id));
        self.closed.lock().extend(files.iter().filter(|it| !it.is_blocked).map(|it| it.id));
        Ok(Collected { unreached: Vec::new(), are_all_sent: true })
    }

    fn limit_dirty(&self, _: Option<u64>) -> u64 {
        8 << 20
    }

    fn arm(&self) -> Hearing {
        self.is_armed.store(true, SeqCst);
        Hearing::Armed
    }

    fn fail_sync(&self) {
        self.has_failed_sync.store(true, SeqCst);
    }

    fn disarm(&self) {
        self.is_armed.store(false, SeqCst);
    }

    fn rest(&self) {}

    fn probe(&self, _: CachedFile) -> Option<Probed> {
        None
    }
}
