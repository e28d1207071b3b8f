//! What a regular file looked like when the daemon last knew all about it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use rustix::fs::Stat;

use crate::format::Member;

/// Enough of a backing inode's `stat` to notice that something else has changed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) struct Stamp {
    /// A hash of the length and the modification time.
    pub content: u64,
    /// A hash of ctime, which also changes with a new name or mode.
    pub inode: u32,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        Self {
            content: hasher.hash_one((stat.st_size, stat.st_mtime, stat.st_mtime_nsec)),
            inode: hasher.hash_one((stat.st_ctime, stat.st_ctime_nsec)) as u32,
        }
    }
}

/// The logical size that the kernel has been given. With its write cache on, it ignores any later size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Size {
    Known(u64),
    /// The header could not be read. The kernel needs some size before the file can be removed, so it gets
    /// the stored length. Nothing is read or written until the file is emptied or gets a new node.
    Unknown(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) struct CachedStat {
    pub stamp: Stamp,
    pub size: Size,
    /// When a program last changed it, in nanoseconds of the epoch. Maintenance moves the inode's ctime only.
    pub changed: u64,
    pub pack_share: PackShare,
    /// Whether the inode has the true modification time. If not, a log that a crash left has it.
    pub inode_has_time: bool,
    /// Whether the file has been loaded, which confirms its size.
    pub was_loaded: bool,
    /// Whether a power cut may have torn it. Only opening it can tell.
    pub may_be_torn: bool,
    /// Whether the kernel's pages may differ from the file, and must go when it is next opened.
    pub pages_outdated: bool,
}

impl CachedStat {
    pub fn new(stat: &Stat, size: Size) -> Self {
        Self {
            stamp: Stamp::of(stat),
            size,
            changed: crate::sys::ctime(stat),
            pack_share: PackShare::default(),
            inode_has_time: true,
            was_loaded: false,
            may_be_torn: false,
            pages_outdated: false,
        }
    }

    /// The size, if it is known and the inode has the true mtime, so that `stat` need not load the file.
    pub fn complete_size(self) -> Option<u64> {
        match self.size {
            Size::Known(size) if self.inode_has_time => Some(size),
            _ => None,
        }
    }

    /// Whether ctime is as it was, so that `changed` still holds.
    pub fn has_same_ctime(&self, stat: &Stat) -> bool {
        Stamp::of(stat).inode == self.stamp.inode
    }

    /// Whether the inode is unchanged since this was cached. A change of ctime counts only if `watchful`.
    pub fn matches(&self, stat: &Stat, watchful: bool) -> bool {
        let now = Stamp::of(stat);
        now.content == self.stamp.content && (!watchful || now.inode == self.stamp.inode)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::fs) struct PackShare {
    /// The sectors of packs that count as the file's own, which are none unless it is packed.
    pub sectors: u32,
    /// Its pack has format 1, and so is found only in its directory.
    pub is_tied: bool,
}

pub(in crate::fs) fn pack_share(member: Option<Member>) -> PackShare {
    member.map_or_else(PackShare::default, |member| PackShare {
        sectors: ((member.share() + 256) / 512).max(1) as u32,
        is_tied: !member.is_pooled,
    })
}
