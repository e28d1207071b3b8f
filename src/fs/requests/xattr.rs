//! Extended attributes, which carry POSIX ACLs too.
//!
//! They are the backing inode's, less our own.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{FileType, Mode, XattrFlags};
use rustix::io::Errno;

use super::metadata::Metadata;
use crate::error::Result;
use crate::fs::files::OpenFiles;
use crate::fs::{NodeId, ROOT, Shared};
use crate::storage::bytes_written;
use crate::store::{LIVE_RULE_XATTR, shown_xattr, stored_xattr};
use crate::sys::{self, Caller};

/// Not listed. On the mount's root it gives the bytes that the daemon has written to the store.
const WRITTEN_XATTR: &str = "system.pleatfs.written";

pub(crate) struct Xattrs {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    metadata: Arc<Metadata>,
    has_selinux: bool,
}

impl Xattrs {
    pub(in crate::fs) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        metadata: Arc<Metadata>,
    ) -> Self {
        Self { shared, files, metadata, has_selinux: sys::has_selinux() }
    }

    /// The kernel leaves it to us to check who may change a `system.` attribute, such as an NFSv4 ACL.
    fn check_may_change(&self, id: NodeId, caller: Caller, name: &OsStr) -> Result<()> {
        let owner = || self.metadata.stat(id).map(|stat| stat.st_uid);
        let is_unchecked = name.as_bytes().starts_with(b"system.")
            && !name.as_bytes().starts_with(b"system.posix_acl_");
        if is_unchecked && !caller.is_root() && caller.uid != owner()? {
            Err(Errno::PERM.into())
        } else {
            Ok(())
        }
    }

    /// Only a directory has a rule.
    fn check_is_directory(&self, id: NodeId) -> Result<()> {
        let stat = self.metadata.stat(id)?;
        let is_dir = FileType::from_raw_mode(stat.st_mode).is_dir();
        if is_dir { Ok(()) } else { Err(Errno::NOTDIR.into()) }
    }

    pub fn get(&self, id: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        if id == ROOT && name == WRITTEN_XATTR {
            return Ok(bytes_written().to_string().into_bytes());
        }
        if name == LIVE_RULE_XATTR {
            self.check_is_directory(id)?;
            return Ok(self.shared.rules.rule_of(id)?.to_string().into_bytes());
        }
        match self.read(id, name) {
            // EOPNOTSUPP makes `ls -l` stop asking for each file's label.
            Err(error)
                if name == "security.selinux" && !self.has_selinux && error.is(Errno::NODATA) =>
            {
                Err(Errno::OPNOTSUPP.into())
            }
            other => other,
        }
    }

    fn read(&self, id: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let stored = stored_xattr(name);
        let is_absent = match self.files.find(id) {
            // The kernel asks before the first write, and before a `chown`.
            Some(open) => name == sys::CAPABILITY_XATTR && open.is_new(),
            None => self.shared.inodes.lacks_xattr(id, OsStr::from_bytes(&stored)),
        };
        if is_absent {
            return Err(Errno::NODATA.into());
        }
        self.metadata.look_at(id, |inode| {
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
        let stored = self.metadata.look_at(id, |inode| Ok(sys::xattr::list(inode)?))?;
        let names = stored
            .split_inclusive(|&byte| byte == 0)
            .filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
        Ok(names.filter_map(shown_xattr).collect::<Vec<_>>().concat())
    }

    pub fn set(
        &self,
        id: NodeId,
        caller: Caller,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        self.check_may_change(id, caller, name)?;
        if name == LIVE_RULE_XATTR {
            self.check_is_directory(id)?;
            self.shared.rules.set_rule(id, String::from_utf8_lossy(value).parse()?)?;
            self.shared.note_changed(id);
            return Ok(());
        }
        self.metadata.change(id, name == sys::CAPABILITY_XATTR, |inode, _| {
            let (path, _steady) = (sys::proc_path(inode), sys::modes_steady());
            rustix::fs::setxattr(&path, &*stored_xattr(name), value, flags)?;
            // Setting an ACL clears setgid as a chmod does, but not when a root daemon sets it for
            // the caller.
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

    pub fn remove(&self, id: NodeId, caller: Caller, name: &OsStr) -> Result<()> {
        self.check_may_change(id, caller, name)?;
        self.metadata.change(id, false, |inode, _| {
            let _steady = sys::modes_steady();
            Ok(sys::xattr::remove(inode, stored_xattr(name))?)
        })
    }
}
