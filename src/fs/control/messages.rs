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
    /// Like `File`, with a reply at once. Closing the file calls it off.
    Start {
        operation: Operation,
        is_linked: bool,
    },
    /// How the operation is getting on.
    LookIn,
    /// Like `Sync`, for what the kernel holds too, and with no tidying.
    SyncAll,
    /// With `clear`, the errors and the damaged files are then forgotten.
    Status {
        clear: bool,
    },
    /// Until `Thaw`, or until the directory is closed.
    Freeze,
    Thaw,
    /// With all options that the mount then has.
    Remount(MountMode, Vec<String>),
    /// Start checking this file of the directory, which need not be one that opens.
    Check(OsString),
    /// Start on the packs of this directory.
    Pack(Packing),
    /// The part of the last, long reply from this byte on.
    Rest(usize),
}

impl ControlRequest {
    /// Where it is served, if it may take long.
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
    /// An error as release 0.2 gives and reads it.
    Failed(String),
    /// The same, for a file that has been removed.
    Gone,
    Status(Box<MountReport>),
    /// With the reason, if the store may lack some writes.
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
