//! Reading an inode's extended attributes, and giving a new inode all of a [`Meta`].

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, CWD, FileType, Gid, Mode, Timestamps, Uid};
use rustix::io::Errno;

use super::Meta;
use super::tree::{ACCESS_ACL, Xattrs};
use crate::error::{Error, Result};
use crate::store::{shown_xattr, stored_xattr};
use crate::sys;
use crate::sys::xattr;

const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// In a store, pleatfs's own are left out.
pub(super) fn read_xattrs(inode: impl AsFd, in_store: bool) -> Result<Xattrs> {
    let names = match xattr::list(&inode) {
        Err(Errno::OPNOTSUPP) => Vec::new(),
        names => names?,
    };
    let mut found = Vec::new();
    for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        if let Some(shown) = if in_store { shown_xattr(name) } else { Some(name.into()) } {
            found.push((shown.into(), sys::as_owner(&inode, || xattr::get(&inode, name))?));
        }
    }
    Ok(found)
}

/// Returns the error of the first that could not be set, and whether the access ACL is as it should be.
fn write_xattrs(inode: impl AsFd, xattrs: &Xattrs, in_store: bool) -> (Result<()>, bool) {
    // A new inode has inherited its directory's default ACL.
    for name in [ACCESS_ACL, DEFAULT_ACL] {
        _ = xattr::remove(&inode, name);
    }
    let (mut result, mut has_acl) = (Ok(()), true);
    // An ACL may close the inode to its owner, so it goes last.
    let (acls, others): (Vec<_>, Vec<_>) = xattrs.iter().partition(|it| it.0 == ACCESS_ACL);
    for (name, value) in others.into_iter().chain(acls) {
        let stored = if in_store { stored_xattr(OsStr::from_bytes(name)) } else { name.into() };
        // Labels and capabilities take root, like the owner.
        let is_owed = name.starts_with(b"user.") || name.starts_with(b"system.posix_acl_");
        if let Err(errno) = xattr::set(&inode, stored, value)
            && is_owed
        {
            has_acl &= name != ACCESS_ACL;
            let name = String::from_utf8_lossy(name);
            result = result.and(Err(Error::Invalid(format!("the copy lacks its {name}: {errno}"))));
        }
    }
    (result, has_acl)
}

/// The inner error is for an extended attribute that the inode cannot have. It is of use all the same.
pub(super) fn apply(inode: impl AsFd, meta: &Meta, in_store: bool) -> Result<Result<()>> {
    let (path, mut kept) = (sys::proc_path(&inode), Ok(()));
    let (uid, gid) = (Uid::from_raw_unchecked(meta.uid), Gid::from_raw_unchecked(meta.gid));
    let owned = rustix::fs::chownat(&inode, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH).is_ok();
    if meta.kind != FileType::Symlink {
        let mut has_acl = true;
        if let Some(xattrs) = &meta.xattrs {
            (kept, has_acl) = write_xattrs(&inode, xattrs, in_store);
        }
        let mode = Mode::from_raw_mode(if has_acl { meta.mode } else { meta.mode_without_acl() });
        // If the owner could not be set, setuid and setgid must not apply to the wrong owner.
        let mode = if owned { mode } else { mode - (Mode::SUID | Mode::SGID) };
        match rustix::fs::fchmod(&inode, mode) {
            Err(Errno::BADF) if sys::has_proc() => rustix::fs::chmod(&path, mode)?,
            // A pipe or a socket then stays private.
            Err(Errno::BADF) => {}
            other => other?,
        }
    }
    let times = Timestamps {
        last_access: sys::timespec(Some(meta.accessed)),
        last_modification: sys::timespec(Some(meta.modified)),
    };
    match sys::has_proc() {
        true => rustix::fs::utimensat(CWD, &path, &times, AtFlags::empty())?,
        false => rustix::fs::utimensat(&inode, "", &times, AtFlags::EMPTY_PATH)?,
    }
    Ok(kept)
}
