//! What all parts of a mount work with.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::Clock;
use super::disks::Disks;
use super::freeze::Freeze;
use super::inodes::Inodes;
use super::kernel::Kernel;
use super::listener::Listener;
use super::node_set::NodeSet;
use super::pack_queue::PackQueue;
use super::rules::Rules;
use super::writers::Writers;
use super::{Atime, Incidents, MountMode, NodeId, Options};
use crate::error::{Error, Result};
use crate::fs::scheduler::{Chore, Scheduler};
use crate::sys::lock_order::{self, Rank};
use crate::sys::{self, Dir, Spending};

const TICK: Duration = Duration::from_millis(250);

pub(super) struct Shared {
    pub options: Options,
    pub inodes: Arc<Inodes>,
    pub disks: Disks,
    pub writers: Writers,
    pub listener: Listener,
    pub scheduler: Arc<Scheduler>,
    /// The new files that a power cut may tear, as their marks say.
    pub unsynced: NodeSet,
    /// What has changed since the last sync, if a disk of the store does not honour `syncfs`.
    pub changed: NodeSet,
    pub pack_queue: PackQueue,
    /// Held for a whole sync of the store.
    pub syncing: lock_order::Mutex<()>,
    /// Whether the store keeps whole seconds only.
    pub has_coarse_times: bool,
    /// `uncompress` has begun, so nothing is compressed in the background until `compress` runs.
    pub is_uncompressing: AtomicBool,
    pub kernel: Kernel,
    pub rules: Rules,
    pub freeze: Freeze,
    pub incidents: Arc<Incidents>,
    /// The mode, and all options as mount(8) takes them.
    pub remounted: Mutex<(MountMode, Vec<String>)>,
}

impl Shared {
    /// It keeps up to `descriptors` directories open.
    pub fn new(
        root: Dir,
        options: Options,
        incidents: Arc<Incidents>,
        descriptors: usize,
    ) -> Result<Self> {
        let (scheduler, has_coarse_times) =
            (Scheduler::new(options.clock.clone()), sys::has_coarse_times(&root));
        let inodes = Arc::new(Inodes::new(root, descriptors, scheduler.clone())?);
        let disks = Disks::new(inodes.root(), inodes.state.clone())?;
        Ok(Self {
            remounted: Mutex::new((options.mode, options.as_given.clone())),
            rules: Rules::new(inodes.clone(), &options),
            unsynced: NodeSet::new(inodes.clone()),
            is_uncompressing: false.into(),
            kernel: Kernel::default(),
            writers: Writers::default(),
            listener: Listener::default(),
            freeze: Freeze::new(scheduler.clone(), options.clock.clone()),
            changed: NodeSet::new(inodes.clone()),
            pack_queue: PackQueue::new(inodes.clone(), scheduler.clone(), &options),
            syncing: lock_order::Mutex::new(Rank::Checkpoint, ()),
            scheduler,
            has_coarse_times,
            options,
            inodes,
            disks,
            incidents,
        })
    }

    pub fn clock(&self) -> &Clock {
        &self.options.clock
    }

    /// Schedules the janitor, since an open file has work for it.
    pub fn schedule_tick(&self) {
        self.scheduler.schedule(Chore::Tick, TICK);
    }

    /// The bytes, the entries or the attributes of node `id` have been changed.
    pub fn note_changed(&self, id: NodeId) {
        if self.disks.needs_fsyncs() {
            self.changed.add(id);
        }
    }

    /// Keeps this thread to the share of the disk that user `uid` has. A file server would take the uid
    /// for that of another client, and does the counting itself.
    pub fn spending(&self, uid: u32) -> Spending {
        Spending::like(if self.disks.own.kind().is_local() { uid } else { 0 })
    }

    /// Gives up the reserves, unless a file is open for writing.
    pub fn release_reserves(&self, is_writable: bool) {
        self.disks
            .all()
            .iter()
            .for_each(|space| space.rest(is_writable, || self.writers.is_empty()));
    }

    /// Whether a program's read moves the access time in the store.
    pub fn notes_access(&self) -> bool {
        let mode = self.mode();
        mode.atime != Atime::Never && !mode.read_only && self.freeze.is_thawed()
    }

    pub fn mode(&self) -> MountMode {
        self.remounted.lock().0
    }

    pub fn note_if_damage(&self, id: NodeId, error: &Error) {
        if let Error::Damaged(_) = error {
            self.incidents.note_damage(self.inodes.path_of(id));
        }
    }

    pub fn log_failure(&self, id: NodeId, action: &str, offset: u64, error: &Error) {
        self.note_if_damage(id, error);
        let needs_explaining = error.is_unreadable()
            || matches!(error, Error::Unsafe(_) | Error::SyncFailed | Error::Internal(_));
        let level = if needs_explaining { log::Level::Error } else { log::Level::Info };
        log::log!(
            level,
            "cannot {action} {:?} at offset {offset}: {error}",
            self.inodes.path_of(id)
        );
    }
}
