//! An empty second mount, in no mount table, through which a root daemon hears `sync`.
//!
//! `sync` does not wait for a sentinel on every kernel. But from Linux 6.18 on it asks each `fuseblk`
//! mount to sync, and waits. Such a mount needs a block device, for which a loop device of one page will do.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use fuser::{Config, INodeNo, ReplyEmpty, Request, Session, SessionACL};
use rustix::fs::MemfdFlags;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use crate::fs::{Effect, Filesystem};
use crate::sys::{self, ffi};

struct SyncMount {
    fs: Arc<Filesystem>,
    _mount: OwnedFd,
}

impl fuser::Filesystem for SyncMount {
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        _ = self.fs.attempt(Effect::None, |fs| {
            fs.janitor.sync_for_kernel(false);
            Ok(())
        });
        reply.ok();
    }
}

/// Makes `sync` wait for a checkpoint of `fs`, until this process ends.
pub(super) fn start(fs: Arc<Filesystem>) -> io::Result<()> {
    if !sys::is_root() || !sys::is_kernel_from((6, 18)) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let image = File::from(rustix::fs::memfd_create("pleatfs-sync", MemfdFlags::CLOEXEC)?);
    image.set_len(rustix::param::page_size() as u64)?;
    let disk = ffi::attach_loop_device(&image)?;
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let context = mount::fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let (source, fd) = (sys::proc_path(&disk), device.as_raw_fd().to_string());
    for (key, value) in [
        ("source", &*source),
        ("fd", &fd),
        ("rootmode", "40000"),
        ("user_id", "0"),
        ("group_id", "0"),
    ] {
        mount::fsconfig_set_string(&context, key, value)?;
    }
    mount::fsconfig_create(&context)?;
    let _mount = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let session = Session::from_fd(
        SyncMount { fs, _mount },
        device.into(),
        SessionACL::All,
        Config::default(),
    )?;
    std::thread::Builder::new().spawn(move || session.run()).map(drop)
}
