//! A fake of the kernel's write cache. It takes writes until a file's attributes expire, and sends
//! them when asked.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fs::{
    CachedFile, Collected, Effect, Filesystem, KernelCache, NodeId, Probed, WriteMode,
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
}

impl FakeKernel {
    pub fn new(fs: &Arc<Filesystem>) -> Self {
        Self { fs: Arc::downgrade(fs), inodes: Arc::default(), is_out_of_reach: Arc::default() }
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

    fn write_back(&self, files: Vec<CachedFile>, _: Option<Duration>) -> io::Result<Collected> {
        let ids = files.iter().map(|file| file.id);
        if self.is_out_of_reach.load(SeqCst) {
            return Ok(Collected { unreached: ids.collect(), are_all_sent: false });
        }
        ids.for_each(|id| self.send_writes(id));
        Ok(Collected { unreached: Vec::new(), are_all_sent: true })
    }

    fn probe(&self, _: CachedFile) -> Option<Probed> {
        None
    }
}
