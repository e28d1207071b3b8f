//! What the `pleatfs` command asks of a running daemon. A request is made on an open file or
//! directory of the mount, so the kernel has checked that the caller may reach it.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::files::OpenFiles;
use super::janitor::Janitor;
use super::jobs::{Jobs, Owner, Progress};
use super::{Handle, NodeId, Shared};
use crate::error::Result;
use crate::file::Observer;
use crate::store::{Operation, Outcome, Sharing};
use crate::sys::{self, Caller};

/// The kernel lets an ioctl through a read-only view of the mount, but not a `setxattr`. So a
/// thread that wants a file rewritten first tries to set this on it. Nothing is stored.
pub(crate) const PERMIT_XATTR: &str = "system.pleatfs.permit";
/// The permits that can wait to be used at one time.
const MAX_PERMITS: usize = 4096;
/// A reply has to fit the ioctl's buffer.
const MAX_NAMES: usize = 3;
const MAX_NAME_CHARS: usize = 200;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ControlRequest {
    /// Which process serves the mount.
    Identify,
    /// Put everything on the disk.
    Sync,
    /// Which files have writes that could not be stored.
    Unsaved,
    File(Operation),
    /// The same, for a file with a link outside the store.
    LinkedFile(Operation),
    /// Like those two, with an early reply if it takes long. Closing the file calls it off.
    Start {
        operation: Operation,
        is_linked: bool,
    },
    /// How the operation is getting on.
    LookIn,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ControlReply {
    Daemon {
        pid: i32,
    },
    Synced,
    Unsaved {
        count: usize,
        first: Vec<String>,
    },
    File(Outcome),
    /// With this many logical bytes done.
    Working(u64),
    Failed(String),
}

pub(crate) struct Control {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    janitor: Arc<Janitor>,
    jobs: Jobs,
    /// How many each thread and user has for each file. Threads of another pid namespace are all 0.
    permits: Mutex<LruCache<(NodeId, u32, u32), u32>>,
}

impl Control {
    pub(super) fn new(shared: Arc<Shared>, files: Arc<OpenFiles>, janitor: Arc<Janitor>) -> Self {
        Self {
            shared,
            files,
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
        count.filter(|&count| count > 1).inspect(|count| _ = permits.insert(key, count - 1));
        count.is_some()
    }

    /// The open file description `owner` is gone.
    pub fn release(&self, owner: Owner) {
        self.jobs.cancel(owner);
    }

    /// `file` is `None` for a directory.
    pub fn answer(
        &self,
        file: Option<(Handle, Owner)>,
        caller: Caller,
        request: &ControlRequest,
    ) -> ControlReply {
        let file = || file.ok_or(Errno::ISDIR);
        let on_file = |operation, sharing| {
            self.prepare(file()?.0, caller, operation, sharing)?(Arc::new(|_| Ok(())))
                .map(ControlReply::File)
        };
        let look_in = || {
            Ok(match self.jobs.look_in(file()?.1)? {
                Progress::Working(done) => ControlReply::Working(done),
                Progress::Finished(outcome) => ControlReply::File(outcome),
            })
        };
        let start = |operation, is_linked| {
            let ((handle, owner), sharing) =
                (file()?, if is_linked { Sharing::LinkedElsewhere } else { Sharing::Unknown });
            self.jobs.start(owner, self.prepare(handle, caller, operation, sharing)?)?;
            look_in()
        };
        let reply = match request {
            ControlRequest::Identify => Ok(ControlReply::Daemon { pid: std::process::id() as i32 }),
            ControlRequest::Sync => self.janitor.settle_and_sync().map(|()| ControlReply::Synced),
            ControlRequest::Unsaved => Ok(self.unsaved(caller)),
            ControlRequest::File(operation) => on_file(operation, Sharing::Unknown),
            ControlRequest::LinkedFile(operation) => on_file(operation, Sharing::LinkedElsewhere),
            ControlRequest::Start { operation, is_linked } => start(operation, *is_linked),
            ControlRequest::LookIn => look_in(),
        };
        reply.unwrap_or_else(|error| ControlReply::Failed(error.to_string()))
    }

    fn unsaved(&self, caller: Caller) -> ControlReply {
        let paths = self.janitor.unsaved();
        let may_see_all = caller.is_root() || caller.uid == rustix::process::geteuid().as_raw();
        let shorten = |path: &std::path::PathBuf| {
            path.to_string_lossy().chars().take(MAX_NAME_CHARS).collect()
        };
        let first =
            paths.iter().take(if may_see_all { MAX_NAMES } else { 0 }).map(shorten).collect();
        ControlReply::Unsaved { count: paths.len(), first }
    }

    /// Checks that `caller` may have `operation` run, and returns the work.
    fn prepare(
        &self,
        handle: Handle,
        caller: Caller,
        operation: &Operation,
        sharing: Sharing,
    ) -> Result<impl FnOnce(Observer) -> Result<Outcome> + use<>> {
        let writes = operation.writes();
        if writes && !handle.writer {
            if !self.use_permit(handle.id, caller) {
                return Err(Errno::ROFS.into());
            }
            let owner =
                sys::stat(self.files.get(handle.id)?.lend_to_look().storage(false)?.file())?.st_uid;
            if !caller.is_root() && caller.uid != owner {
                return Err(Errno::ACCESS.into());
            }
        }
        let (shared, files, janitor, operation) =
            (self.shared.clone(), self.files.clone(), self.janitor.clone(), operation.clone());
        Ok(move |progress| {
            let open = files.get(handle.id)?;
            janitor.bring_up_to_date(&open);
            let mut loan = if writes { open.lend() } else { open.lend_to_look() };
            let storage = loan.storage(writes)?;
            let outcome = operation.run(&mut loan, Some(storage.file()), sharing, progress);
            if writes {
                janitor.note_change();
            }
            shared.kernel.expire_attributes(handle.id);
            outcome
        })
    }
}
