//! Finding the files that programs have open on the mount, and having the kernel send their writes.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, Statx, StatxFlags};

use super::MountAddress;
use crate::fs::{CachedFile, Collected, Probed};
use crate::store::live_mounts;
use crate::sys::{self, ffi, proc_path};

/// No more files than this are open at a time.
const OPEN_AT_ONCE: usize = 512;

fn open_for_write_back(path: &Path) -> Option<File> {
    let open =
        |flags| rustix::fs::open(path, flags | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME, open)
        .or_else(|_| open(OFlags::WRONLY))
        .ok()
        .map(File::from)
}

impl MountAddress {
    /// The mount point. `None` after a lazy unmount, and while another pleatfs mount hides this one.
    pub(in crate::fuse) fn path(&self) -> Option<PathBuf> {
        let mounts = live_mounts();
        let own = mounts.iter().find(|it| (it.id, it.device) == (self.id, self.device))?;
        (sys::mount_of(&own.target, &mounts)?.id == own.id).then(|| own.target.clone())
    }

    /// An `O_PATH` descriptor from the first of `paths` that leads to `file`, and its cached attributes.
    fn find(
        &self,
        file: &CachedFile,
        mut paths: impl Iterator<Item = PathBuf>,
    ) -> Option<(OwnedFd, Statx)> {
        paths.find_map(|path| {
            let pin = rustix::fs::openat(CWD, &path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
                .ok()?;
            let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
            let found =
                rustix::fs::statx(&pin, "", flags, StatxFlags::INO | StatxFlags::SIZE).ok()?;
            let is_here =
                rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor) == self.device;
            (is_here && [file.number, file.id].contains(&found.stx_ino)).then_some((pin, found))
        })
    }

    /// Sends the dirty pages of `files`, and leaves them open in `kept_open`, the blocked ones second. Closing any descriptor of a
    /// file makes the kernel send its times too, and wait for all of it, but takes the inode's lock.
    pub(super) fn write_back(
        &self,
        files: &[CachedFile],
        may_sync: bool,
        kept_open: &mut [Vec<File>; 2],
    ) -> Collected {
        let top = self.path();
        let mut is_reached = |file: &CachedFile, paths: &mut dyn Iterator<Item = PathBuf>| {
            let found = self.find(file, paths);
            let Some(opened) =
                found.and_then(|(pin, _)| open_for_write_back(proc_path(&pin).as_ref()))
            else {
                return false;
            };
            _ = ffi::write_pages_back(&opened);
            let kept_open = &mut kept_open[usize::from(file.is_blocked)];
            kept_open.extend((kept_open.len() < OPEN_AT_ONCE).then_some(opened));
            true
        };
        let mut left: Vec<&CachedFile> = files.iter().collect();
        left.retain(|file| {
            !is_reached(
                file,
                &mut by_name(top.as_deref(), file).into_iter().chain(files_of(file.pid)),
            )
        });
        // `syncfs` also reaches files that cannot be found or opened, but not every kernel waits for it.
        let sync = |top| File::open(top).is_ok_and(|top| rustix::fs::syncfs(top).is_ok());
        let are_all_sent = left.is_empty() || (may_sync && top.is_some_and(sync));
        // The program that opened the file may have passed the descriptor on, and exited.
        let others = || sys::other_processes().flat_map(|(pid, _)| files_of(pid));
        left.retain(|file| are_all_sent || !is_reached(file, &mut others()));
        Collected { unreached: left.iter().map(|file| file.id).collect(), are_all_sent }
    }

    /// The inode is locked until the report is in, so the file is left open in `kept_open`.
    pub(super) fn probe(&self, file: &CachedFile, kept_open: &mut Option<File>) -> Option<Probed> {
        let paths = files_of(file.pid).chain(by_name(self.path().as_deref(), file));
        let (pin, found) = self.find(file, paths)?;
        *kept_open = sys::kernel_waits_for_writes()
            .then(|| open_for_write_back(proc_path(&pin).as_ref()))
            .flatten();
        let written_back =
            kept_open.as_ref().is_some_and(|file| ffi::write_pages_back(file).is_ok());
        Some(Probed { size: found.stx_size, written_back })
    }
}

fn by_name(top: Option<&Path>, file: &CachedFile) -> Option<PathBuf> {
    Some(top?.join(file.path.as_ref()?))
}

/// The files that a process has open or mapped. These paths lead to a file even if no name does.
fn files_of(pid: u32) -> impl Iterator<Item = PathBuf> {
    let list = move |kind| std::fs::read_dir(format!("/proc/{pid}/{kind}"));
    ["fd", "map_files"].into_iter().flat_map(list).flatten().flatten().map(|entry| entry.path())
}
