//! The calls that have no safe wrapper. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;

use super::descriptors;

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Forks, and returns true in the child. Refuses if this process has a second thread.
pub(crate) fn fork() -> io::Result<bool> {
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("cannot go to the background once threads are running"));
    }
    // SAFETY: with one thread, no lock is held that the child could not release.
    Ok(checked(unsafe { libc::fork() })? == 0)
}

/// Makes the child receive SIGTERM when the thread that spawns it ends.
pub(crate) fn ending_with_us(command: &mut Command) -> &mut Command {
    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(ask) }
}

/// Opens the directory `name` in `dir`, with the rights that a user namespace gives over its user's own files.
pub(super) fn open_in_user_namespace(dir: OwnedFd, name: CString) -> io::Result<OwnedFd> {
    let [uid, gid] = [rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()];
    let maps = [
        (c"/proc/self/setgroups", "deny".into()),
        (c"/proc/self/uid_map", format!("{uid} {uid} 1")),
        (c"/proc/self/gid_map", format!("{gid} {gid} 1")),
    ];
    let (ours, theirs) = UnixStream::pair()?;
    let open = move || {
        unshare_mounts()?;
        for (path, text) in &maps {
            rustix::io::write(
                rustix::fs::open(*path, OFlags::WRONLY, Mode::empty())?,
                text.as_bytes(),
            )?;
        }
        let found = rustix::fs::openat(
            &dir,
            &name,
            OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW,
            Mode::empty(),
        )?;
        // The error ends the child before it runs anything.
        descriptors::send(&theirs, b"+", Some(found.as_fd()))
            .and(Err(rustix::io::Errno::CANCELED.into()))
    };
    let mut child = Command::new("true");
    // SAFETY: the closure makes system calls only, and neither allocates nor takes a lock.
    _ = unsafe { child.pre_exec(open) }.status();
    drop(child);
    descriptors::receive(ours)?.1.ok_or_else(|| io::ErrorKind::PermissionDenied.into())
}

/// Sets the filesystem uid and gid of this thread only. False if that is not permitted.
pub(super) fn set_filesystem_ids(uid: u32, gid: u32) -> bool {
    // SAFETY: all four calls take plain integers.
    unsafe {
        libc::setfsgid(gid);
        libc::setfsuid(uid);
        // These calls report no errors. Given an invalid id, they return the current one.
        (libc::setfsuid(u32::MAX) as u32, libc::setfsgid(u32::MAX) as u32) == (uid, gid)
    }
}

/// Sets the filesystem uid of this thread only, and returns the one that it had.
pub(super) fn swap_filesystem_uid(uid: u32) -> u32 {
    // SAFETY: the call takes a plain integer.
    unsafe { libc::setfsuid(uid) as u32 }
}

/// The quota of user (`kind` 0) or group (`kind` 1) `id`, on the filesystem of `fd`. It takes Linux 5.14.
pub(super) fn quota(fd: impl AsFd, kind: libc::c_int, id: u32) -> io::Result<libc::dqblk> {
    let (fd, command) = (fd.as_fd().as_raw_fd(), libc::QCMD(libc::Q_GETQUOTA, kind));
    // SAFETY: `dqblk` consists of integers, for which zero is valid, and Q_GETQUOTA fills in one.
    unsafe {
        let mut quota: libc::dqblk = std::mem::zeroed();
        checked(libc::syscall(libc::SYS_quotactl_fd, fd, command, id, &raw mut quota) as _)?;
        Ok(quota)
    }
}

/// The bytes by which the filesystem would name an inode to an NFS client: the entry `name` of `fd`, or
/// with an empty name `fd` itself.
pub(super) fn file_handle(fd: impl AsFd, name: &OsStr) -> io::Result<Vec<u8>> {
    #[repr(C)]
    struct Handle {
        len: u32,
        kind: i32,
        bytes: [u8; 128],
    }
    let name = CString::new(name.as_encoded_bytes())?;
    let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0);
    // SAFETY: `Handle` is a `file_handle` followed by as many bytes as its first field says.
    checked(unsafe {
        libc::name_to_handle_at(
            fd.as_fd().as_raw_fd(),
            name.as_ptr(),
            (&raw mut handle).cast(),
            &raw mut mount,
            libc::AT_EMPTY_PATH,
        )
    })?;
    Ok(handle.bytes.iter().take(handle.len as usize).copied().collect())
}

