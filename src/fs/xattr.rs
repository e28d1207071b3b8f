//! Extended attributes, which carry POSIX ACLs too.
//!
//! They are the backing inode's, less our own mark. A user's attribute whose name starts like the
//! mark's is stored under a longer name, so that a store can be copied into a mount.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{Mode, XattrFlags};
use rustix::io::Errno;

use super::metadata::Metadata;
use super::{NodeId, ROOT};
use crate::error::Result;
use crate::storage::{MARK_XATTR, bytes_written};
use crate::sys::{self, Caller};

/// Not listed. On the mount's root it gives the bytes that the daemon has written to the store.
const WRITTEN_XATTR: &str = "system.pleatfs.written";
const ESCAPE: &[u8] = b".user";

fn stored_name(name: &OsStr) -> Cow<'_, [u8]> {
    match name.as_bytes().strip_prefix(MARK_XATTR.as_bytes()) {
        Some(rest) => [MARK_XATTR.as_bytes(), ESCAPE, rest].concat().into(),
        None => name.as_bytes().into(),
    }
}

fn shown_name(stored: &[u8]) -> Option<Cow<'_, [u8]>> {
    match stored.strip_prefix(MARK_XATTR.as_bytes()) {
        Some(rest) => Some([MARK_XATTR.as_bytes(), rest.strip_prefix(ESCAPE)?].concat().into()),
        None => Some(stored.into()),
    }
}

pub(crate) struct Xattrs(Arc<Metadata>);

impl Xattrs {
    pub(super) fn new(metadata: Arc<Metadata>) -> Self {
        Self(metadata)
    }

    pub fn get(&self, id: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        if id == ROOT && name == WRITTEN_XATTR {
            return Ok(bytes_written().to_string().into_bytes());
        }
        let stored = stored_name(name);
        self.0.look_at(id, |inode| {
            // An ACL shows the mode, and the mode decides whether we may read.
            let _steady = sys::modes_steady();
            Ok(match sys::xattr::get(inode, &stored) {
                // The kernel asks for ACLs and capabilities on its own, and must hear that there are none.
                Err(Errno::OPNOTSUPP) if !name.as_bytes().starts_with(b"user.") => {
                    Err(Errno::NODATA)
                }
                other => other,
            }?)
        })
    }

    /// The names, each followed by a NUL.
    pub fn list(&self, id: NodeId, caller: Caller) -> Result<Vec<u8>> {
        let stored = self.0.look_at(id, |inode| Ok(sys::xattr::list(inode)?))?;
        let names = stored
            .split_inclusive(|&byte| byte == 0)
            .filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
        Ok(names.filter_map(shown_name).collect::<Vec<_>>().concat())
    }

    pub fn set(
        &self,
        id: NodeId,
        caller: Caller,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        self.0.change(id, name == sys::CAPABILITY_XATTR, |inode| {
            let (path, _steady) = (sys::proc_path(inode), sys::modes_steady());
            rustix::fs::setxattr(&path, &*stored_name(name), value, flags)?;
            // Setting an ACL is a chmod, and as root we are spared its rule for the setgid bit.
            if name == "system.posix_acl_access" && !caller.is_root() {
                let stat = rustix::fs::fstat(inode)?;
                let mode = Mode::from_raw_mode(stat.st_mode);
                if mode.contains(Mode::SGID) && !caller.is_in_group(stat.st_gid) {
                    rustix::fs::chmod(&path, mode - Mode::SGID)?;
                }
            }
            Ok(())
        })
    }

    pub fn remove(&self, id: NodeId, name: &OsStr) -> Result<()> {
        self.0.change(id, false, |inode| Ok(sys::xattr::remove(inode, stored_name(name))?))
    }
}
