//! What the `pleatfs` command asks of a running daemon. A request is made on an open file or
//! directory of the mount, so the kernel has checked that the caller may reach it.

mod freezer;
mod messages;
mod presence;
mod remount;
mod report;
mod running;

use rustix::process::DumpableBehavior;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use self::freezer::Freezer;
pub(crate) use self::messages::{ControlReply, ControlRequest};
use self::presence::Owner;
pub(crate) use self::report::MountReport;
use self::running::Running;
use crate::error::{Error, Result};
use crate::fs::background::janitor::Janitor;
use crate::fs::files::OpenFiles;
use crate::fs::jobs::{Job, Jobs, Progress};
use crate::fs::scheduler::Chore;
use crate::fs::{NodeId, Shared};
use crate::sys::Caller;

/// The kernel lets an ioctl through a read-only view of the mount, but not a `setxattr`. So a thread
/// that wants files rewritten first sets this xattr on the node that it asks on, to get a permit. Nothing is stored.
pub(crate) const PERMIT_XATTR: &str = "system.pleatfs.permit";
const WATCH_EVERY: Duration = Duration::from_millis(100);
/// The most entries in the table of unused permits.
const MAX_PERMITS: usize = 4096;
/// How many of the files with unsaved writes are named, and how fully.
const MAX_NAMES: usize = 3;
const MAX_NAME_CHARS: usize = 200;

/// Who makes a request, and on what.
#[derive(Clone, Copy)]
pub(crate) struct Asker {
    pub caller: Caller,
    pub id: NodeId,
    pub owner: Owner,
}

impl Asker {
    /// The reply to a sync. File names in an error are shown only to root and the daemon's own user.
    fn synced(self, result: Result<()>) -> Result<ControlReply> {
        match result {
            Err(Error::Unsaved(_)) if !self.caller.runs_this_process() => {
                Err(Error::Unsaved("some could not be stored".into()))
            }
            other => other.map(|()| ControlReply::Synced),
        }
    }

    fn check_runs_the_mount(self) -> Result<()> {
        self.caller.runs_this_process().then_some(()).ok_or_else(Error::only_the_mounter)
    }
}

pub(crate) struct Control {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    jobs: Arc<Jobs>,
    janitor: Arc<Janitor>,
    freezer: Arc<Freezer>,
    running: Running,
    /// A job starts under the read lock.
    starting: RwLock<()>,
    /// The number of unused permits, by node, thread and user. Threads of another pid namespace are all 0.
    permits: Mutex<LruCache<(NodeId, u32, u32), u32>>,
}

