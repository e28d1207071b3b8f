//! The one error type of the library. `fuse/errno.rs` gives each variant its errno.

use std::io;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

/// Why an operation on a backing file or a store failed.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// The underlying filesystem refused.
    #[error(transparent)]
    #[serde(with = "io_error")]
    Io(#[from] io::Error),
    /// Stored bytes fail a check.
    #[error("damaged: {0}")]
    Damaged(String),
    /// The file is intact, but uses something that this release does not know.
    #[error("written by a newer pleatfs ({0}); upgrade pleatfs to read it")]
    Newer(String),
    /// The file would pass [`MAX_FILE_SIZE`](crate::MAX_FILE_SIZE).
    #[error("file too large: the limit is 15 TiB")]
    TooLarge,
    /// A name or a setting makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// The change could not survive a crash here, or could not be undone, so it was not begun.
    #[error("{0}")]
    Unsafe(String),
    /// A sync failed, so what the disk holds is unknown and the file takes no more changes.
    #[error("an earlier sync of this file failed")]
    SyncFailed,
    /// The work needs more space than the disk has, so it was not begun.
    #[error("{0}")]
    NoSpace(String),
    /// Another program is using the file or the store.
    #[error("{0}")]
    Busy(String),
    /// The caller may not ask the daemon for this.
    #[error("{0}")]
    Denied(String),
    /// The file in the store is no longer the one that was opened.
    #[error("the file was changed in the store, outside the mount")]
    Stale,
    /// The store is frozen. The call has had no effect, and can be repeated after the thaw.
    #[error("the mount is frozen")]
    Frozen,
    /// Earlier writes have to be stored before another is admitted. The call can then be repeated.
    #[error("earlier writes are not stored yet")]
    Backlog,
    /// The work was cancelled, or has yielded to other work.
    #[error("interrupted")]
    Cancelled,
    /// Writes that a program was told had succeeded are not on the disk.
    #[error("{0}")]
    Unsaved(String),
    /// The daemon does not know the request, or the command does not know the reply.
    #[error(
        "its daemon is another version of pleatfs; run `pleatfs reload`, or unmount and mount again"
    )]
    OtherVersion,
    /// A bug in pleatfs.
    #[error("internal error: {0}")]
    Internal(String),
}

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn damaged(reason: impl Into<String>) -> Self {
        Self::Damaged(reason.into())
    }

    pub(crate) fn only_the_mounter() -> Self {
        Self::Denied("only root and the user who mounted it may".into())
    }

    /// What the operating system said, if the error is its own.
    pub(crate) fn os_errno(&self) -> Option<Errno> {
        if let Self::Io(error) = self { Errno::from_io_error(error) } else { None }
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.os_errno() == Some(errno)
    }

    /// Whether freeing space could make a second attempt succeed.
    pub(crate) fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Io(error) => matches!(error.kind(), StorageFull | QuotaExceeded),
            other => matches!(other, Self::NoSpace(_)),
        }
    }

    /// Whether the disk failed to read or write some bytes. A retry may succeed.
    pub(crate) fn is_disk_error(&self) -> bool {
        matches!(self, Self::Io(_))
            && self.os_errno().map_or(!self.is_disk_full(), |errno| errno == Errno::IO)
    }

    /// Whether some stored bytes cannot be read, though others may.
    pub(crate) fn is_unreadable(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Newer(_)) || self.is_disk_error()
    }

    /// Whether the file has been replaced, as the daemon or a file server has found.
    pub(crate) fn is_stale(&self) -> bool {
        matches!(self, Self::Stale) || self.is(Errno::STALE)
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Io(errno.into())
    }
}

/// An I/O error travels as its errno, or else as its text.
mod io_error {
    use serde::{Deserializer, Serializer};

    use super::{Deserialize, Serialize, io};

    pub fn serialize<S: Serializer>(error: &io::Error, to: S) -> Result<S::Ok, S::Error> {
        (error.raw_os_error(), error.to_string()).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<io::Error, D::Error> {
        let (errno, text): (Option<i32>, String) = Deserialize::deserialize(from)?;
        Ok(errno.map_or_else(|| io::Error::other(text), io::Error::from_raw_os_error))
    }
}
