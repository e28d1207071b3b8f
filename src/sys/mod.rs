//! Linux plumbing that several layers need. It knows nothing of backing files.

mod bdi;
mod caller;
mod credentials;
pub(crate) mod descriptors;
mod dir;
pub(crate) mod ffi;
mod filesystem;
mod flags;
mod lease;
mod limits;
mod location;
pub(crate) mod lock_order;
mod mounts;
mod namespaces;
mod owner;
mod proc_path;
mod process;
mod programs;
mod space;
mod time;
mod undo;
pub(crate) mod xattr;

pub(crate) use bdi::Bdi;
pub(crate) use caller::{Activity, Caller, keep_capabilities_as_others};
pub(crate) use credentials::Credentials;
pub(crate) use dir::{Dir, DirEntry, DirStream};
pub(crate) use filesystem::{FilesystemKind, has_coarse_times, is_regular, sync_filesystem};
pub(crate) use flags::{is_encrypted, protecting_flags, set_flags};
pub(crate) use lease::{Users, other_users};
pub(crate) use limits::{address_space_limit, free_tasks, memory_limit};
pub(crate) use location::{Location, check_kernel};
pub(crate) use mounts::{DiskPath, MountEntry, is_disk_mount_point, mount_of, mounts};
pub(crate) use namespaces::{
    BindMount, Namespace, bind_mounts_into, is_mounted_elsewhere, mounts_of, other_processes,
};
pub use owner::Rights;
pub(crate) use owner::{
    as_owner, chown, enter_read_only, modes_steady, open_again, past_append_only,
    past_mode_and_flags, pin, reopen, stat, try_noatime, with_mode_lifted, with_open,
    would_drop_setgid,
};
pub(crate) use proc_path::{has_proc, path_of, proc_path};
pub(crate) use process::{
    as_user, descriptor_limit, has_rights_of, has_selinux, is_kernel_from, is_root,
    kernel_waits_for_writes, reset_priority,
};
pub(crate) use programs::{Program, programs_using};
pub(crate) use space::{DiskSpace, Spending, quota_left};
pub(crate) use time::{
    atime, btime, ctime, is_atime_outdated, join_time, mtime, nanoseconds, second_now, split_time,
    timespec,
};
pub(crate) use undo::{FLAG_XATTR, UndoLog};

/// The extended attribute that holds a file's capabilities.
pub(crate) const CAPABILITY_XATTR: &str = "security.capability";
