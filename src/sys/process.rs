//! What this process may do.

use rustix::process::{Resource, geteuid, getrlimit};

pub(crate) fn is_root() -> bool {
    geteuid().is_root()
}

/// Whether this process runs as user `uid`, or as root.
pub(crate) fn has_rights_of(uid: u32) -> bool {
    [0, uid].contains(&geteuid().as_raw())
}

/// How many descriptors this process may have open.
pub(crate) fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Undoes `nice` and `ionice`, as far as this process may. Threads started later inherit that.
pub(crate) fn reset_priority() {
    if rustix::process::getpriority_process(None).is_ok_and(|nice| nice > 0) {
        _ = rustix::process::setpriority_process(None, 0);
    }
    super::ffi::reset_io_priority();
}

/// From Linux 6.16 on, a page of a FUSE file counts as written back only once the daemon has taken it.
pub(crate) fn kernel_waits_for_writes() -> bool {
    is_kernel_from((6, 16))
}

pub(crate) fn is_kernel_from(least: (u32, u32)) -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    numbers.next().zip(numbers.next()).is_some_and(|version| version >= least)
}

/// Whether SELinux may be labelling files. A container hides /sys/fs/selinux, but not /proc/filesystems.
pub(crate) fn has_selinux() -> bool {
    !std::fs::read_to_string("/proc/filesystems").is_ok_and(|kinds| !kinds.contains("selinuxfs"))
}
