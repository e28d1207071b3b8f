//! Restoring a mode or flag that was *lifted* (relaxed for one call) when the process or machine stopped.
//!
//! A file that denies access takes no xattr without a lift, so the undo record is an xattr on the top
//! directory of its store. The record is set before the lift and removed after it, an order that a
//! journalling filesystem keeps.

use std::ffi::OsStr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{IFlags, Mode, OFlags, ResolveFlags, Stat};

use super::{is_root, path_of, xattr};

/// Root lifts only flags, and trusts no record that another user can set.
const MODE_XATTR: &str = "user.pleatfs.lifted";
pub(crate) const FLAG_XATTR: &str = "trusted.pleatfs.lifted";

static TOPS: Mutex<Vec<Weak<OwnedFd>>> = Mutex::new(Vec::new());
/// The `stat` of a top directory before undo records changed its ctime, and after.
static MOVED: Mutex<Option<[Stat; 2]>> = Mutex::new(None);

#[derive(Clone, Copy)]
pub(super) enum Lift {
    Mode {
        own: Mode,
        lifted: Mode,
    },
    /// The append-only flag is taken off.
    AppendOnly,
}

/// While this exists, lifts below a directory are recorded on that directory.
#[derive(Debug)]
pub(crate) struct UndoLog(
    #[expect(dead_code, reason = "it keeps the entry in TOPS alive")] Arc<OwnedFd>,
);

impl UndoLog {
    /// First undoes any lift that an earlier run has left recorded. The caller is the only writer of `top`.
    pub fn open(top: OwnedFd) -> Self {
        for name in [MODE_XATTR, FLAG_XATTR] {
            if let Ok(record) = xattr::get(&top, name) {
                undo(&top, name, &record);
                _ = xattr::remove(&top, name);
            }
        }
        let (top, mut tops) = (Arc::new(top), TOPS.lock());
        tops.retain(|top| top.strong_count() > 0);
        tops.push(Arc::downgrade(&top));
        Self(top)
    }
}

fn undo(top: &OwnedFd, name: &str, record: &[u8]) -> Option<()> {
    let mut fields = record.splitn(4, |&byte| byte == b' ');
    let mut number = || std::str::from_utf8(fields.next()?).ok()?.parse::<u64>().ok();
    let (ino, own, lifted, path) =
        (number()?, number()?, number()?, OsStr::from_bytes(fields.next()?));
    let inside = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let inode = rustix::fs::openat2(top, path, flags, Mode::empty(), inside).ok()?;
    let stat = rustix::fs::fstat(&inode).ok().filter(|stat| stat.st_ino == ino)?;
    if name == FLAG_XATTR {
        let flags = rustix::fs::ioctl_getflags(&inode).ok()?;
        return rustix::fs::ioctl_setflags(&inode, flags | IFlags::APPEND).ok();
    }
    let is_trusted = !is_root() || stat.st_uid == rustix::fs::fstat(top).ok()?.st_uid;
    let [now, own, lifted] = [stat.st_mode, own as u32, lifted as u32].map(Mode::from_raw_mode);
    let added = (lifted - own) & Mode::RWXU;
    (is_trusted && now == lifted).then(|| rustix::fs::fchmod(&inode, now - added).ok())?
}

/// Runs `lifted` under an undo record. `lifted` lifts the mode or flag of `inode` and restores it. No other
/// lift runs meanwhile.
pub(super) fn recording<T>(
    inode: BorrowedFd,
    ino: u64,
    lift: Lift,
    lifted: impl FnOnce() -> T,
) -> T {
    let (name, own, lifted_mode) = match lift {
        Lift::Mode { own, lifted } => (MODE_XATTR, own.bits(), lifted.bits()),
        Lift::AppendOnly => (FLAG_XATTR, 0, 0),
    };
    let record = |top: Arc<OwnedFd>| {
        let path = path_of(inode).ok()?;
        // The top itself gets no record: processes other than its writer also seal and open it.
        let below =
            path.strip_prefix(path_of(&top).ok()?).ok().filter(|it| *it != Path::new(""))?;
        let before = hide_records(rustix::fs::fstat(&top).ok()?);
        let value =
            [format!("{ino} {own} {lifted_mode} ").as_bytes(), below.as_os_str().as_bytes()]
                .concat();
        xattr::set(&top, name, &value).ok().map(|()| (top, before))
    };
    let tops: Vec<_> = TOPS.lock().iter().filter_map(Weak::upgrade).collect();
    let recorded = tops.into_iter().rev().find_map(record);
    let result = lifted();
    if let Some((top, before)) = recorded {
        _ = xattr::remove(&top, name);
        *MOVED.lock() = rustix::fs::fstat(&top).ok().map(|after| [before, after]);
    }
    result
}

/// `stat` with the ctime that it would have without our records.
pub(super) fn hide_records(mut stat: Stat) -> Stat {
    let key = |it: &Stat| {
        (it.st_dev, it.st_ino, it.st_ctime, it.st_ctime_nsec, it.st_mtime, it.st_mtime_nsec)
    };
    if let Some([before, after]) = &*MOVED.lock()
        && key(after) == key(&stat)
        && (before.st_mtime, before.st_mtime_nsec) == (after.st_mtime, after.st_mtime_nsec)
    {
        (stat.st_ctime, stat.st_ctime_nsec) = (before.st_ctime, before.st_ctime_nsec);
    }
    stat
}
