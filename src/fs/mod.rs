//! The filesystem: names, inodes, handles and attributes over a store. It works with no mount.
//!
//! Permissions are the kernel's to check before a request gets here. Each part owns its locks, and
//! `sys::lock_order` gives their order.

mod background;
mod clock;
mod control;
mod disks;
mod export;
mod files;
mod freeze;
mod handover;
mod incidents;
mod inodes;
mod jobs;
mod kernel;
mod listener;
mod node;
mod node_set;
mod options;
mod pack_queue;
mod requests;
mod rules;
mod scheduler;
mod shared;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod writers;

use std::sync::Arc;

pub(crate) use clock::Clock;
pub(crate) use control::{Asker, ControlReply, ControlRequest, MountReport, PERMIT_XATTR};
pub(crate) use files::{Handle, Reading};
use freeze::is_frozen;
pub(crate) use incidents::Incidents;
pub(crate) use jobs::{
    Action, Conversions, Criteria, Inspection, Job, NEEDS_DIRECTORY, Phase, Progress, Reason,
    Report, Saving, Tallied, Tally, Totals, Watch,
};
pub(crate) use kernel::{CachedFile, Collected, KernelCache, Patience, Probed};
pub(crate) use listener::Hearing;
pub(crate) use node::{NodeId, ROOT};
pub(crate) use options::{Atime, COLD_AFTER, Host, MountMode, Options, PACK_AFTER};
pub(crate) use requests::cached_listings::ListingCache;
pub(crate) use requests::data::{Seek, WriteMode};
pub(crate) use requests::metadata::{Attributes, Changes, Time};
pub(crate) use requests::names::NewNode;
pub(crate) use requests::serving::{Asked, Effect, Serving, Wait};
pub(crate) use scheduler::Lane;
pub(crate) use state::{Inherited, Keeper};

use self::background::janitor::Janitor;
use self::control::Control;
use self::export::Export;
use self::files::OpenFiles;
use self::freeze::Stage;
use self::jobs::Jobs;
use self::requests::data::Data;
use self::requests::flags::Flags;
use self::requests::gate::Gate;
use self::requests::listings::Listings;
use self::requests::metadata::Metadata;
use self::requests::names::Names;
use self::requests::xattr::Xattrs;
use self::scheduler::{Chore, Task};
use self::shared::Shared;
use crate::error::Result;
use crate::sys::{self, Dir};

/// Descriptors that no cache may count on: the device, locks, pins and short-lived ones.
const RESERVED_DESCRIPTORS: u64 = 96;

/// The parts of a mount. A request goes to one of them.
pub(crate) struct Filesystem {
    pub names: Arc<Names>,
    pub metadata: Arc<Metadata>,
    pub xattrs: Xattrs,
    pub flags: Flags,
    pub export: Export,
    pub listings: Listings,
    pub files: Arc<OpenFiles>,
    pub data: Data,
    pub control: Control,
    pub janitor: Arc<Janitor>,
    pub jobs: Arc<Jobs>,
    pub gate: Gate,
    /// Each request that waits for its reply has a copy.
    unanswered: Arc<()>,
    shared: Arc<Shared>,
}

