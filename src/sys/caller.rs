//! Creating files on behalf of another process.

use std::cell::Cell;

use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::process::{Pid, getegid, geteuid};
use rustix::thread::CapabilitiesSecureBits;

use super::ffi;

const READS: [libc::c_long; 6] = [
    libc::SYS_lseek,
    libc::SYS_read,
    libc::SYS_pread64,
    libc::SYS_readv,
    libc::SYS_preadv,
    libc::SYS_preadv2,
];
const VECTORED_WRITES: [libc::c_long; 3] =
    [libc::SYS_writev, libc::SYS_pwritev, libc::SYS_pwritev2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// A read or a seek.
    Reading,
    /// With the number of bytes, if the call gives it.
    Writing(Option<u64>),
    Other,
}

/// The process behind a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

impl Caller {
    /// Whether it could run any program with this process's rights anyway, as it cannot from a container
    /// or a sandbox.
    pub fn is_as_trusted_as_us(self) -> bool {
        let is_same = |link: &str| {
            let [theirs, ours] = [self.pid.to_string(), "self".into()].map(|process| {
                rustix::fs::stat(format!("/proc/{process}/{link}")).map(|it| (it.st_dev, it.st_ino))
            });
            theirs.is_ok() && theirs == ours
        };
        let capabilities = |pid| rustix::thread::capabilities(pid).map(|it| it.permitted);
        let has_ours = || {
            Some(
                capabilities(Some(Pid::from_raw(self.pid as i32)?))
                    .ok()?
                    .contains(capabilities(None).ok()?),
            )
        };
        ["ns/mnt", "ns/user", "root"].into_iter().all(is_same)
            && (!super::is_root() || has_ours() == Some(true))
    }
}

/// Lets threads started from now on keep root's capabilities while they create files as another user. The
/// kernel has already checked the caller's permissions, with supplementary groups that we are not told of.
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
struct Impersonation(u32);

impl Impersonation {
    fn begin(uid: u32) -> Self {
        Self(ffi::swap_filesystem_uid(uid))
    }
}

impl Drop for Impersonation {
    fn drop(&mut self) {
        OWN_IDS.with(|&(_, gid)| ffi::set_filesystem_ids(self.0, gid));
    }
}

impl Caller {
    pub fn is_root(self) -> bool {
        self.uid == 0
    }

    /// This process, for a job that it runs for itself.
    pub fn own() -> Self {
        Self { uid: 0, gid: 0, pid: std::process::id() }.with_own_ids()
    }

    /// Whether it is the user of this process, or root.
    pub fn runs_this_process(self) -> bool {
        self.is_root() || self.uid == geteuid().as_raw()
    }

    /// The same caller, with the uid and gid of our own process.
    pub fn with_own_ids(self) -> Self {
        OWN_IDS.with(|&(uid, gid)| Self { uid, gid, ..self })
    }

    /// Runs `create` under the caller's ids and umask, and passes it the mode to ask for. The underlying
    /// filesystem then picks owner, group and ACL in one step, just as it would for the caller. Fails if this
    /// process may not take the caller's ids, since the file would then be ours.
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
        let impersonation =
            ((uid, gid) != OWN_IDS.with(|&ids| ids)).then(|| Impersonation::begin(uid));
        if impersonation.is_some() && !ffi::set_filesystem_ids(uid, gid) {
            log::warn!(
                "user {uid} of group {gid} cannot make files: the daemon lacks CAP_SETUID or CAP_SETGID"
            );
            return Err(Errno::PERM);
        }
        create(Mode::from_raw_mode(mode))
    }

    /// The number and the arguments of the system call that the caller is waiting in, if we may look.
    fn system_call(self) -> Option<(libc::c_long, Vec<u64>)> {
        let look = || {
            std::thread::yield_now();
            std::fs::read_to_string(format!("/proc/{}/syscall", self.pid)).ok()
        };
        // The caller may not have gone to sleep yet.
        let call = std::iter::from_fn(look).take(100).find(|call| !call.starts_with("running"))?;
        let mut words = call.split_whitespace();
        let number = words.next()?.parse().ok()?;
        Some((
            number,
            words.map_while(|it| u64::from_str_radix(it.strip_prefix("0x")?, 16).ok()).collect(),
        ))
    }

    /// What the caller's current system call does to the file with inode number `ino`. `None` if unknown.
    pub fn activity(self, ino: u64) -> Option<Activity> {
        let (number, arguments) = self.system_call()?;
        let target = match number {
            // A kernel thread, such as a loop device's, shows nothing but zeros.
            _ if arguments.iter().all(|&argument| argument == 0) => return None,
            _ if READS.contains(&number) => return Some(Activity::Reading),
            _ if VECTORED_WRITES.contains(&number) => return Some(Activity::Writing(None)),
            libc::SYS_write | libc::SYS_pwrite64 => {
                return Some(Activity::Writing(arguments.get(2).copied()));
            }
            libc::SYS_sendfile => arguments.first()?,
            libc::SYS_splice | libc::SYS_copy_file_range => arguments.get(2)?,
            libc::SYS_io_submit | libc::SYS_io_uring_enter => return None,
            _ => return Some(Activity::Other),
        };
        let about = std::fs::read_to_string(format!("/proc/{}/fdinfo/{target}", self.pid)).ok()?;
        let found = about.lines().find_map(|line| line.strip_prefix("ino:"))?;
        Some(if found.trim().parse() == Ok(ino) {
            Activity::Writing(None)
        } else {
            Activity::Reading
        })
    }

    /// The caller's niceness, or 0 if it cannot be read.
    pub fn niceness(self) -> i32 {
        let pid = rustix::process::Pid::from_raw(self.pid as i32);
        pid.and_then(|pid| rustix::process::getpriority_process(Some(pid)).ok()).unwrap_or(0)
    }

    /// The caller's supplementary groups, if they can be told.
    pub fn groups(self) -> Option<Vec<u32>> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?;
        let ids = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
        ids.split_whitespace().map(|id| id.parse().ok()).collect()
    }

    /// Whether the caller is in group `gid`, as far as can be told.
    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == gid || self.groups().is_some_and(|groups| groups.contains(&gid))
    }
}
