//! One handler for each request.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr,
    StatxMask, TimeOrNow, WriteFlags,
};
use rustix::fs::{AtFlags, FallocateFlags, FileType, XattrFlags};

use super::dispatch::Adapter;
use super::replies::{answer, reply_attributes, reply_empty, reply_xattr};
use super::translate::{self, caller, handle, new_node};
use super::{chattr, control};
use crate::fs::{Asker, Attributes, Changes, Filesystem, PERMIT_XATTR, Seek, WriteMode};
use crate::sys::DirEntry;

const MAX_WRITE: u32 = 1 << 20;
/// Requests this large and this far into a file are taken for part of a stream.
const BULK_FROM: u64 = 1 << 20;
const BULK_READ: u32 = 64 << 10;
const BULK_WRITE: usize = 256 << 10;

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let caching = if self.caching.writes_through {
            InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
        } else {
            InitFlags::FUSE_WRITEBACK_CACHE
        };
        let wanted = caching
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        _ = config.add_capabilities(wanted & config.capabilities());
        // Before Linux 6.6 such a file could not be mapped. Writes go through its pages there.
        self.caching.is_direct =
            self.caching.writes_through && config.capabilities().contains(caching);
        _ = config.set_max_write(MAX_WRITE);
        // One file's write-back and read-ahead may all wait for its lock. Some threads stay free.
        let background = (self.threads * 3 / 4) as u16;
        _ = config.set_max_background(background).and(config.set_congestion_threshold(background));
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turn();
        // The kernel asks for these two when it follows a file handle.
        if name == "." {
            return self.aside_if(true, move |this| {
                this.caching.entry(reply, this.call(|fs| fs.export.revive(parent.0)))
            });
        } else if name == ".." {
            return self.caching.entry(reply, self.call(|fs| fs.export.parent_of(parent.0)));
        }
        match self.call(|fs| fs.names.lookup(parent.0, name)) {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(error) if error.errno() == libc::ENOENT => {
                reply.entry(
                    &self.caching.name_lifetime,
                    &translate::no_attributes(0, FileType::RegularFile),
                    Generation(0),
                );
            }
            result => self.caching.entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _turn = self.pacer.begin_part();
        self.fs.names.forget(ino.0, count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        self.on_file(request, ino, move |this, caller| {
            let handle = fh.map(|fh| handle(ino, fh));
            let get = |fs: &Filesystem| fs.metadata.getattr(ino.0, handle, caller);
            let may_write = handle.is_some_and(|handle| handle.writer);
            reply_attributes(reply, if may_write { this.announce(get) } else { this.call(get) });
        });
    }

    /// The kernel sends it only for a program that asks for the birth time.
    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.on_file(request, ino, move |this, caller| {
            let found = this.call(|fs| {
                Ok((fs.metadata.getattr(ino.0, None, caller)?, fs.metadata.born(ino.0)?))
            });
            answer!(reply, found, |(found, btime)| reply.statx(
                &found.lifetime,
                &StatxAttr { btime, ..translate::attributes(&found).into() }
            ));
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        self.on_file(request, ino, move |this, caller| {
            let (accessed, modified) = (atime.map(translate::time), mtime.map(translate::time));
            let changes =
                Changes { mode, uid, gid, size, accessed, modified, changed, drop_privileges };
            let set = |fs: &Filesystem| fs.metadata.setattr(ino.0, caller, changes);
            reply_attributes(
                reply,
                if changes.is_only_modified() { this.announce(set) } else { this.change(set) },
            );
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.turn();
        answer!(reply, self.call(|fs| fs.names.readlink(ino.0)), |target| reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, node) = (name.to_owned(), new_node(request, mode, umask));
        // A socket is made by `bind`, which does not try again.
        let dir = (FileType::from_raw_mode(mode) != FileType::Socket).then_some(parent);
        let make = move |fs: &Filesystem| fs.names.mknod(parent.0, &name, node, rdev.into());
        self.on_names(request, dir, make, |caching, made| caching.entry(reply, made));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, node) = (name.to_owned(), new_node(request, mode, umask));
        let make = move |fs: &Filesystem| fs.names.mkdir(parent.0, &name, node);
        self.on_names(request, Some(parent), make, |caching, made| caching.entry(reply, made));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        let remove = move |fs: &Filesystem| fs.names.remove(parent.0, &name, AtFlags::empty());
        self.on_names(request, Some(parent), remove, |_, removed| reply_empty(reply, removed));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        let remove = move |fs: &Filesystem| fs.names.remove(parent.0, &name, AtFlags::REMOVEDIR);
        self.on_names(request, Some(parent), remove, |_, removed| reply_empty(reply, removed));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target, caller) = (name.to_owned(), target.to_owned(), caller(request));
        let make = move |fs: &Filesystem| fs.names.symlink(parent.0, &name, &target, caller);
        self.on_names(request, Some(parent), make, |caching, made| caching.entry(reply, made));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let flags = rustix::fs::RenameFlags::from_bits_retain(flags.bits());
        let (old, new, caller) = (name.to_owned(), new_name.to_owned(), caller(request));
        let rename = move |fs: &Filesystem| {
            fs.names.rename((parent.0, &old), (new_parent.0, &new), flags, caller)
        };
        self.on_names(request, Some(parent), rename, |_, renamed| reply_empty(reply, renamed));
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        let make = move |fs: &Filesystem| fs.names.link(ino.0, parent.0, &name);
        self.on_names(request, Some(parent), make, |caching, made| caching.entry(reply, made));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.on_file(request, ino, move |this, caller| {
            let handle = translate::new_handle(ino.0, flags);
            let open =
                |fs: &Filesystem| fs.files.open(handle, caller.pid, flags.0 & libc::O_NOATIME != 0);
            let opened = match (handle.writer, handle.reader) {
                (false, _) => this.call(open),
                // A database is opened like this in order to read it, too.
                (true, true) => this.announce(open),
                (true, false) => this.change(open),
            };
            answer!(reply, opened, |keeps_pages| reply
                .opened(translate::file_handle(handle), this.caching.open_flags(keeps_pages)));
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (name, node) = (name.to_owned(), new_node(request, mode, umask));
        let make = move |fs: &Filesystem| fs.names.create(parent.0, Some(&name), node);
        self.on_names(request, Some(parent), make, move |caching, made| match made {
            // The name appeared behind the kernel's back. This makes it look again, and check access.
            Err(error) if error.errno() == libc::EEXIST && flags & libc::O_EXCL == 0 => {
                reply.error(Errno::ESTALE)
            }
            made => caching.created(reply, flags, made),
        });
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let node = new_node(request, mode, umask);
        let make = move |fs: &Filesystem| {
            let mut entry = fs.names.create(parent.0, None, node)?;
            // The kernel takes one link away from what it is told.
            entry.stat.st_nlink = 1;
            Ok(entry)
        };
        self.on_names(request, None, make, move |caching, made| {
            caching.created(reply, flags, made)
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.pacer.begin(offset >= BULK_FROM && size >= BULK_READ);
        READ_BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            let read = self.call(|fs| fs.data.read(ino.0, offset, &mut buffer[..size as usize]));
            answer!(reply, read, |len| reply.data(&buffer[..len]));
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.pacer.begin(offset >= BULK_FROM && data.len() >= BULK_WRITE);
        let direct = WriteMode::Direct {
            // Writes that bypass the kernel's cache altogether are followed by no fsync of its own.
            sync: flags.0 & libc::O_DSYNC != 0,
            unprivileged: how
                .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                .then(|| caller(request)),
        };
        let mode =
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) { WriteMode::Deferred } else { direct };
        let is_direct = matches!(mode, WriteMode::Direct { .. });
        let serve = move |this: &Self, data: &[u8]| {
            let write = |fs: &Filesystem| fs.data.write(ino.0, offset, data, mode);
            let written = if is_direct { this.change(write) } else { this.announce(write) };
            answer!(reply, written, |count| reply.written(count as u32));
        };
        if is_direct && self.may_wait_for(ino) {
            let data = data.to_vec();
            self.aside_if(true, move |this| serve(this, &data));
        } else {
            serve(self, data);
        }
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.on_file(request, ino, move |this, _| {
            reply_empty(reply, this.call(|fs| fs.files.flush(handle(ino, fh))));
        });
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.on_file(request, ino, move |this, _| {
            let release = |fs: &Filesystem| {
                fs.control.release(fh.0);
                fs.files.release(handle(ino, fh));
                Ok(())
            };
            reply_empty(reply, this.call(release));
        });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.on_file(request, ino, move |this, _| {
            reply_empty(reply, this.call(|fs| fs.files.fsync(ino.0)));
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let (_turn, unnoticed) = (self.turn(), flags.0 & libc::O_NOATIME != 0);
        answer!(reply, self.call(|fs| Ok(fs.listings.open(unnoticed))), |handle| reply
            .opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        let _turn = self.turn();
        self.aside_if(self.fs.control.is_freezing(fh.0), move |this| {
            this.fs.control.release(fh.0);
            this.fs.listings.release(fh.0);
            reply.ok();
        });
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let _turn = self.turn();
        answer!(reply, self.call(|fs| fs.listings.read(ino.0, fh.0, offset)), |entries| {
            let is_full = |entry: &DirEntry| {
                reply.add(INodeNo(entry.ino), entry.next, translate::kind(entry.kind), &entry.name)
            };
            _ = entries.iter().any(is_full);
            reply.ok()
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.turn();
        let mut added = false;
        let mut add = |listed: &DirEntry, found: Option<&Attributes>| {
            let attributes = found.map_or_else(
                || translate::no_attributes(listed.ino, listed.kind),
                translate::entry,
            );
            let lifetime = found.map_or(Duration::ZERO, |found| self.caching.entry_lifetime(found));
            let taken = !reply.add(
                attributes.ino,
                listed.next,
                &listed.name,
                &lifetime,
                &attributes,
                Generation(found.map_or(0, |found| found.generation.into())),
            );
            added |= taken;
            taken
        };
        let listed =
            self.call(|fs| fs.listings.read_with_attributes(ino.0, fh.0, offset, &mut add));
        // The entries added have been counted, so they must arrive. The error will recur.
        answer!(reply, if added { Ok(()) } else { listed }, |()| reply.ok());
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turn();
        reply_empty(reply, self.call(|fs| fs.listings.sync(ino.0)));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.turn();
        answer!(reply, self.call(|fs| fs.metadata.statfs()), |disk| reply.statfs(
            disk.f_blocks,
            disk.f_bfree,
            disk.f_bavail,
            disk.f_files,
            disk.f_ffree,
            disk.f_bsize as u32,
            disk.f_namemax as u32,
            disk.f_frsize as u32
        ));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turn();
        let flags = XattrFlags::from_bits_retain(flags as u32);
        if name == PERMIT_XATTR {
            self.fs.control.permit(ino.0, caller(request));
            // After a success the kernel would move the file's ctime.
            return reply.error(Errno::from_i32(libc::ECANCELED));
        }
        let (name, value, caller) = (name.to_owned(), value.to_vec(), caller(request));
        self.aside_if(self.may_wait_for(ino), move |this| {
            reply_empty(
                reply,
                this.change(|fs| fs.xattrs.set(ino.0, caller, &name, &value, flags)),
            );
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.turn();
        reply_xattr(reply, size, self.call(|fs| fs.xattrs.get(ino.0, name)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.turn();
        reply_xattr(reply, size, self.call(|fs| fs.xattrs.list(ino.0, caller(request))));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.on_file(request, ino, move |this, _| {
            reply_empty(reply, this.change(|fs| fs.xattrs.remove(ino.0, &name)))
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        flags: IoctlFlags,
        command: u32,
        data: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let _turn = self.turn();
        if chattr::is_get(command) {
            let found = self.call(|fs| fs.flags.get(ino.0));
            return answer!(reply, found, |found| reply
                .ioctl(0, &chattr::encode(command, found, room)));
        } else if chattr::is_set(command) {
            let (wanted, caller) = (chattr::decode(command, data), caller(request));
            return self.aside_if(true, move |this| {
                let set =
                    wanted.and_then(|wanted| this.change(|fs| fs.flags.set(ino.0, wanted, caller)));
                answer!(reply, set, |()| reply.ioctl(0, &[]));
            });
        } else if command != control::OPCODE {
            return reply.error(Errno::ENOTTY);
        }
        let handle = (!flags.contains(IoctlFlags::FUSE_IOCTL_DIR)).then(|| handle(ino, fh));
        let (asker, data) =
            (Asker { caller: caller(request), id: ino.0, owner: fh.0, handle }, data.to_vec());
        self.aside_if(true, move |this| {
            let answered = this.call(|fs| this.replies.answer(fs, asker, &data));
            answer!(reply, answered, |buffer| reply.ioctl(0, &buffer));
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.on_file(request, ino, move |this, caller| {
            let mode = FallocateFlags::from_bits_retain(mode as u32);
            reply_empty(
                reply,
                this.change(|fs| fs.data.fallocate(ino.0, caller, offset, len, mode)),
            );
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _turn = self.turn();
        let seek = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let caller = caller(request);
        // The answer waits for the file's writes, which need the threads that serve requests.
        self.aside_if(self.fs.files.has_writers(ino.0), move |this| {
            let found = this.call(|fs| fs.data.seek(ino.0, offset as u64, seek, caller));
            answer!(reply, found, |found| reply.offset(found as i64));
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.on_file(request, target, move |this, caller| {
            let len = len.min(u32::MAX.into());
            let copied = this.change(|fs| {
                fs.data.copy_range(
                    (source.0, source_offset),
                    (target.0, target_offset),
                    len,
                    caller,
                )
            });
            answer!(reply, copied, |count| reply.written(count as u32));
        });
    }
}