impl Filesystem {
    /// The caller holds the store's lock.
    pub fn new(root: Dir, options: Options, incidents: Arc<Incidents>) -> Result<Arc<Self>> {
        sys::check_kernel(&root)?;
        let limit = sys::descriptor_limit();
        let share = (limit.saturating_sub(RESERVED_DESCRIPTORS) / 4).clamp(4, 1024) as usize;
        let shared = Arc::new(Shared::new(root, options, incidents, share)?);
        shared.release_reserves(!shared.mode().read_only);
        let files = Arc::new(OpenFiles::new(shared.clone(), share * 3 / 2));
        let metadata = Arc::new(Metadata::new(shared.clone(), files.clone()));
        let names = Arc::new(Names::new(shared.clone(), files.clone(), metadata.clone()));
        let janitor = Arc::new(Janitor::new(shared.clone(), files.clone()));
        let jobs =
            Arc::new(Jobs::new(shared.clone(), files.clone(), names.clone(), janitor.clone()));
        Ok(Arc::new(Self {
            xattrs: Xattrs::new(shared.clone(), files.clone(), metadata.clone()),
            listings: Listings::new(shared.clone(), names.clone(), files.clone(), share / 2),
            flags: Flags::new(shared.clone(), files.clone(), metadata.clone()),
            export: Export::new(shared.clone(), names.clone()),
            data: Data::new(shared.clone(), files.clone()),
            control: Control::new(shared.clone(), files.clone(), jobs.clone(), janitor.clone()),
            gate: Gate::new(shared.clock().clone()),
            unanswered: Arc::default(),
            names,
            metadata,
            files,
            janitor,
            jobs,
            shared,
        }))
    }

    /// Starts the background work. Until then there are no threads, and the process can fork.
    pub fn start(self: &Arc<Self>) -> Result<()> {
        let fs = Arc::downgrade(self);
        Ok(self.shared.scheduler.start(move |job| {
            let Some(fs) = fs.upgrade() else { return };
            match job {
                Chore::Tick => fs.janitor.tick(),
                Chore::Checkpoint => fs.janitor.checkpoint(),
                Chore::StoreBacklog => fs.janitor.syncer.in_turn(|| ()),
                Chore::Rest => fs.janitor.rest(),
                Chore::Pause => fs.janitor.use_pause(),
                Chore::Clean(id) => fs.janitor.clean(id),
                Chore::Sweep => fs.jobs.cool(),
                Chore::Pack => fs.jobs.do_queued(),
                Chore::Collect => fs.jobs.collect_when_idle(),
                Chore::Scrub => fs.jobs.scrub_if_due(),
                Chore::Count => fs.jobs.count(),
                Chore::WatchCommands => fs.control.watch_commands(),
            }
            fs.shared.inodes.write_state();
        })?)
    }

    /// The last step of an unmount. It fails unless every write that was ever accepted is on the disk.
    pub fn close_store(&self) -> Result<()> {
        self.janitor.close_files();
        // The lock on one file does not cover the packs beside it.
        if self.shared.options.locked_file.is_none() {
            self.jobs.reclaim_queued();
        }
        self.jobs.close_pool();
        self.janitor.close_disks()
    }

    pub fn spawn(&self, lane: Lane, work: impl FnOnce() + Send + 'static) {
        self.shared.scheduler.spawn(Task(lane, Box::new(work)));
    }

    /// Runs `reply` once the store is synced, for a sync of the mount that the hidden file has caught.
    pub fn hear_sync(self: &Arc<Self>, reply: impl FnOnce() + Send + 'static) {
        let hear = |fs: &Self| {
            fs.janitor.hear_sync();
            Ok(())
        };
        self.serve(Effect::None.at_once().in_lane(Some(Lane::Resumed)), hear, |_| reply());
    }

    pub fn has_coarse_times(&self) -> bool {
        self.shared.has_coarse_times
    }

    pub fn options(&self) -> &Options {
        &self.shared.options
    }

    /// Whether a change to the names in directory `dir`, by thread `pid`, is to get ESTALE.
    pub fn must_retry(&self, dir: NodeId, pid: u32) -> bool {
        let must_retry = self.shared.freeze.must_retry(pid);
        if must_retry {
            self.shared.kernel.expire_attributes(dir);
        }
        must_retry
    }

    /// Connects the kernel's cache, and records the mount's own device number.
    pub fn connect(&self, kernel: Box<dyn KernelCache>, device: u64) {
        self.shared.kernel.connect(kernel);
        self.shared.inodes.keep_out_of(device);
    }

    /// Whether a program has a file or a directory open.
    pub fn is_in_use(&self) -> bool {
        self.files.any_handles() || self.listings.any_open()
    }
}
