//! Reaching the kernel's cache of the mount, other than by a reply.

use std::io;
use std::time::Duration;

use fuser::{INodeNo, Notifier};

use super::helper::{HelperTask, MountAddress};
use crate::fs::{CachedFile, Collected, KernelCache, NodeId, Probed};

/// A probe by name can deadlock with a rename that waits for the probed file. This timeout ends that.
const PROBE_PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Kernel {
    pub notifier: Notifier,
    pub mount: MountAddress,
}

impl KernelCache for Kernel {
    fn expire_attributes(&self, id: NodeId) {
        // A negative offset leaves the pages alone; dropping them would make the kernel wait. An error means
        // that the kernel has nothing cached, or that the mount is gone.
        _ = self.notifier.inval_inode(INodeNo(id), -1, 0);
    }

    fn drop_listing(&self, id: NodeId) {
        _ = self.notifier.inval_inode(INodeNo(id), 0, 0);
    }

    fn store(&self, id: NodeId, bytes: &[u8]) {
        // If this fails, the kernel asks for the bytes with a read request.
        _ = self.notifier.store(INodeNo(id), 0, bytes);
    }

    fn write_back(
        &self,
        files: Vec<CachedFile>,
        patience: Option<Duration>,
    ) -> io::Result<Collected> {
        HelperTask::WriteBack(files).send(&self.mount, patience).map_err(|error| {
            io::Error::other(format!("cannot collect the writes in the kernel's cache: {error}"))
        })
    }

    fn probe(&self, file: CachedFile) -> Option<Probed> {
        let probed = HelperTask::Probe(file).send(&self.mount, Some(PROBE_PATIENCE));
        probed
            .inspect_err(|error| log::warn!("cannot look for holes in an open file: {error}"))
            .ok()?
    }
}