/// A zeroed `Stat` to fill in. Its padding fields are private, so no literal can make one.
pub(super) fn empty_stat() -> rustix::fs::Stat {
    // SAFETY: `Stat` consists of integers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// Takes a write lease, or with `false` gives it up.
pub(super) fn set_lease(fd: impl AsFd, held: bool) -> io::Result<()> {
    const F_SETSIG: libc::c_int = 10;
    let (fd, kind) = (fd.as_fd().as_raw_fd(), if held { libc::F_WRLCK } else { libc::F_UNLCK });
    // SAFETY: both commands take an integer.
    unsafe {
        // A lease break signals us. The default, SIGIO, would end the process, but SIGURG is ignored.
        checked(libc::fcntl(fd, F_SETSIG, libc::SIGURG))?;
        checked(libc::fcntl(fd, libc::F_SETLEASE, kind)).map(drop)
    }
}

/// Whether `fd` has a write lease that nobody is waiting to break.
pub(super) fn has_lease(fd: impl AsFd) -> bool {
    // SAFETY: the command takes no argument.
    unsafe { libc::fcntl(fd.as_fd().as_raw_fd(), libc::F_GETLEASE) == libc::F_WRLCK }
}

/// Writes a file's dirty pages back and waits for them, without taking its inode's lock.
pub(crate) fn write_pages_back(fd: impl AsFd) -> io::Result<()> {
    write_range_back(fd, 0)
}

/// Like [`write_pages_back`], for the first `len` bytes, or for the whole file if `len` is 0.
pub(crate) fn write_range_back(fd: impl AsFd, len: u64) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes plain integers.
    checked(unsafe { libc::sync_file_range(fd.as_fd().as_raw_fd(), 0, len as _, flags) }).map(drop)
}

pub(crate) struct FileExtent {
    pub logical: Range<u64>,
    /// Whether data has been written to the extent. `SEEK_HOLE` cannot tell: once an unwritten extent has
    /// been read, it counts as data.
    pub is_written: bool,
    /// The extent's offset on the disk, if a reflinked copy or a snapshot shares it.
    pub shared_at: Option<u64>,
    /// Whether the disk has compressed it.
    pub is_encoded: bool,
    /// Whether it lies among the filesystem's own records, and has no block.
    pub is_inline: bool,
}

/// The first few extents of a file that reach into `range`.
pub(crate) fn extents(fd: impl AsFd, range: Range<u64>) -> io::Result<Vec<FileExtent>> {
    const COUNT: usize = 32;
    const ENCODED: u32 = 0x8;
    const INLINE: u32 = 0x200;
    const UNWRITTEN: u32 = 0x800;
    const SHARED: u32 = 0x2000;
    #[repr(C)]
    #[derive(Default)]
    struct Query {
        start: u64,
        len: u64,
        flags: u32,
        found: u32,
        space: u32,
        reserved: u32,
    }
    #[repr(C)]
    #[derive(Default)]
    struct Extent {
        start: u64,
        on_disk: u64,
        len: u64,
        reserved: [u64; 2],
        flags: u32,
        more_reserved: [u32; 3],
    }
    #[repr(C)]
    struct Map(Query, [Extent; COUNT]);

    let (start, len) = (range.start, range.end - range.start);
    let mut map =
        Map(Query { start, len, space: COUNT as u32, ..Query::default() }, <_>::default());
    let fiemap = rustix::ioctl::opcode::read_write::<Query>(b'f', 11);
    // SAFETY: `Map` is a `fiemap` followed by as many `fiemap_extent`s as it says it has space for.
    checked(unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), fiemap as _, &raw mut map) })?;
    let found = map.1.iter().take(map.0.found as usize);
    Ok(found
        .map(|it| FileExtent {
            logical: it.start..it.start.saturating_add(it.len),
            is_written: it.flags & UNWRITTEN == 0,
            is_inline: it.flags & INLINE != 0,
            is_encoded: it.flags & ENCODED != 0,
            shared_at: (it.flags & SHARED != 0).then_some(it.on_disk),
        })
        .collect())
}

