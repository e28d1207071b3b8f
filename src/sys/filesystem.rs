//! What kind of filesystem a descriptor is on, and what follows from that.

use std::ffi::OsStr;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, Stat, StatxFlags};
use rustix::io::{Errno, Result};

use super::ffi;
use super::location::Location;

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const TMPFS: u32 = 0x0102_1994;
const F2FS: u32 = 0xf2f5_2010;
const ZFS: u32 = 0x2fc1_2fc1;
const BCACHEFS: u32 = 0xca45_1a4e;
const AUTOFS: u32 = 0x0187;
const FUSE: u32 = 0x6573_5546;
const NFS: u32 = 0x6969;
const CIFS: u32 = 0xff53_4d42;
const SMB2: u32 = 0xfe53_4d42;
const CEPH: u32 = 0x00c3_6400;
const NINE_P: u32 = 0x0102_1997;
const AFS: u32 = 0x6b41_4653;
const LUSTRE: u32 = 0x0bd0_0bd0;
const GFS2: u32 = 0x0116_1970;
const OCFS2: u32 = 0x7461_636f;
const GPFS: u32 = 0x4750_4653;
const BEEGFS: u32 = 0x1983_0326;

#[derive(Clone, Copy, Debug)]
pub(crate) struct FilesystemKind {
    magic: u32,
    device: u64,
}

impl FilesystemKind {
    pub fn of(fd: impl AsFd) -> Result<Self> {
        let (magic, device) = (rustix::fs::fstatfs(&fd)?.f_type as u32, Location::of(&fd)?.device);
        Ok(Self { magic, device })
    }

    /// Whether a listing that is opened anew at an offset goes on as the old one would. btrfs and tmpfs would add
    /// the entries that were made meanwhile, and a program that renames each would never end.
    pub fn resumes_listings(self) -> bool {
        [EXT4, XFS].contains(&self.magic)
    }

    /// Whether other machines may have it mounted too.
    pub fn is_shared(self) -> bool {
        match self.magic {
            NFS | CIFS | SMB2 | CEPH | NINE_P | AFS | LUSTRE | GFS2 | OCFS2 | GPFS | BEEGFS => true,
            FUSE => !super::mounts().iter().any(|mount| {
                mount.device == self.device && (mount.is_pleatfs() || mount.kind == "fuseblk")
            }),
            _ => false,
        }
    }

    pub fn is_automount(self) -> bool {
        self.magic == AUTOFS
    }

    /// Whether `syncfs` is known to do all that a sync of each file would.
    pub fn syncs_as_a_whole(self) -> bool {
        [EXT4, XFS, BTRFS].contains(&self.magic)
    }

    /// Whether `syncfs` puts written data on the disk. FUSE, for example, does not pass it to its daemon.
    pub fn honours_syncfs(self) -> bool {
        [EXT4, XFS, BTRFS, TMPFS, F2FS, ZFS, BCACHEFS, NFS, CEPH].contains(&self.magic)
    }

    /// Whether directories are listed in hash order, with the hashes as offsets.
    pub fn has_hashed_directories(self) -> bool {
        self.magic == EXT4
    }

    pub fn can_share_extents(self) -> bool {
        [XFS, BTRFS, BCACHEFS].contains(&self.magic)
    }

    /// Whether a file's second extended attribute may take a whole block.
    pub fn has_small_inodes(self) -> bool {
        self.magic == EXT4
    }

    pub(super) fn keeps_blocks_for_root(self) -> bool {
        [EXT4, F2FS].contains(&self.magic)
    }

    /// Whether the quota of a file's owner stops root too.
    pub fn holds_root_to_quotas(self) -> bool {
        self.magic == XFS
    }

    pub fn needs_space_to_free_space(self) -> bool {
        self.magic == XFS
    }

    /// Whether a lease is refused only for a file that is open elsewhere. On NFS and SMB the server decides.
    pub(super) fn has_local_leases(self) -> bool {
        ![NFS, CIFS, SMB2].contains(&self.magic)
    }

    /// Whether the kernel's cached inode attributes are always up to date.
    pub fn is_local(self) -> bool {
        [EXT4, XFS, BTRFS, TMPFS, F2FS, ZFS, BCACHEFS].contains(&self.magic)
    }

    /// A number that tells an inode from earlier ones with the same inode number, or 0 if there is none. The
    /// inode is the entry `name` of `fd`, or `fd` itself if `name` is empty.
    pub fn generation(self, fd: impl AsFd, name: &OsStr) -> u64 {
        // On other filesystems a file handle may change while the file stays the same.
        let is_steady = self.is_local() || self.magic == NFS;
        let handle = is_steady.then(|| ffi::file_handle(fd, name).ok()).flatten();
        handle.map_or(0, |handle| 1 << 32 | u64::from(crc32c::crc32c(&handle)))
    }

    /// A number for the filesystem or subvolume of `fd` that outlasts a reboot, if it has one.
    pub fn lasting_id(self, fd: impl AsFd) -> Option<u64> {
        // On other filesystems `f_fsid` is zero, derived from the device number, or new at each mount.
        let is_lasting = [EXT4, BTRFS, ZFS, BCACHEFS].contains(&self.magic);
        is_lasting.then(|| rustix::fs::fstatvfs(fd).ok()).flatten().map(|disk| disk.f_fsid)
    }
}

/// Whether timestamps on the filesystem of `fd` are whole seconds, as on ext4 with 128-byte inodes.
pub(crate) fn has_coarse_times(fd: impl AsFd) -> bool {
    let times = StatxFlags::ATIME | StatxFlags::MTIME | StatxFlags::CTIME | StatxFlags::BTIME;
    let found = rustix::fs::statx(fd, "", AtFlags::EMPTY_PATH, times);
    // An inode made by `mkfs` has whole seconds anyway, but a birth time if it is large enough for more.
    found.is_ok_and(|it| {
        [it.stx_atime, it.stx_mtime, it.stx_ctime].iter().all(|time| time.tv_nsec == 0)
            && it.stx_mask & StatxFlags::BTIME.bits() == 0
    })
}

/// Puts all of the filesystem of `fd` on its disk. ext4 without a journal writes its last metadata after
/// the cache flush of `syncfs`, so an `fsync` follows, which always flushes.
pub(crate) fn sync_filesystem(fd: impl AsFd) -> Result<()> {
    rustix::fs::syncfs(&fd)?;
    match rustix::fs::fsync(&fd) {
        // The filesystem is one that cannot be written.
        Err(Errno::INVAL | Errno::ROFS) => Ok(()),
        other => other,
    }
}

pub(crate) fn is_regular(stat: &Stat) -> bool {
    rustix::fs::FileType::from_raw_mode(stat.st_mode).is_file()
}
