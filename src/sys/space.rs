//! How much of a disk a user may still fill, and keeping a root daemon to that.

use std::cell::Cell;
use std::os::fd::AsFd;

use rustix::io::Result;
use rustix::thread::{CapabilitiesSecureBits, CapabilitySet};

use super::{FilesystemKind, ffi, second_now};

/// The size of a filesystem and its free bytes. One that has no fixed size gives a total of 0.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskSpace {
    pub total: u64,
    for_users: u64,
    for_root: u64,
}

impl DiskSpace {
    /// Under a project quota, these are the figures of the project that `fd` is in.
    pub fn of(fd: impl AsFd, kind: FilesystemKind) -> Result<Self> {
        let mut disk = rustix::fs::fstatvfs(fd)?;
        // The count of a full XFS can pass below zero.
        if disk.f_bavail > disk.f_blocks {
            (disk.f_bavail, disk.f_bfree) = (0, 0);
        }
        // Beside root's blocks, ext4 keeps 2% of the device, up to 4096 blocks, for its own metadata.
        let for_root = match kind.keeps_blocks_for_root() {
            true => disk.f_bfree.saturating_sub((disk.f_blocks / 25).min(4096)).max(disk.f_bavail),
            false => disk.f_bavail,
        };
        let [total, for_users, for_root] =
            [disk.f_blocks, disk.f_bavail, for_root].map(|it| it.saturating_mul(disk.f_frsize));
        Ok(Self { total, for_users, for_root })
    }

    pub fn free_for(self, uid: u32) -> u64 {
        if uid == 0 { self.for_root } else { self.for_users }
    }
}

/// How many bytes the quotas of this user and group leave, or `None` if the disk of `fd` has none.
pub(crate) fn quota_left(fd: impl AsFd, owner: [u32; 2]) -> Option<u64> {
    let left = |quota: libc::dqblk| {
        let is_overdue = (1..=second_now()).contains(&quota.dqb_btime);
        match if is_overdue { quota.dqb_bsoftlimit } else { quota.dqb_bhardlimit } {
            0 => u64::MAX,
            kib => kib.saturating_mul(1024).saturating_sub(quota.dqb_curspace),
        }
    };
    (0..).zip(owner).filter_map(|(kind, id)| ffi::quota(&fd, kind, id).ok()).map(left).min()
}

thread_local! {
    /// The user whose limits this thread has.
    static SPENDER: Cell<u32> = const { Cell::new(0) };
}

/// While this lives, the thread's allocations are limited as a user's are.
pub(crate) struct Spending {
    before: u32,
}

/// The capabilities have to outlast the change of uid, or the daemon would lose its other rights too.
fn spend_like(uid: u32) {
    SPENDER.set(uid);
    if super::is_root()
        && rustix::thread::capabilities_secure_bits()
            .is_ok_and(|bits| bits.contains(CapabilitiesSecureBits::NO_SETUID_FIXUP))
        && let Ok(mut sets) = rustix::thread::capabilities(None)
    {
        ffi::swap_filesystem_uid(uid);
        let is_unlimited = uid == 0 && sets.permitted.contains(CapabilitySet::SYS_RESOURCE);
        sets.effective.set(CapabilitySet::SYS_RESOURCE, is_unlimited);
        _ = rustix::thread::set_capabilities(None, sets);
    }
}

impl Spending {
    /// Gives this thread the quotas and the reserved blocks that user `uid` has. Its other rights stay.
    pub fn like(uid: u32) -> Self {
        let before = SPENDER.get();
        if uid != before {
            spend_like(uid);
        }
        Self { before }
    }

    /// The user whose limits this thread has.
    pub fn current() -> u32 {
        SPENDER.get()
    }

    /// For a new thread, which starts with the limits of the thread that made it.
    pub fn reset() {
        spend_like(0);
    }
}

impl Drop for Spending {
    fn drop(&mut self) {
        if SPENDER.get() != self.before {
            spend_like(self.before);
        }
    }
}