/// The extents of a file, as far as its disk tells them.
pub(crate) fn all_extents(fd: impl AsFd) -> impl Iterator<Item = FileExtent> {
    const END: u64 = i64::MAX as u64;
    let mut from = 0;
    let next = move || {
        let found = extents(&fd, from..END).ok()?;
        from = Some(found.last()?.logical.end).filter(|&end| from < end && end < END)?;
        Some(found)
    };
    std::iter::from_fn(next).flatten()
}

/// A copy of a descriptor that this process was started with.
pub(crate) fn inherited(number: libc::c_int) -> io::Result<OwnedFd> {
    // SAFETY: any number may be passed, and the result is a new descriptor that nothing else owns.
    unsafe {
        // A close-on-exec descriptor was not inherited: this process opened it, for something else.
        if checked(libc::fcntl(number, libc::F_GETFD))? & libc::FD_CLOEXEC != 0 {
            return Err(io::Error::from_raw_os_error(libc::EBADF));
        }
        let copy = checked(libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 0))?;
        Ok(OwnedFd::from_raw_fd(copy))
    }
}

/// Like [`inherited`], and closes the original.
pub(crate) fn take_inherited(number: libc::c_int) -> io::Result<OwnedFd> {
    let copy = inherited(number)?;
    // SAFETY: it is open and was inherited, so nothing in this process owns it.
    drop(unsafe { OwnedFd::from_raw_fd(number) });
    Ok(copy)
}

/// Makes the descriptor of `owner` stand for the file that `new` has open.
pub(crate) fn replace_descriptor(owner: impl AsFd, new: OwnedFd) -> io::Result<()> {
    // SAFETY: both are open, and the number stays open for its owner.
    checked(unsafe { libc::dup3(new.as_raw_fd(), owner.as_fd().as_raw_fd(), libc::O_CLOEXEC) })
        .map(drop)
}

pub(crate) fn ignore_broken_pipes() {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
}

/// Gives this thread a umask, a root and a working directory of its own.
pub(super) fn unshare_filesystem_context() -> io::Result<()> {
    // SAFETY: CLONE_FS covers the umask, root and working directory. Descriptors stay shared.
    checked(unsafe { libc::unshare(libc::CLONE_FS) }).map(drop)
}

/// Moves this process, which has one thread, to a user namespace and a copy of its mount namespace.
pub(crate) fn unshare_mounts() -> io::Result<()> {
    // SAFETY: neither flag affects memory or descriptors.
    checked(unsafe { libc::unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNS) }).map(drop)
}

/// Puts `image` behind a free loop device, until the last user of that has gone. Returns the open device.
pub(crate) fn attach_loop_device(image: impl AsFd) -> io::Result<File> {
    use linux_raw_sys::loop_device::{
        LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config,
    };
    let control = File::open("/dev/loop-control")?;
    // SAFETY: `loop_config` consists of integers, for which zero is valid.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    (config.fd, config.info.lo_flags) = (image.as_fd().as_raw_fd() as _, LO_FLAGS_AUTOCLEAR as _);
    let attach = || {
        // SAFETY: the call takes no argument.
        let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let device = File::options().read(true).write(true).open(format!("/dev/loop{number}"))?;
        // SAFETY: the call reads one `loop_config`.
        checked(unsafe {
            libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config)
        })?;
        Ok(device)
    };
    // Another program may take the free device first.
    let is_taken = |attached: &io::Result<File>| {
        attached.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
    };
    (0..100).map(|_| attach()).find(|it| !is_taken(it)).unwrap_or_else(attach)
}