impl Control {
    pub(super) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        jobs: Arc<Jobs>,
        janitor: Arc<Janitor>,
    ) -> Self {
        Self {
            freezer: Freezer::new(shared.clone(), files.clone(), janitor.clone(), jobs.clone())
                .into(),
            shared,
            files,
            jobs,
            janitor,
            running: Running::default(),
            starting: RwLock::default(),
            permits: Mutex::new(LruCache::new(MAX_PERMITS)),
        }
    }

    /// `caller` has shown that it sees node `id` through a mount that it may write to.
    pub fn permit(&self, id: NodeId, caller: Caller) {
        let (mut permits, key) = (self.permits.lock(), (id, caller.pid, caller.uid));
        let count = permits.remove(&key).unwrap_or(0);
        permits.insert(key, count.saturating_add(1));
    }

    fn use_permit(&self, id: NodeId, caller: Caller) -> bool {
        let (mut permits, key) = (self.permits.lock(), (id, caller.pid, caller.uid));
        let count = permits.remove(&key);
        if let Some(count @ 2..) = count {
            permits.insert(key, count - 1);
        }
        count.is_some()
    }

    /// Whether a command's job is under way.
    pub(super) fn has_jobs(&self) -> bool {
        self.running.any()
    }

    /// No job starts while the result lives.
    pub(super) fn hold_jobs_back(&self) -> RwLockWriteGuard<'_, ()> {
        self.starting.write()
    }

    /// Ends what the commands that have gone had begun.
    pub(super) fn watch_commands(&self) {
        if self.running.abandon_orphans() | self.freezer.abandon_orphans() {
            self.shared.scheduler.schedule(Chore::WatchCommands, WATCH_EVERY);
        }
    }

    pub fn answer(&self, asker: Asker, request: &ControlRequest) -> Result<ControlReply> {
        let Asker { caller, owner, .. } = asker;
        match request {
            ControlRequest::Identify => Ok(ControlReply::Daemon { pid: std::process::id() as i32 }),
            ControlRequest::Sync => asker.synced(self.janitor.settle_and_sync()),
            ControlRequest::Unsaved => Ok(self.unsaved(asker)),
            ControlRequest::Start(job) => self.start(asker, job.clone()),
            ControlRequest::Poll { .. } if self.freezer.renew(owner) => Ok(ControlReply::Synced),
            &ControlRequest::Poll { cancels } => self.running.poll(owner, cancels),
            ControlRequest::SyncAll => match self.janitor.sync_for_programs() {
                Err(Error::Frozen) => Ok(ControlReply::Working(Progress::default())),
                other => asker.synced(other),
            },
            &ControlRequest::Status { clear } => {
                clear.then(|| asker.check_runs_the_mount()).transpose()?;
                let report = MountReport::of(&self.shared, &self.files, clear);
                let report =
                    if asker.caller.runs_this_process() { report } else { report.without_names() };
                Ok(ControlReply::Status(report.into()))
            }
            &ControlRequest::Tally { refreshes } => {
                Ok(ControlReply::Tally(self.jobs.tallied(refreshes)))
            }
            ControlRequest::Freeze => {
                asker.check_runs_the_mount()?;
                let frozen = self.freezer.freeze(owner, caller);
                self.freezer.renew(owner);
                self.watch_commands();
                Ok(ControlReply::Frozen(frozen.err().map(|it| it.to_string())))
            }
            ControlRequest::Remount(mode, options) => {
                asker.check_runs_the_mount()?;
                remount::remount(
                    &self.shared,
                    &self.files,
                    (&self.janitor, &self.jobs),
                    *mode,
                    options.clone(),
                )?;
                Ok(ControlReply::Synced)
            }
            ControlRequest::Thaw if !self.freezer.renew(owner) => {
                Err(Error::Invalid("the store has been thawed meanwhile".into()))
            }
            ControlRequest::Thaw => {
                self.freezer.thaw(owner);
                Ok(ControlReply::Synced)
            }
            ControlRequest::Expose => {
                asker.check_runs_the_mount()?;
                // Each change of a thread's ids takes this away.
                rustix::process::set_dumpable_behavior(DumpableBehavior::Dumpable)?;
                Ok(ControlReply::Synced)
            }
            ControlRequest::Home(request) => {
                asker.check_runs_the_mount()?;
                self.shared.options.host()?.ask_home(request.clone()).map(ControlReply::Home)
            }
            ControlRequest::Reload(request) => {
                asker.check_runs_the_mount()?;
                let host = self.shared.options.host()?;
                host.ask_reload(caller, request.clone()).map(ControlReply::Reload)
            }
            ControlRequest::Part { .. } | ControlRequest::Rest(_) => Err(Error::OtherVersion),
        }
    }

    fn start(&self, Asker { caller, id, owner }: Asker, job: Job) -> Result<ControlReply> {
        let is_permitted = !job.action.writes() || self.use_permit(id, caller);
        let Some(_starting) = self.starting.try_read().filter(|_| is_permitted) else {
            return Ok(ControlReply::NotStarted);
        };
        let jobs = self.jobs.clone();
        let work = move |watch| jobs.run(id, &job, caller, watch);
        self.running.start(&self.shared.scheduler, (owner, caller), work);
        self.shared.scheduler.schedule(Chore::WatchCommands, WATCH_EVERY);
        self.running.poll(owner, false)
    }

    fn unsaved(&self, asker: Asker) -> ControlReply {
        let paths = self.janitor.unsaved();
        let shorten = |path: &std::path::PathBuf| {
            path.to_string_lossy().chars().take(MAX_NAME_CHARS).collect()
        };
        let shown = if asker.caller.runs_this_process() { MAX_NAMES } else { 0 };
        ControlReply::Unsaved {
            count: paths.len(),
            first: paths.iter().take(shown).map(shorten).collect(),
        }
    }
}
