//! What the `pleatfs` command asks of a running daemon. A request is made on an open file or
//! directory of the mount, so the kernel has checked that the caller may reach it.

mod freezer;
mod jobs;
mod messages;
mod remount;
mod report;
mod work;

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use self::freezer::Freezer;
use self::jobs::{Jobs, Owner, Progress};
pub(crate) use self::messages::{ControlReply, ControlRequest};
pub(crate) use self::report::MountReport;
use crate::error::{Error, Result};
use crate::fs::background::janitor::Janitor;
use crate::fs::background::scheduler::{Lane, Task};
use crate::fs::files::OpenFiles;
use crate::fs::requests::names::Names;
use crate::fs::{Handle, NodeId, Shared};
use crate::store::Sharing;
use crate::sys::Caller;

/// The kernel lets an ioctl through a read-only view of the mount, but not a `setxattr`. So a thread
/// that wants a file rewritten first sets this xattr on the file, to get a permit. Nothing is stored.
pub(crate) const PERMIT_XATTR: &str = "system.pleatfs.permit";
/// The most entries in the table of unused permits.
const MAX_PERMITS: usize = 4096;
/// The reply has to fit the buffer of a command of any release.
const MAX_NAMES: usize = 3;
const MAX_NAME_CHARS: usize = 200;

/// Who makes a request, and on what.
#[derive(Clone, Copy)]
pub(crate) struct Asker {
    pub caller: Caller,
    pub id: NodeId,
    pub owner: Owner,
    /// `None` for a directory.
    pub handle: Option<Handle>,
}

impl Asker {
    /// Whether it is the daemon's own user, or root.
    fn runs_the_mount(self) -> bool {
        self.caller.is_root() || self.caller.uid == rustix::process::geteuid().as_raw()
    }

    /// The reply to a sync. File names in an error are shown only to root and the daemon's own user.
    fn synced(self, result: Result<()>) -> Result<ControlReply> {
        match result {
            Err(Error::Unsaved(_)) if !self.runs_the_mount() => {
                Err(Error::Unsaved("some could not be stored".into()))
            }
            other => other.map(|()| ControlReply::Synced),
        }
    }

    fn check_runs_the_mount(self) -> Result<()> {
        let refusal = || Error::Denied("only root and the user who mounted it may".into());
        self.runs_the_mount().then_some(()).ok_or_else(refusal)
    }
}

pub(crate) struct Control {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    names: Arc<Names>,
    janitor: Arc<Janitor>,
    freezer: Arc<Freezer>,
    jobs: Jobs,
    /// The number of unused permits, by node, thread and user. Threads of another pid namespace are all 0.
    permits: Mutex<LruCache<(NodeId, u32, u32), u32>>,
}

impl Control {
    pub(super) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        names: Arc<Names>,
        janitor: Arc<Janitor>,
    ) -> Self {
        Self {
            freezer: Freezer::new(shared.clone(), files.clone(), janitor.clone()).into(),
            shared,
            files,
            names,
            janitor,
            jobs: Jobs::default(),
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

    /// The open file description `owner` is gone.
    pub fn release(&self, owner: Owner) {
        self.jobs.cancel(owner);
        if !self.shared.freeze.is_thawed() && self.freezer.is_held_by(owner) {
            let freezer = self.freezer.clone();
            self.shared.scheduler.spawn(Task(Lane::Resumed, Box::new(move || freezer.thaw(owner))));
        }
    }

    pub(super) fn watch_freeze(&self) {
        self.freezer.watch();
    }

    pub fn answer(&self, asker: Asker, request: &ControlRequest) -> Result<ControlReply> {
        let Asker { caller, owner, .. } = asker;
        let prepare = |operation, sharing| {
            self.prepare(asker.handle.ok_or(Errno::ISDIR)?, caller, operation, sharing)
        };
        let look_in = || {
            Ok(match self.jobs.look_in(owner)? {
                Progress::Working(done) => ControlReply::Working(done),
                Progress::Finished(outcome) => ControlReply::File(outcome),
            })
        };
        match request {
            ControlRequest::Identify => Ok(ControlReply::Daemon { pid: std::process::id() as i32 }),
            ControlRequest::Sync => asker.synced(self.janitor.settle_and_sync()),
            ControlRequest::Unsaved => Ok(self.unsaved(asker)),
            ControlRequest::File(operation) => {
                prepare(operation, Sharing::Unknown)?(Arc::new(|_| Ok(()))).map(ControlReply::File)
            }
            ControlRequest::Start { operation, is_linked } => {
                let sharing = if *is_linked { Sharing::LinkedElsewhere } else { Sharing::Unknown };
                self.jobs.start(&self.shared, owner, caller, prepare(operation, sharing)?);
                look_in()
            }
            ControlRequest::Check(name) => {
                self.jobs.start(&self.shared, owner, caller, self.prepare_check(asker, name)?);
                look_in()
            }
            ControlRequest::Pack(packing) => {
                self.jobs.start(&self.shared, owner, caller, self.prepare_packing(asker, packing)?);
                look_in()
            }
            ControlRequest::LookIn => look_in(),
            ControlRequest::SyncAll => match self.janitor.sync_for_programs() {
                Err(Error::Frozen) => Ok(ControlReply::Working(0)),
                other => asker.synced(other),
            },
            &ControlRequest::Status { clear } => {
                clear.then(|| asker.check_runs_the_mount()).transpose()?;
                let report = MountReport::of(&self.shared, &self.files, clear);
                let report = if asker.runs_the_mount() { report } else { report.without_names() };
                Ok(ControlReply::Status(report.into()))
            }
            ControlRequest::Freeze => {
                asker.check_runs_the_mount()?;
                Ok(ControlReply::Frozen(
                    self.freezer.freeze(owner, caller).err().map(|it| it.to_string()),
                ))
            }
            ControlRequest::Remount(mode, options) => {
                asker.check_runs_the_mount()?;
                remount::remount(&self.shared, &self.files, &self.janitor, *mode, options.clone())?;
                Ok(ControlReply::Synced)
            }
            ControlRequest::Thaw => {
                self.freezer.thaw(owner);
                Ok(ControlReply::Synced)
            }
            ControlRequest::Rest(_) => Err(Error::OtherVersion),
        }
    }

    fn unsaved(&self, asker: Asker) -> ControlReply {
        let paths = self.janitor.unsaved();
        let shorten = |path: &std::path::PathBuf| {
            path.to_string_lossy().chars().take(MAX_NAME_CHARS).collect()
        };
        let shown = if asker.runs_the_mount() { MAX_NAMES } else { 0 };
        ControlReply::Unsaved {
            count: paths.len(),
            first: paths.iter().take(shown).map(shorten).collect(),
        }
    }
}
