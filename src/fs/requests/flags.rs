//! The flags of `chattr`, which are the backing inode's.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::fs::IFlags;
use rustix::io::Errno;

use super::metadata::Metadata;
use crate::error::Result;
use crate::fs::files::{Content, OpenFiles, Save};
use crate::fs::{NodeId, Shared};
use crate::sys::{self, Caller};

const PROTECTING: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);
/// The flags that the mount supports. The others say how the store's filesystem keeps the backing file.
const OFFERED: IFlags = PROTECTING.union(IFlags::NODUMP).union(IFlags::NOATIME);

pub(crate) struct Flags {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    metadata: Arc<Metadata>,
}

fn replace(inode: BorrowedFd, owner: u32, new: IFlags, caller: Caller) -> Result<()> {
    Ok(sys::with_open(inode, |file| {
        let _steady = sys::modes_steady();
        let old = rustix::fs::ioctl_getflags(file)?;
        if !caller.is_root() && (caller.uid != owner || (old ^ new).intersects(PROTECTING)) {
            return Err(Errno::PERM);
        }
        rustix::fs::ioctl_setflags(file, (old - OFFERED) | new)
    })?)
}

impl Flags {
    pub(in crate::fs) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        metadata: Arc<Metadata>,
    ) -> Self {
        Self { shared, files, metadata }
    }

    pub fn get(&self, id: NodeId) -> Result<IFlags> {
        let get = |file: BorrowedFd| {
            let _steady = sys::modes_steady();
            rustix::fs::ioctl_getflags(file)
        };
        self.metadata.look_at(id, |inode| Ok(sys::with_open(inode, get)? & OFFERED))
    }

    /// Sets the flags. This may wait for the file's writes, so it is not for a thread that serves requests.
    pub fn set(&self, id: NodeId, flags: IFlags, caller: Caller) -> Result<()> {
        if !OFFERED.contains(flags) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let (open, is_immutable) = (self.files.find(id), flags.contains(IFlags::IMMUTABLE));
        if let Some(open) = open.as_ref().filter(|_| is_immutable) {
            open.cached(Some(caller.pid)).map(|cached| self.shared.kernel.probe(cached));
            let _guard = open.maintain("saving");
            open.update(|content| {
                content.save(Save::Flush).and_then(|()| Content::settle(content))
            })?;
            open.edit_pending(|pending| pending.may_have_waste = false);
        }
        self.metadata
            .change(id, false, |inode, stat| replace(inode, stat.st_uid, flags, caller))?;
        if let Some(open) = open {
            open.set_immutable(is_immutable);
        }
        Ok(())
    }
}
