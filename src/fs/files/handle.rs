//! What one `open` of a file may do.

use crate::fs::NodeId;

/// All state is the inode's; a handle only says what it may do.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Handle {
    pub id: NodeId,
    pub reader: bool,
    pub writer: bool,
    pub appends: bool,
}

impl Handle {
    /// The handle for a newly created file. It counts as a writer's, whatever access was asked for.
    pub fn of_new_file(id: NodeId, reader: bool) -> Self {
        Self { id, reader, writer: true, appends: false }
    }
}

/// How a new handle reads, by the flags of its `open`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    Cached,
    /// `O_DIRECT`.
    Direct,
    /// `O_NOATIME`, with which our own commands open a file that they will not read.
    NoAtime,
}
