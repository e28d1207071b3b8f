//! What this process may do.

use rustix::process::{Gid, Resource, Uid, geteuid, getrlimit};

pub(crate) fn is_root() -> bool {
    geteuid().is_root()
}

/// Whether this process runs as user `uid`, or as root.
pub(crate) fn has_rights_of(uid: u32) -> bool {
    [0, uid].contains(&geteuid().as_raw())
}

/// Has root run `work` on a thread that has wholly become another user.
pub(crate) fn as_user<T: Send>(
    [uid, gid]: [u32; 2],
    work: impl FnOnce() -> T + Send,
) -> std::io::Result<T> {
    let (uid, gid) = (Uid::from_raw_unchecked(uid), Gid::from_raw_unchecked(gid));
    let run = || {
        rustix::thread::set_thread_groups(&[])?;
        rustix::thread::set_thread_res_gid(gid, gid, gid)?;
        rustix::thread::set_thread_res_uid(uid, uid, uid)?;
        Ok(work())
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, run)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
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
