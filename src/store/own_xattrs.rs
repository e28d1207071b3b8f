//! Keeping our extended attributes apart from the user's. A user's attribute whose name starts with
//! the mark's name is stored under a longer name, so that a store can be copied into a mount.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use crate::file::ROOT_PRIVILEGES_XATTR;
use crate::storage::MARK_XATTR;
use crate::sys::{FLAG_XATTR, xattr};

const ESCAPE: &[u8] = b".user";

pub(crate) fn stored_xattr(name: &OsStr) -> Cow<'_, [u8]> {
    match name.as_bytes().strip_prefix(MARK_XATTR.as_bytes()) {
        Some(rest) => [MARK_XATTR.as_bytes(), ESCAPE, rest].concat().into(),
        None => name.as_bytes().into(),
    }
}

/// The name that programs see for a stored attribute, or `None` for one of pleatfs's own.
pub(crate) fn shown_xattr(stored: &[u8]) -> Option<Cow<'_, [u8]>> {
    match stored.strip_prefix(MARK_XATTR.as_bytes()) {
        Some(rest) => Some([MARK_XATTR.as_bytes(), rest.strip_prefix(ESCAPE)?].concat().into()),
        None => {
            let name = stored.strip_suffix(b"\0").unwrap_or(stored);
            let is_ours = [ROOT_PRIVILEGES_XATTR, FLAG_XATTR].map(str::as_bytes).contains(&name);
            (!is_ours).then(|| stored.into())
        }
    }
}

/// The names of the xattrs of `inode` that begin like ours. Listing them needs no permission on the inode.
pub(crate) fn own_xattrs(inode: impl AsFd) -> Vec<Vec<u8>> {
    let names = xattr::list(inode).unwrap_or_default();
    let ours = names.split(|&byte| byte == 0).filter(|it| it.starts_with(MARK_XATTR.as_bytes()));
    ours.map(Into::into).collect()
}
