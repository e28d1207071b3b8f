//! Holding the [sentinels](crate::fuse::sentinel) open, without keeping the mount busy.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{CWD, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::OpenTreeFlags;

use super::{Helper, MountAddress, Task};
use crate::sys::{Location, ffi};

pub(super) struct Holder {
    pub mount: MountAddress,
    top: OwnedFd,
    /// `top` is on the mount itself, and not on a copy that no mount table has.
    pub keeps_busy: bool,
    /// Closing a sentinel waits for the sync that it has caught, so the one before the last stays open too.
    sentinels: VecDeque<File>,
}

fn pin(path: &Path) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

/// The top of a copy of the mount. Without root, that outlives the namespace which was made to get it.
fn copy_of(mount: MountAddress, top: &Path) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    rustix::mount::open_tree(CWD, top, flags).or_else(|_| {
        let mut inside = Helper::start(mount)?;
        let entered = inside.ask::<()>(&Task::EnterCopy, None);
        let top = entered.and_then(|()| pin(format!("/proc/{}/cwd", inside.pid()).as_ref()));
        inside.end(Duration::from_secs(1));
        top
    })
}

impl Holder {
    pub fn new(mount: MountAddress) -> io::Result<Self> {
        let path = mount.path().ok_or(io::ErrorKind::NotFound)?;
        let (top, keeps_busy) = match copy_of(mount, &path) {
            Ok(copy) => (copy, false),
            Err(_) => (pin(&path)?, true),
        };
        if Location::of(&top)?.device != mount.device {
            return Err(io::Error::other("another mount hides it"));
        }
        Ok(Self { mount, top, keeps_busy, sentinels: VecDeque::new() })
    }

    /// A lookup waits for the directory's lock, which the change that waits for this may hold. So a
    /// name is used only where nothing can be made.
    fn make_sentinel(&self, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::WRONLY | OFlags::CLOEXEC;
        let open = |name: &str, flags| rustix::fs::openat(&self.top, name, flags, Mode::WUSR);
        Ok(File::from(match open(".", flags | OFlags::TMPFILE) {
            Err(Errno::ACCESS | Errno::PERM | Errno::OPNOTSUPP) => open(".pleatfs-sentinel", flags),
            other => other,
        }?))
    }

    pub fn arm(&mut self) -> io::Result<()> {
        let sentinel = self.make_sentinel(OFlags::DIRECT)?;
        sentinel.write_all_at(&[0], 0)?;
        self.sentinels.push_back(sentinel);
        Ok(())
    }

    pub fn close_old_sentinels(&mut self) {
        self.sentinels.drain(..self.sentinels.len().saturating_sub(2));
    }

    /// `syncfs` reports pages that could not be written back, and the daemon refuses this one. It lies
    /// past the end, so that the kernel does not read it first.
    pub fn fail_sync(&self) -> io::Result<()> {
        let sentinel = self.make_sentinel(OFlags::empty())?;
        sentinel.write_all_at(&[0], 1 << 20)?;
        _ = ffi::write_pages_back(&sentinel);
        Ok(())
    }
}
