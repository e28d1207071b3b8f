//! Extended attributes, through any descriptor, even an `O_PATH` one.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::XattrFlags;
use rustix::io::{Errno, Result};

use super::proc_path;

/// The most that Linux allows for a value, and for a list of names.
const MAX_LEN: usize = 64 << 10;

/// Calls `read` with a small buffer, and again with the largest if the first is too small.
fn read_all(read: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let attempt = |len: usize| {
        let mut value = vec![0; len];
        read(&mut value).map(|len| value[..len].to_vec())
    };
    match attempt(256) {
        Err(Errno::RANGE) => attempt(MAX_LEN),
        other => other,
    }
}

pub(crate) fn get(inode: impl AsFd, name: impl AsRef<[u8]>) -> Result<Vec<u8>> {
    read_all(|value| match rustix::fs::fgetxattr(&inode, name.as_ref(), &mut *value) {
        Err(Errno::BADF) => rustix::fs::getxattr(proc_path(&inode), name.as_ref(), value),
        other => other,
    })
}

/// Like [`get`], for the `entry` of directory `dir`.
pub(crate) fn get_below(dir: impl AsFd, entry: &OsStr, name: &OsStr) -> Result<Vec<u8>> {
    let path = Path::new(&proc_path(&dir)).join(entry);
    read_all(|value| rustix::fs::lgetxattr(&path, name, value))
}

pub(crate) fn set(inode: impl AsFd, name: impl AsRef<[u8]>, value: &[u8]) -> Result<()> {
    let (name, flags) = (name.as_ref(), XattrFlags::empty());
    match rustix::fs::fsetxattr(&inode, name, value, flags) {
        Err(Errno::BADF) => rustix::fs::setxattr(proc_path(&inode), name, value, flags),
        other => other,
    }
}

pub(crate) fn remove(inode: impl AsFd, name: impl AsRef<[u8]>) -> Result<()> {
    match rustix::fs::fremovexattr(&inode, name.as_ref()) {
        Err(Errno::BADF) => rustix::fs::removexattr(proc_path(&inode), name.as_ref()),
        other => other,
    }
}

/// The names, each followed by a NUL.
pub(crate) fn list(inode: impl AsFd) -> Result<Vec<u8>> {
    read_all(|list| match rustix::fs::flistxattr(&inode, &mut *list) {
        Err(Errno::BADF) => rustix::fs::listxattr(proc_path(&inode), list),
        other => other,
    })
}
