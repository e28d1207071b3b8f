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

use super::dispatch::{Adapter, within};
use super::replies::{answer, reply_attributes, reply_empty, reply_xattr};
use super::sentinel::Sentinels;
use super::session::Terms;
use super::translate::{self, asked, caller, handle, new_node};
use super::{chattr, control};
use crate::error::Error;
use crate::fs::{
    Asker, Attributes, Changes, ControlRequest, Effect, Filesystem, Lane, PERMIT_XATTR, Seek, Wait,
    WriteMode,
};
use crate::sys::DirEntry;

const MAX_WRITE: u32 = 1 << 20;
/// Requests at least this far into a file, and of the sizes below, count as part of a sequential stream.
const BULK_FROM: u64 = 1 << 20;
const BULK_READ: u32 = 64 << 10;
const BULK_WRITE: usize = 256 << 10;

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = self.caching.capabilities()
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        let (offered, minor) = (config.capabilities(), config.kernel_abi().1);
        let first = Terms { minor, offered: offered.bits(), granted: (wanted & offered).bits() };
        let granted = InitFlags::from_bits_retain(self.terms.get_or_init(|| first).granted);
        _ = config.add_capabilities(granted);
        // Before Linux 6.6 a direct-I/O file could not be mapped, so there writes use the page cache.
        self.caching.is_direct = granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        _ = config.set_max_write(MAX_WRITE);
        if self.fs.has_coarse_times() {
            _ = config.set_time_granularity(Duration::from_secs(1));
        }
        // All background requests (write-back, read-ahead) may wait for one file's lock.
        // Keep some threads free.
        let background = (self.threads * 3 / 4) as u16;
        _ = config.set_max_background(background).and(config.set_congestion_threshold(background));
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // The kernel looks up "." and ".." when it resolves a file handle.
        if name == "." {
            let how = Effect::None.at_once().in_lane(Some(Lane::Control));
            return self.serve(
                how,
                move |fs| fs.export.revive(parent.0),
                |it, found| it.entry(reply, found),
            );
        }
        let _slot = self.slot();
        if self.sentinels.asks(request) {
            return reply.entry(&Duration::ZERO, &self.sentinels.make(), Generation(0));
        }
        if name == ".." {
            return self.caching.entry(reply, self.call(|fs| fs.export.parent_of(parent.0)));
        }
        match self.call(|fs| fs.names.lookup(parent.0, name)) {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(error) if error.is(rustix::io::Errno::NOENT) => {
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
        let _slot = self.pacer.begin_part();
        self.fs.forget(ino.0, count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        if self.sentinels.includes(ino) {
            return self.describe_sentinel(ino, reply);
        }
        let (handle, caller) = (fh.map(|fh| handle(ino, fh)), caller(request));
        let how = match handle.filter(|handle| handle.writer) {
            Some(writer) => {
                Effect::Writes.on_if(ino.0, self.fs.files.write_must_wait(writer, caller))
            }
            None => Effect::None.at_once(),
        };
        let get = move |fs: &Filesystem| fs.metadata.getattr(ino.0, handle, caller);
        let writing = handle.filter(|handle| handle.writer).map(|_| self.fs.clone());
        self.serve(how, get, move |_, found| {
            reply_attributes(reply, found);
            // A call that was let pass as a read must not let the next write in.
            writing.inspect(|fs| fs.files.bar_if_refusing(ino.0));
        });
    }

    /// The kernel sends this request only for a program that asks for the birth time.
    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let caller = caller(request);
        let get = move |fs: &Filesystem| {
            Ok((fs.metadata.getattr(ino.0, None, caller)?, fs.metadata.born(ino.0)?))
        };
        self.serve(Effect::None.at_once(), get, |_, found| {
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
        if self.sentinels.has_caught(request, ino, mtime) {
            let _slot = self.slot();
            return self
                .fs
                .hear_sync(move || reply.attr(&Duration::ZERO, &Sentinels::attributes(ino)));
        } else if self.sentinels.includes(ino) {
            return self.describe_sentinel(ino, reply);
        }
        let (accessed, modified, caller) =
            (atime.map(translate::time), mtime.map(translate::time), caller(request));
        let changes =
            Changes { mode, uid, gid, size, accessed, modified, changed, drop_privileges };
        let how = match changes.is_only_modified() {
            true => Effect::Writes.after(Wait::QueuedWrites(ino.0)),
            false => Effect::Change.on(ino.0),
        };
        let set = move |fs: &Filesystem| fs.metadata.setattr(ino.0, caller, changes);
        self.serve(how.paid_by(caller), set, |_, found| reply_attributes(reply, found));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _slot = self.slot();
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
        let node = new_node(request, mode, umask);
        // A socket is made by `bind`, which does not retry after ESTALE.
        let dir = (FileType::from_raw_mode(mode) != FileType::Socket).then_some(parent);
        let make =
            move |fs: &Filesystem, name: &OsStr| fs.names.mknod(parent.0, name, node, rdev.into());
        self.on_new_name(request, (dir, Effect::Change.at_once()), (parent, name), make, reply);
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
        let node = new_node(request, mode, umask);
        let make = move |fs: &Filesystem, name: &OsStr| fs.names.mkdir(parent.0, name, node);
        self.on_new_name(request, within(parent), (parent, name), make, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, asked) = (name.to_owned(), asked(request));
        let remove =
            move |fs: &Filesystem| fs.names.remove((parent.0, &name), AtFlags::empty(), asked);
        self.on_names(request, within(parent), remove, |_, removed| reply_empty(reply, removed));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, asked) = (name.to_owned(), asked(request));
        let remove =
            move |fs: &Filesystem| fs.names.remove((parent.0, &name), AtFlags::REMOVEDIR, asked);
        self.on_names(request, within(parent), remove, |_, removed| reply_empty(reply, removed));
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
        let (target, caller) = (target.to_owned(), caller(request));
        let make =
            move |fs: &Filesystem, name: &OsStr| fs.names.symlink(parent.0, name, &target, caller);
        self.on_new_name(request, within(parent), (parent, name), make, reply);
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
        let (old, new, by) =
            (name.to_owned(), new_name.to_owned(), (caller(request), asked(request)));
        let rename = move |fs: &Filesystem| {
            fs.names.rename((parent.0, &old), (new_parent.0, &new), flags, by)
        };
        self.on_names(request, within(parent), rename, |_, renamed| reply_empty(reply, renamed));
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let make = move |fs: &Filesystem, name: &OsStr| fs.names.link(ino.0, parent.0, name);
        self.on_new_name(
            request,
            (Some(parent), Effect::Change.on(ino.0)),
            (parent, name),
            make,
            reply,
        );
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.sentinels.includes(ino) {
            let _slot = self.slot();
            return reply.opened(self.sentinels.open(request, ino, flags.0), FopenFlags::empty());
        } else if self.fs.options().needs_no_open() {
            let _slot = self.slot();
            return reply.error(Errno::ENOSYS);
        }
        let (handle, caller) = (translate::new_handle(ino.0, flags), caller(request));
        let how = match (handle.writer, handle.reader) {
            (false, _) => Effect::None.at_once(),
            // A database is opened read-write even just to be read.
            (true, true) => Effect::Writes.on(ino.0),
            (true, false) => Effect::Change.on(ino.0),
        };
        let (reading, number) =
            (translate::reading(flags), translate::file_handle(handle, asked(request)));
        let open = move |fs: &Filesystem| {
            fs.files
                .open(handle, caller, reading)
                .inspect(|_| fs.note_opened(number.0, handle, caller))
        };
        self.serve(how.paid_by(caller), open, move |caching, opened| {
            answer!(reply, opened, |keeps_pages| reply
                .opened(number, caching.open_flags(handle, keeps_pages)));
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
        self.on_new_file(
            request,
            (parent, Some(name)),
            (new_node(request, mode, umask), flags),
            reply,
        );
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
        if self.sentinels.asks(request) {
            let (_slot, made) = (self.slot(), self.sentinels.make());
            let handle = self.sentinels.open(request, made.ino, flags);
            return reply.created(
                &Duration::ZERO,
                &made,
                Generation(0),
                handle,
                FopenFlags::empty(),
            );
        }
        self.on_new_file(request, (parent, None), (new_node(request, mode, umask), flags), reply);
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
        let _slot = self.pacer.begin(offset >= BULK_FROM && size >= BULK_READ);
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
        let _slot = self.pacer.begin(offset >= BULK_FROM && data.len() >= BULK_WRITE);
        let direct = WriteMode::Direct {
            // The kernel sends no fsync of its own after a write that bypasses its cache altogether.
            sync: flags.0 & libc::O_DSYNC != 0,
            unprivileged: how
                .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                .then(|| caller(request)),
        };
        let mode =
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) { WriteMode::Deferred } else { direct };
        let is_direct = matches!(mode, WriteMode::Direct { .. });
        let respond = |written: Result<usize, Error>| {
            answer!(reply, written, |count| reply.written(count as u32))
        };
        if self.sentinels.includes(ino) {
            return respond(is_direct.then_some(data.len()).ok_or(rustix::io::Errno::IO.into()));
        }
        let how = match is_direct {
            true => Effect::Change.on(ino.0).paid_by(caller(request)),
            false => Effect::Writes.at_once(),
        };
        // The bytes are copied only if the request has to wait.
        let is_free = !(is_direct && self.fs.files.is_being_rewritten(ino.0));
        match is_free
            .then(|| self.fs.attempt_as(how, |fs| fs.data.write(ino.0, offset, data, mode)))
        {
            Some(Err(Error::Frozen)) | None => {
                let data = data.to_vec();
                self.fs.serve(how, move |fs| fs.data.write(ino.0, offset, &data, mode), respond)
            }
            Some(written) if is_direct => self.fs.acknowledge(move || respond(written)),
            Some(written) => respond(written),
        }
    }

    fn flush(&self, _: &Request, ino: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        if self.fs.options().needs_no_open() {
            let _slot = self.slot();
            return reply.error(Errno::ENOSYS);
        }
        let handle = handle(ino, fh);
        let how = Effect::None.on_if(ino.0, handle.writer);
        self.serve(how, move |fs| fs.files.flush(handle), |_, flushed| reply_empty(reply, flushed));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let was_open = self.fs.note_closed(fh.0, ino.0);
        // Reply first: nobody waits for a release, and it holds one of the kernel's few background slots.
        reply.ok();
        let handle = handle(ino, fh);
        let release = move |fs: &Filesystem| {
            was_open.then(|| fs.files.release(handle));
            Ok(())
        };
        self.serve(Effect::None.on_if(ino.0, handle.writer), release, |_, _| {});
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(
            Effect::None.on(ino.0),
            move |fs| fs.files.fsync(ino.0),
            |_, synced| reply_empty(reply, synced),
        );
    }

    fn opendir(&self, request: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let (_slot, noatime) = (self.slot(), flags.0 & libc::O_NOATIME != 0);
        if self.fs.listings.need_no_open() {
            return reply.error(Errno::ENOSYS);
        }
        answer!(
            reply,
            self.call(|fs| Ok(fs.listings.open(ino.0, noatime, asked(request)))),
            |(handle, cache)| { reply.opened(FileHandle(handle), translate::listing_flags(cache)) }
        );
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _slot = self.slot();
        self.fs.listings.release(ino.0, fh.0);
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let _slot = self.slot();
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
        let _slot = self.slot();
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
        // The lookup counts of the added entries have risen, so they must be sent. The error will recur.
        answer!(reply, if added { Ok(()) } else { listed }, |()| reply.ok());
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _slot = self.slot();
        reply_empty(reply, self.call(|fs| fs.listings.sync(ino.0)));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _slot = self.slot();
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
        let flags = XattrFlags::from_bits_retain(flags as u32);
        if name == PERMIT_XATTR {
            let _slot = self.slot();
            self.fs.control.permit(ino.0, caller(request));
            // Reply with an error, since after a success the kernel would update the file's ctime.
            return reply.error(Errno::from_i32(libc::ECANCELED));
        }
        let (name, value, caller) = (name.to_owned(), value.to_vec(), caller(request));
        let set = move |fs: &Filesystem| fs.xattrs.set(ino.0, caller, &name, &value, flags);
        self.serve(Effect::Change.on(ino.0).paid_by(caller), set, |_, set| reply_empty(reply, set));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _slot = self.slot();
        reply_xattr(reply, size, self.call(|fs| fs.xattrs.get(ino.0, name)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _slot = self.slot();
        reply_xattr(reply, size, self.call(|fs| fs.xattrs.list(ino.0, caller(request))));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, caller) = (name.to_owned(), caller(request));
        let remove = move |fs: &Filesystem| fs.xattrs.remove(ino.0, caller, &name);
        self.serve(Effect::Change.on(ino.0), remove, |_, removed| reply_empty(reply, removed));
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        data: &[u8],
        space: u32,
        reply: ReplyIoctl,
    ) {
        let caller = caller(request);
        if chattr::is_set(command)
            && let Ok(wanted) = chattr::decode(command, data)
        {
            let how = Effect::Change.on(ino.0).in_lane(Some(Lane::Control));
            let set = move |fs: &Filesystem| fs.flags.set(ino.0, wanted, caller);
            return self.serve(how, set, |_, set| answer!(reply, set, |()| reply.ioctl(0, &[])));
        }
        if command == control::OPCODE
            && let Ok(asked) = control::decode::<ControlRequest>(data)
        {
            let (asker, replies) =
                (Asker { caller, id: ino.0, owner: control::owner_in(data) }, self.replies.clone());
            let how = Effect::None.at_once().in_lane(asked.lane());
            return self.serve(
                how,
                move |fs| replies.answer(fs, asker, &asked),
                |_, answered| answer!(reply, answered, |buffer| reply.ioctl(0, &buffer)),
            );
        }
        let _slot = self.slot();
        let result = match command {
            _ if chattr::is_get(command) => {
                self.call(|fs| Ok(chattr::encode(command, fs.flags.get(ino.0)?, space)))
            }
            _ if chattr::is_set(command) => chattr::decode(command, data).map(|_| Vec::new()),
            control::OPCODE => Err(Error::OtherVersion),
            _ => Err(rustix::io::Errno::NOTTY.into()),
        };
        answer!(reply, result, |bytes| reply.ioctl(0, &bytes));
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
        let (mode, caller) = (FallocateFlags::from_bits_retain(mode as u32), caller(request));
        let allocate = move |fs: &Filesystem| fs.data.fallocate(ino.0, caller, offset, len, mode);
        self.serve(Effect::Change.on(ino.0).paid_by(caller), allocate, |_, done| {
            reply_empty(reply, done)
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
        let seek = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let (caller, has_writers) = (caller(request), self.fs.files.has_writers(ino.0));
        // The answer waits for the file's writes, which need the threads that serve requests.
        let how =
            Effect::None.on_if(ino.0, has_writers).in_lane(has_writers.then_some(Lane::Control));
        self.serve(
            how,
            move |fs| fs.data.seek(ino.0, offset as u64, seek, caller),
            |_, found| answer!(reply, found, |found| reply.offset(found as i64)),
        );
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
        let (from, to, caller) =
            ((source.0, source_offset), (target.0, target_offset), caller(request));
        let copy =
            move |fs: &Filesystem| fs.data.copy_range(from, to, len.min(u32::MAX.into()), caller);
        self.serve(Effect::Change.on(target.0).paid_by(caller), copy, |_, copied| {
            answer!(reply, copied, |count| reply.written(count as u32))
        });
    }
}
