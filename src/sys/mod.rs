//! Linux plumbing that several layers need. It knows nothing of backing files.

mod caller;
mod dir;
pub(crate) mod ffi;
mod filesystem;
mod lease;
mod mounts;
mod owner;
mod programs;
mod time;
pub(crate) mod xattr;

pub(crate) use caller::{Caller, keep_capabilities_as_others};
pub(crate) use dir::{Dir, DirEntry, DirStream};
pub(crate) use filesystem::{FilesystemKind, Location, is_regular};
pub(crate) use lease::{Users, other_users};
pub(crate) use mounts::{MountEntry, mounts};
pub(crate) use owner::{
    as_owner, as_owner_of_attributes, has_rights_of, modes_steady, open_again, past_append_only,
    pin, proc_path, reopen, stat,
};
pub(crate) use programs::{Program, programs_using};
pub(crate) use time::{atime, ctime, join_time, mtime, nanoseconds, split_time, timespec};

/// The extended attribute that holds a file's capabilities.
pub(crate) const CAPABILITY_XATTR: &str = "security.capability";
