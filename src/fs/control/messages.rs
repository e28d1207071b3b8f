//! What travels between a command and a daemon.
//!
//! An upgrade reloads or unmounts the previous release's daemon, so `Identify`, `Sync`, `Reload` and their replies
//! never change.

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::fs::{Job, Lane, MountMode, MountReport, Progress, Report, Tallied};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ControlRequest {
    /// Which process serves the mount.
    Identify,
    /// Put everything on the disk.
    Sync,
    /// Which files have writes that could not be stored.
    Unsaved,
    /// Answered at once. The job ends with the command.
    Start(Job),
    /// It also shows that the holder of a freeze is still there.
    Poll {
        cancels: bool,
    },
    /// Like `Sync`, but includes the writes in the kernel's cache, and does no maintenance.
    SyncAll,
    /// With `clear`, the errors and the damaged files are then forgotten.
    Status {
        clear: bool,
    },
    /// Answered at once, with the last count. `refreshes` asks for a new one, if that is outdated.
    Tally {
        refreshes: bool,
    },
    /// Freeze the store until `Thaw`, or until the command ends.
    Freeze,
    Thaw,
    /// The new mode, and all options that the mount has afterwards.
    Remount(MountMode, Vec<String>),
    /// Let the caller open the daemon's descriptors in /proc.
    Expose,
    /// These two are for the [`Host`](crate::fs::Host).
    Home(serde_json::Value),
    Reload(serde_json::Value),
    /// The next piece of a request that is too long for one buffer.
    Part {
        text: String,
        is_last: bool,
    },
    /// Fetch the last `Long` reply from this byte offset on.
    Rest(usize),
}

impl ControlRequest {
    /// The lane that serves the request, if it may take long.
    pub fn lane(&self) -> Option<Lane> {
        match self {
            Self::Identify
            | Self::Start(_)
            | Self::Poll { .. }
            | Self::Expose
            | Self::Reload(_)
            | Self::Rest(_) => None,
            Self::Unsaved | Self::Status { .. } | Self::Tally { .. } | Self::Thaw => {
                Some(Lane::Resumed)
            }
            Self::Sync
            | Self::SyncAll
            | Self::Freeze
            | Self::Remount(..)
            | Self::Home(_)
            | Self::Part { .. } => Some(Lane::Control),
        }
    }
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
    /// The job is to be asked for again, with a new permit. A reload holds jobs back, and forgets permits.
    NotStarted,
    Working(Progress),
    Finished(Box<Report>),
    Home(serde_json::Value),
    Reload(serde_json::Value),
    Error(Error),
    Status(Box<MountReport>),
    Tally(Tallied),
    /// The store is frozen. If it may lack some writes, this gives the reason.
    Frozen(Option<String>),
    /// The reply has this many bytes, which is too many for one buffer.
    Long(usize),
}

impl ControlReply {
    /// The error for a reply that does not go with its request.
    pub fn unexpected(&self) -> Error {
        Error::Internal(format!("the daemon answered {self:?}"))
    }
}
