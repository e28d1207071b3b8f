//! Passing a mount from one daemon to the next: as planned, or after a crash.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLockWriteGuard;

use super::background::syncing::Covering;
use super::state::{HandleRecord, Record};
use super::{Filesystem, Handle, Inherited, Keeper, Lane, NodeId};
use crate::error::{Error, Result};
use crate::sys::Caller;

/// Until this is dropped, the filesystem does no work of its own, and starts no job.
pub(crate) struct Idle<'a> {
    fs: &'a Filesystem,
    _no_jobs: RwLockWriteGuard<'a, ()>,
}

impl Drop for Idle<'_> {
    fn drop(&mut self) {
        let shared = &self.fs.shared;
        shared.inodes.state.note(Record::Drained(false));
        // The sizes in the last state would be outdated by the next write.
        shared.inodes.write_whole_state();
        shared.scheduler.resume();
    }
}

impl Idle<'_> {
    /// Whether no request that has been read waits for its reply.
    pub fn is_drained(&self) -> bool {
        Arc::strong_count(&self.fs.unanswered) == 1
    }

    /// Saves all writes, and leaves the state for a successor, for as long as the result lives. No request
    /// must be served from now on.
    pub fn hand_over(&self) -> Result<impl Sized> {
        let Filesystem { shared, janitor, .. } = self.fs;
        self.fs.check_can_hand_over()?;
        janitor.syncer.save(Covering::All)?;
        shared.inodes.state.note(Record::Drained(true));
        let pins = shared.inodes.write_last_state();
        self.fs.check_can_hand_over().map(|()| pins)
    }
}

impl Filesystem {
    /// From now on a successor gets from `keeper` what it needs, beside the state.
    pub fn set_keeper(&self, keeper: Arc<dyn Keeper>) {
        self.shared.inodes.state.set_keeper(keeper);
    }

    /// Keeps the state in `files` from now on. Call it before any request is served.
    pub fn begin_state_log(&self, files: [Arc<File>; 2]) {
        self.shared.inodes.state.note(Record::Drained(false));
        self.shared.inodes.begin_state_log(files);
    }

    /// The kernel is about to get `handle`, under this number.
    pub fn note_opened(&self, number: u64, handle: Handle, Caller { uid, pid, .. }: Caller) {
        let Handle { id, reader, writer, appends } = handle;
        let state = &self.shared.inodes.state;
        // An earlier daemon has served the same request.
        if state.with_state(|state| state.handles.contains_key(&(id, number))) {
            self.files.release(handle);
        }
        state.note(Record::Handle(
            id,
            number,
            Some(HandleRecord { reader, writer, appends, uid, pid }),
        ));
    }

    /// False if the handle with this number has been closed before, or is no file's of the store.
    pub fn note_closed(&self, number: u64, id: NodeId) -> bool {
        let inodes = &self.shared.inodes;
        let was_open = inodes.state.with_state(|state| state.handles.contains_key(&(id, number)));
        inodes.state.note(Record::Handle(id, number, None));
        inodes.write_state();
        was_open
    }

    /// The kernel has dropped `count` lookups of a node. A successor that missed this would keep it for ever.
    pub fn forget(&self, id: NodeId, count: u64) {
        self.names.forget(id, count);
        self.listings.forget(id);
        self.shared.inodes.write_state();
    }

    fn check_can_hand_over(&self) -> Result<()> {
        let busy = |reason: &str| Err(Error::Busy(reason.into()));
        if !self.shared.freeze.is_thawed() {
            busy("it is frozen")
        } else if self.control.has_jobs() {
            busy("a command is at work in it")
        } else if !self.shared.inodes.state.is_written() {
            busy("its daemon could not keep its state; unmount it and mount it again")
        } else {
            Ok(())
        }
    }

    /// Does as much of a handover as can be done while requests are served.
    pub fn prepare_handover(&self) -> Result<Idle<'_>> {
        let _no_jobs = self.control.hold_jobs_back();
        self.check_can_hand_over()?;
        let _quiesced = self.shared.scheduler.quiesce();
        // A successor would not know of a failed sync, nor of work that a rename has asked for.
        self.janitor.settle_and_sync()?;
        self.shared.scheduler.stop();
        Ok(Idle { fs: self, _no_jobs })
    }

    /// For the files that have lost writes with an earlier daemon.
    pub fn note_lost(&self, paths: Vec<PathBuf>) {
        paths.into_iter().for_each(|path| self.shared.disks.note_lost_writes(path));
    }

    /// Takes on the state of an earlier daemon, with the descriptors that it has `kept`. Call it once the
    /// kernel is connected.
    pub fn inherit(
        &self,
        Inherited { nodes, mut state }: Inherited,
        kept: &HashMap<String, Arc<OwnedFd>>,
    ) {
        let (shared, inodes) = (&self.shared, &self.shared.inodes);
        let (unsaved, handles) = (std::mem::take(&mut state.unsaved), state.handles.clone());
        self.note_lost(state.lost.iter().map(Into::into).collect());
        // Those have been reported.
        shared.disks.take_late_loss();
        state.remounted.iter().for_each(|it| *shared.remounted.lock() = it.clone());
        inodes.state.inherit(state);
        inodes.inherit(nodes, kept);
        inodes.mount_roots().for_each(|root| shared.disks.add(&root.fd, &root.stat));
        // The kernel takes the lost pages for clean, so only a new node can show the file as it is stored.
        for id in unsaved {
            let path = inodes.known_path(id);
            inodes.retire(id);
            shared.kernel.expire_attributes(id);
            path.iter().for_each(|path| {
                log::error!("{path:?} has lost its last writes in a crash of the daemon")
            });
            self.note_lost(path.into_iter().collect());
        }
        for ((id, _), HandleRecord { reader, writer, appends, uid, pid }) in handles {
            // What fails here fails again for the program.
            _ = self.files.inherit(Handle { id, reader, writer, appends }, uid, pid);
            shared.kernel.expire_attributes(id);
        }
    }

    /// Sees to the changes that an earlier daemon has acknowledged and not synced.
    pub fn cover_inherited(&self) {
        if !self.shared.mode().read_only {
            let (janitor, unanswered) = (self.janitor.clone(), self.unanswered.clone());
            janitor.note_change();
            self.spawn(Lane::Arming, move || {
                janitor.arm();
                drop(unanswered)
            });
        }
    }
}
