//! A note on the inode of the modification time that a rewrite has to put back, in case it is killed.

use std::fs::File;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::XattrFlags;

use crate::sys::as_owner;

/// Short, like its value, so that it fits in an ext4 inode beside the mark.
const XATTR: &str = "user.pleatfs.t";

const UNKNOWN: u8 = 0;
const LEFT_OVER: u8 = 1;
const ABSENT: u8 = 2;

/// Runs `rewrite` with `time` noted. With no room for the note, or a time before 1970, it goes without.
pub(crate) fn with_time_noted<T>(
    inode: &File,
    time: Option<SystemTime>,
    rewrite: impl FnOnce() -> T,
) -> T {
    let nanos =
        time.and_then(|time| u64::try_from(time.duration_since(UNIX_EPOCH).ok()?.as_nanos()).ok());
    let set =
        |nanos: u64| rustix::fs::fsetxattr(inode, XATTR, &nanos.to_le_bytes(), XattrFlags::empty());
    let is_noted = nanos.is_some_and(|nanos| as_owner(inode, || set(nanos)).is_ok());
    let result = rewrite();
    if is_noted {
        remove(inode);
    }
    result
}

pub(crate) fn noted_time(inode: &File) -> Option<SystemTime> {
    let mut value = [0; 8];
    let len = as_owner(inode, || rustix::fs::fgetxattr(inode, XATTR, &mut value[..])).ok()?;
    (len == value.len()).then(|| UNIX_EPOCH + Duration::from_nanos(u64::from_le_bytes(value)))
}

fn remove(inode: &File) {
    _ = as_owner(inode, || rustix::fs::fremovexattr(inode, XATTR));
}

/// What one who has opened a file knows of a note from before.
#[derive(Debug, Default)]
pub(super) struct EarlierNote(AtomicU8);

impl EarlierNote {
    pub fn time(&self, inode: &File) -> Option<SystemTime> {
        (self.0.load(Relaxed) != ABSENT).then(|| {
            let time = noted_time(inode);
            let found = if time.is_some() { LEFT_OVER } else { ABSENT };
            _ = self.0.compare_exchange(UNKNOWN, found, Relaxed, Relaxed);
            time
        })?
    }

    /// The inode has been given its time.
    pub fn discard(&self, inode: &File) {
        if self.0.swap(ABSENT, Relaxed) != ABSENT && noted_time(inode).is_some() {
            remove(inode);
        }
    }
}
