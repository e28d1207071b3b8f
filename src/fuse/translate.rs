//! Converting between `fuser`'s types and the filesystem's.

use std::time::UNIX_EPOCH;

use fuser::{
    FileAttr, FileHandle, FopenFlags, INodeNo, OpenAccMode, OpenFlags, Request, TimeOrNow,
};
use rustix::fs::FileType;

use crate::fs::{Asked, Attributes, Handle, ListingCache, NewNode, Reading, Time};
use crate::sys::{self, Caller};

/// What `stat` suggests for the size of a read or a write. The kernel's write cache also tracks
/// dirty bytes in this unit, so a larger one would turn small writes into large ones.
const IO_SIZE: u32 = 4096;
/// The kernel sets this bit in the number of a request that it resends.
const RESENT: u64 = 1 << 63;

pub(super) fn caller(request: &Request) -> Caller {
    // Ids are missing only on an id-mapped mount, which is not offered.
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: request.pid(),
    }
}

pub(super) fn new_node(request: &Request, mode: u32, umask: u32) -> NewNode {
    NewNode { caller: caller(request), mode, umask }
}

pub(super) fn new_handle(id: u64, flags: OpenFlags) -> Handle {
    let access = flags.acc_mode();
    Handle {
        id,
        reader: access != OpenAccMode::O_WRONLY,
        writer: access != OpenAccMode::O_RDONLY,
        appends: flags.0 & libc::O_APPEND != 0,
    }
}

pub(super) fn reads(flags: i32) -> bool {
    OpenFlags(flags).acc_mode() != OpenAccMode::O_WRONLY
}

pub(super) fn handle(ino: INodeNo, fh: FileHandle) -> Handle {
    Handle { id: ino.0, reader: fh.0 & 2 != 0, writer: fh.0 & 1 != 0, appends: fh.0 & 4 != 0 }
}

pub(super) fn asked(request: &Request) -> Asked {
    let number = request.unique().0;
    Asked { number: number & !RESENT, is_resent: number & RESENT != 0 }
}

/// A file handle that no other request gets from any daemon, with the access mode in its low three bits.
pub(super) fn file_handle(handle: Handle, asked: Asked) -> FileHandle {
    FileHandle(
        asked.number << 2
            | u64::from(handle.appends) << 2
            | u64::from(handle.reader) << 1
            | u64::from(handle.writer),
    )
}

pub(super) fn reading(flags: OpenFlags) -> Reading {
    match flags.0 {
        bits if bits & libc::O_NOATIME != 0 => Reading::NoAtime,
        bits if bits & libc::O_DIRECT != 0 => Reading::Direct,
        _ => Reading::Cached,
    }
}

pub(super) fn listing_flags(cache: ListingCache) -> FopenFlags {
    match cache {
        ListingCache::Bypass => FopenFlags::FOPEN_KEEP_CACHE,
        ListingCache::Fill | ListingCache::Replace => FopenFlags::FOPEN_CACHE_DIR,
        ListingCache::Use => FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE,
    }
}

pub(super) fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::Now => Time::Now,
        TimeOrNow::SpecificTime(time) => Time::At(time),
    }
}

pub(super) fn kind(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
    }
}

/// Attributes for a reply that names a node. There `fuser` uses the `ino` field as the node id.
pub(super) fn entry(found: &Attributes) -> FileAttr {
    FileAttr { ino: INodeNo(found.id), ..attributes(found) }
}

pub(super) fn attributes(Attributes { stat, .. }: &Attributes) -> FileAttr {
    let time = |seconds, nanos| sys::join_time(seconds, nanos as u32).unwrap_or(UNIX_EPOCH);
    FileAttr {
        size: stat.st_size as u64,
        blocks: stat.st_blocks as u64,
        atime: time(stat.st_atime, stat.st_atime_nsec),
        mtime: time(stat.st_mtime, stat.st_mtime_nsec),
        ctime: time(stat.st_ctime, stat.st_ctime_nsec),
        perm: (stat.st_mode & 0o7777) as u16,
        nlink: stat.st_nlink as _,
        uid: stat.st_uid,
        gid: stat.st_gid,
        rdev: stat.st_rdev as u32,
        ..no_attributes(stat.st_ino, FileType::from_raw_mode(stat.st_mode))
    }
}

/// Dummy attributes for an entry that has only a name. The invalid size makes the kernel ignore them.
pub(super) fn no_attributes(ino: u64, file_type: FileType) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino),
        size: u64::MAX,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: kind(file_type),
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: IO_SIZE,
        flags: 0,
    }
}
