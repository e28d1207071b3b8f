//! Linux plumbing that several layers need. It knows nothing of backing files.

mod caller;
mod dir;
pub(crate) mod ffi;
mod filesystem;
mod lease;
mod mounts;
mod owner;
mod process;
mod programs;
mod time;
pub(crate) mod xattr;

pub(crate) use caller::{Caller, keep_capabilities_as_others};
pub(crate) use dir::{Dir, DirEntry, DirStream};
pub(crate) use filesystem::{FilesystemKind, Location, free_bytes, is_regular};
pub(crate) use lease::{Users, other_users};
pub(crate) use mounts::{MountEntry, mounts};
pub(crate) use owner::{
    as_owner, as_owner_of_attributes, modes_steady, open_again, past_append_only,
    past_mode_and_flags, pin, proc_path, reopen, stat,
};
pub(crate) use process::{descriptor_limit, has_rights_of, is_root};
pub(crate) use programs::{Program, programs_using};
pub(crate) use time::{
    atime, btime, ctime, join_time, mtime, nanoseconds, second_now, split_time, timespec,
};

/// The extended attribute that holds a file's capabilities.
pub(crate) const CAPABILITY_XATTR: &str = "security.capability";
