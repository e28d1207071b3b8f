//! What travels between a command and a daemon, which may be of different releases.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::fs::{Lane, MountMode, MountReport};
use crate::store::{Operation, Outcome, Packing};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ControlRequest {
    /// Which process serves the mount.
    Identify,
    /// Put everything on the disk.
    Sync,
    /// Which files have writes that could not be stored.
    Unsaved,
    File(Operation),
    /// Like `File`, but answered at once. Closing the file cancels the operation.
    Start {
        operation: Operation,
        is_linked: bool,
    },
    /// Poll the progress of the operation.
    LookIn,
    /// Like `Sync`, but includes the writes in the kernel's cache, and does no maintenance.
    SyncAll,
    /// With `clear`, the errors and the damaged files are then forgotten.
    Status {
        clear: bool,
    },
    /// Freeze the store until `Thaw`, or until the directory is closed.
    Freeze,
    Thaw,
    /// The new mode, and all options that the mount has afterwards.
    Remount(MountMode, Vec<String>),
    /// Start checking the named file of this directory. The file may be too damaged to open.
    Check(OsString),
    /// Start packing this directory.
    Pack(Packing),
    /// Fetch the last `Long` reply from this byte offset on.
    Rest(usize),
}

impl ControlRequest {
    /// The lane that serves the request, if it may take long.
    pub fn lane(&self) -> Option<Lane> {
        match self {
            Self::Identify
            | Self::Start { .. }
            | Self::Check(_)
            | Self::Pack(_)
            | Self::LookIn
            | Self::Rest(_) => None,
            Self::Unsaved | Self::Status { .. } | Self::Thaw => Some(Lane::Resumed),
            Self::Sync | Self::SyncAll | Self::Freeze | Self::Remount(..) => Some(Lane::Control),
            Self::File(_) => Some(Lane::Command),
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
    File(Outcome),
    /// With this many logical bytes done.
    Working(u64),
    /// An error in the form that release 0.2 sends and reads.
    Failed(String),
    /// Like `Failed`, for a file that has been removed.
    Gone,
    Status(Box<MountReport>),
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
