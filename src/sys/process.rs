//! What this process may do.

use rustix::process::{Resource, geteuid, getrlimit};

pub(crate) fn is_root() -> bool {
    geteuid().is_root()
}

/// Whether this process runs as user `uid`, or as root.
pub(crate) fn has_rights_of(uid: u32) -> bool {
    [0, uid].contains(&geteuid().as_raw())
}

/// How many descriptors it may have open.
pub(crate) fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