/// Limits malloc to `count` arenas. With an arena each, every thread that has once served a large commit
/// would keep that memory for itself.
///
/// Also keeps fuser's buffers of over 16 MiB out of the arenas, where `calloc` would touch all of their pages.
/// glibc would put them there once the first is freed, by raising both thresholds to just above these.
pub(crate) fn limit_heaps(count: libc::c_int) {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take plain integers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, count);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
    }
    #[cfg(not(target_env = "gnu"))]
    let _ = count;
}

/// Resets this thread's I/O priority to the default, which follows its niceness.
pub(super) fn reset_io_priority() {
    const PROCESS: libc::c_int = 1;
    // SAFETY: the call takes plain integers.
    unsafe { libc::syscall(libc::SYS_ioprio_set, PROCESS, 0, 0) };
}

fn byte_lock(
    fd: impl AsFd,
    command: libc::c_int,
    kind: libc::c_int,
    byte: i64,
) -> io::Result<libc::flock64> {
    // On a 32-bit machine, the C library's own `fcntl` takes offsets of 32 bits.
    #[cfg(target_pointer_width = "32")]
    const FCNTL: libc::c_long = libc::SYS_fcntl64;
    #[cfg(target_pointer_width = "64")]
    const FCNTL: libc::c_long = libc::SYS_fcntl;
    // SAFETY: flock64 is made of integers, for which zero is valid.
    let mut lock: libc::flock64 = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_start, lock.l_len) = (kind as _, byte, 1);
    // SAFETY: the descriptor is open, and both lock commands take a pointer to one flock64.
    checked(unsafe { libc::syscall(FCNTL, fd.as_fd().as_raw_fd(), command, &raw mut lock) } as _)?;
    Ok(lock)
}

/// Takes a shared lock on one byte, which lasts until this open file is closed.
pub(crate) fn hold_byte(fd: impl AsFd, byte: i64) -> io::Result<()> {
    byte_lock(fd, libc::F_OFD_SETLK, libc::F_RDLCK, byte).map(drop)
}

/// Like [`hold_byte`], and fails if another open file has a lock there.
pub(crate) fn hold_byte_alone(fd: impl AsFd, byte: i64) -> io::Result<()> {
    byte_lock(fd, libc::F_OFD_SETLK, libc::F_WRLCK, byte).map(drop)
}

pub(crate) fn release_byte(fd: impl AsFd, byte: i64) {
    _ = byte_lock(fd, libc::F_OFD_SETLK, libc::F_UNLCK, byte);
}

/// Whether another open file has a lock on this byte.
pub(crate) fn byte_is_held(fd: impl AsFd, byte: i64) -> bool {
    byte_lock(fd, libc::F_OFD_GETLK, libc::F_WRLCK, byte)
        .is_ok_and(|lock| i32::from(lock.l_type) != libc::F_UNLCK)
}

/// The number of an ioctl that reads and writes a buffer of `N` bytes.
pub(crate) const fn exchange_opcode<const N: usize>(group: u8) -> u32 {
    rustix::ioctl::opcode::read_write::<[u8; N]>(group, 0xA7) as _
}

/// Sends `buffer` to the filesystem that `fd` is on, and receives its answer in the same place.
pub(crate) fn exchange<const N: usize>(
    fd: impl AsFd,
    group: u8,
    buffer: &mut [u8; N],
) -> io::Result<()> {
    // SAFETY: the number encodes the buffer's size, and FUSE copies no more than that.
    checked(unsafe {
        libc::ioctl(fd.as_fd().as_raw_fd(), exchange_opcode::<N>(group) as _, buffer.as_mut_ptr())
    })
    .map(drop)
}

/// Sends a line to the system log, in the daemon facility.
pub(crate) fn syslog(priority: libc::c_int, line: &str) {
    let line = CString::new(line.replace('\0', "\\0")).unwrap_or_default();
    // SAFETY: both strings end in NUL, and the format takes exactly one string.
    unsafe { libc::syslog(libc::LOG_DAEMON | priority, c"%s".as_ptr(), line.as_ptr()) }
}
