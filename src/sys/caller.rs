//! Creating files on behalf of another process.

use std::cell::Cell;

use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use rustix::thread::CapabilitiesSecureBits;

use super::ffi;

const READS: [libc::c_long; 5] =
    [libc::SYS_read, libc::SYS_pread64, libc::SYS_readv, libc::SYS_preadv, libc::SYS_preadv2];
const WRITES: [libc::c_long; 5] =
    [libc::SYS_write, libc::SYS_pwrite64, libc::SYS_writev, libc::SYS_pwritev, libc::SYS_pwritev2];

/// The process behind a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

/// Lets threads started from now on stay root while they create files as someone else. The kernel
/// has checked the caller's rights already, with supplementary groups that we are not told of.
pub(crate) fn keep_capabilities_as_others() {
    if super::is_root() {
        let kept = rustix::thread::capabilities_secure_bits().and_then(|bits| {
            rustix::thread::set_capabilities_secure_bits(
                bits | CapabilitiesSecureBits::NO_SETUID_FIXUP,
            )
        });
        if let Err(errno) = kept {
            log::warn!(
                "other users cannot create files by right of a supplementary group: {errno}"
            );
        }
    }
}

thread_local! {
    /// This thread's umask, once it has one of its own.
    static UMASK: Cell<Option<u32>> = const { Cell::new(None) };
    static OWN_IDS: (u32, u32) = (geteuid().as_raw(), getegid().as_raw());
}

/// Puts this thread's ids back, also after a panic.
struct Impersonation;

impl Impersonation {
    fn begin() -> Self {
        Self
    }
}

impl Drop for Impersonation {
    fn drop(&mut self) {
        OWN_IDS.with(|&(uid, gid)| ffi::set_filesystem_ids(uid, gid));
    }
}

impl Caller {
    pub fn is_root(self) -> bool {
        self.uid == 0
    }

    /// The same process, with the user and the group of this one.
    pub fn with_own_ids(self) -> Self {
        OWN_IDS.with(|&(uid, gid)| Self { uid, gid, ..self })
    }

    /// Runs `create` with the mode to ask for, so that the underlying filesystem picks the owner,
    /// the group and the ACL in one step, just as it would for the caller. It is refused if this
    /// process may not take the caller's ids, since the file would then be made in our name.
    pub fn create<T>(
        self,
        mut mode: u32,
        umask: u32,
        create: impl FnOnce(Mode) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        if UMASK.get() != Some(umask) {
            if UMASK.get().is_some() || ffi::unshare_filesystem_context().is_ok() {
                rustix::process::umask(Mode::from_raw_mode(umask));
                UMASK.set(Some(umask));
            } else {
                mode &= !umask;
            }
        }
        let Self { uid, gid, .. } = self;
        let impersonation = ((uid, gid) != OWN_IDS.with(|&ids| ids)).then(Impersonation::begin);
        if impersonation.is_some() && !ffi::set_filesystem_ids(uid, gid) {
            log::warn!(
                "user {uid} of group {gid} cannot make files: the daemon lacks CAP_SETUID or CAP_SETGID"
            );
            return Err(Errno::PERM);
        }
        create(Mode::from_raw_mode(mode))
    }

    /// The number of the system call that the caller is waiting in, if we may look.
    fn system_call(self) -> Option<libc::c_long> {
        let look = || {
            std::thread::yield_now();
            std::fs::read_to_string(format!("/proc/{}/syscall", self.pid)).ok()
        };
        // It may not have gone to sleep yet.
        let call = std::iter::from_fn(look).take(100).find(|call| !call.starts_with("running"))?;
        call.split(' ').next()?.parse().ok()
    }

    /// Whether that call reads or writes, if it does either.
    pub fn is_reading(self) -> Option<bool> {
        let number = self.system_call()?;
        (READS.contains(&number) || WRITES.contains(&number)).then_some(READS.contains(&number))
    }

    /// Whether that call writes, or does anything else.
    pub fn is_writing(self) -> Option<bool> {
        self.system_call().map(|number| WRITES.contains(&number))
    }

    /// Whether the caller is in group `gid`, as far as can be told.
    pub fn is_in_group(self, gid: u32) -> bool {
        let status =
            || std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let lists = |line: &str| {
            line.strip_prefix("Groups:")
                .is_some_and(|ids| ids.split_whitespace().any(|id| id.parse() == Ok(gid)))
        };
        self.gid == gid || status().lines().any(lists)
    }
}
