//! `stat`, and changing what it shows. All but the size is the backing inode's own.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, Mode, Stat, StatVfs, StatxFlags, Timespec, Timestamps, UTIME_NOW};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::format::Marker;
use crate::fs::files::{Content, OpenFiles, ReplyKind, SizeError};
use crate::fs::{Handle, NodeId, ROOT, Shared};
use crate::sys::{self, Caller, is_regular};

pub(crate) struct Attributes {
    pub id: NodeId,
    /// In a reply that names the node: distinguishes it from earlier nodes with the same id.
    pub generation: u32,
    /// With the mount's inode number, the logical size, and the stored blocks.
    pub stat: Stat,
    /// How long the kernel may keep them.
    pub lifetime: Duration,
    size_error: Option<SizeError>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Time {
    Now,
    At(SystemTime),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// The ctime that the kernel shows from now on, where it keeps its own.
    pub changed: Option<SystemTime>,
    pub drop_privileges: bool,
}

impl Changes {
    /// Whether it may be the kernel's own report of earlier writes or renames.
    pub fn is_only_modified(&self) -> bool {
        matches!(
            self,
            Self {
                mode: None,
                uid: None,
                gid: None,
                size: None,
                accessed: None,
                drop_privileges: false,
                ..
            }
        )
    }
}

/// The bits that a write clears: setuid, and setgid unless it grants nothing and `caller` could set it.
fn lost_to_a_write(stat: &Stat, caller: Caller) -> Mode {
    let mode = Mode::from_raw_mode(stat.st_mode);
    let held = if is_regular(stat) { mode & (Mode::SUID | Mode::SGID) } else { Mode::empty() };
    let keeps_group = held.contains(Mode::SGID)
        && !mode.contains(Mode::XGRP)
        && (caller.is_root() || caller.is_in_group(stat.st_gid));
    if keeps_group { held - Mode::SGID } else { held }
}

fn chmod(fd: impl AsFd, mode: Mode) -> Result<()> {
    let _steady = sys::modes_steady();
    Ok(match rustix::fs::fchmod(&fd, mode) {
        Err(Errno::BADF) => rustix::fs::chmod(sys::proc_path(&fd), mode),
        other => other,
    }?)
}

/// Does to the setuid and setgid bits what a write by `caller` does. True if it had any to drop.
pub(in crate::fs) fn drop_privileges(
    inode: BorrowedFd,
    stat: &Stat,
    caller: Caller,
) -> Result<bool> {
    let (mode, lost) = (Mode::from_raw_mode(stat.st_mode), lost_to_a_write(stat, caller));
    if lost.is_empty() {
        return Ok(false);
    }
    match chmod(inode, mode - lost) {
        // The file is not ours, so the underlying filesystem clears them when we write.
        Err(error) if error.is(Errno::PERM) => Ok(true),
        other => other.map(|()| true),
    }
}

fn set_times(fd: impl AsFd, accessed: Option<Time>, modified: Option<Time>) -> Result<()> {
    let (now, _steady) = (Timespec { tv_sec: 0, tv_nsec: UTIME_NOW }, sys::modes_steady());
    let spec = |time| match time {
        Some(Time::Now) => now,
        Some(Time::At(time)) => sys::timespec(Some(time)),
        None => sys::timespec(None),
    };
    let set = |last_access, last_modification| {
        let times = Timestamps { last_access, last_modification };
        match rustix::fs::futimens(&fd, &times) {
            Err(Errno::BADF) => {
                rustix::fs::utimensat(CWD, sys::proc_path(&fd), &times, AtFlags::empty())
            }
            other => other,
        }
    };
    Ok(match set(spec(accessed), spec(modified)) {
        // The kernel turns a write or a `touch` into an exact time, which only the owner may set.
        Err(Errno::PERM) if !matches!(accessed, Some(Time::At(_))) => set(now, now),
        other => other,
    }?)
}

pub(crate) struct Metadata {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
}

impl Metadata {
    pub(in crate::fs) fn new(shared: Arc<Shared>, files: Arc<OpenFiles>) -> Self {
        Self { shared, files }
    }

    pub fn statfs(&self) -> Result<StatVfs> {
        Ok(rustix::fs::fstatvfs(self.shared.inodes.root())?)
    }

    /// Runs `look` on a descriptor of any node, which may be one by `O_PATH`.
    pub(in crate::fs) fn look_at<T>(
        &self,
        id: NodeId,
        look: impl FnOnce(BorrowedFd) -> Result<T>,
    ) -> Result<T> {
        match self.files.find(id).and_then(|open| open.storage()) {
            Some(storage) => look(storage.file().as_fd()),
            None => look(self.shared.inodes.pin(id)?.fd.as_fd()),
        }
    }

    /// The backing inode's own `stat`.
    pub(in crate::fs) fn stat(&self, id: NodeId) -> Result<Stat> {
        match self.files.find(id).and_then(|open| open.storage()) {
            Some(storage) => Ok(sys::stat(storage.file())?),
            None => Ok(self.shared.inodes.pin(id)?.stat),
        }
    }

    fn is_file(&self, id: NodeId) -> Result<bool> {
        Ok(self.shared.inodes.cached_stat(id)?.is_some())
    }

    /// Like [`Self::look_at`], for a change. A regular file is changed under its content lock, or else a
    /// conversion under way would undo the change. `grants` says that it sets setuid bits or capabilities.
    pub(in crate::fs) fn change(
        &self,
        id: NodeId,
        grants: bool,
        change: impl FnOnce(BorrowedFd, &Stat) -> Result<()>,
    ) -> Result<()> {
        self.change_at(id, grants, SystemTime::now(), change).map(drop)
    }

    /// Returns the inode's `stat` afterwards.
    fn change_at(
        &self,
        id: NodeId,
        grants: bool,
        time: SystemTime,
        change: impl FnOnce(BorrowedFd, &Stat) -> Result<()>,
    ) -> Result<Option<Stat>> {
        if !self.is_file(id)? {
            let pin = self.shared.inodes.pin(id)?;
            change(pin.fd.as_fd(), &pin.stat)?;
            self.shared.note_changed(id);
            return Ok(Some(sys::stat(&pin.fd)?));
        }
        self.files.get(id)?.update(|content| {
            if grants {
                content.keep_privileges();
            }
            content.with_inode(Some(time), change).map(|()| content.last_stat())
        })
    }

    /// The attributes of a node, asked for through `handle` if there is one.
    pub fn getattr(
        &self,
        id: NodeId,
        handle: Option<Handle>,
        caller: Caller,
    ) -> Result<Attributes> {
        if self.shared.freeze.is_retrying(caller.pid) {
            return Err(Error::Frozen);
        }
        let writer = handle.filter(|handle| handle.writer);
        if let Some(handle) = &writer {
            self.files.get(id)?.admit(caller, handle.reader)?;
        }
        let attributes =
            self.current(id, writer.map_or(ReplyKind::Stat, |_| ReplyKind::Admitted))?;
        if attributes.size_error == Some(SizeError::ReadError) {
            Err(Errno::IO.into())
        } else {
            Ok(attributes)
        }
    }

    /// When the inode was made, if the store's filesystem keeps that.
    pub fn born(&self, id: NodeId) -> Result<Option<SystemTime>> {
        let found = self.look_at(id, |inode| {
            Ok(rustix::fs::statx(inode, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME)?)
        })?;
        Ok(sys::btime(&found))
    }

    fn current(&self, id: NodeId, reply: ReplyKind) -> Result<Attributes> {
        self.describe(id, None, self.stat(id)?, reply)
    }

    /// Turns the backing inode's `stat` into the node's. `marker` is its mark, if that has been read.
    pub(in crate::fs) fn describe(
        &self,
        id: NodeId,
        marker: Option<Result<Marker>>,
        mut stat: Stat,
        reply: ReplyKind,
    ) -> Result<Attributes> {
        let (mut lifetime, mut size_error) = (self.shared.options.lifetime(), None);
        if id == ROOT && stat.st_nlink > 2 && self.shared.inodes.pool.exists() {
            stat.st_nlink -= 1;
        }
        if is_regular(&stat) {
            let file = self.files.attributes(id, marker, &stat)?;
            stat = self.shared.inodes.without_spare_name(id, stat);
            (stat.st_size, size_error) = (file.size as _, file.size_error);
            if let Some((seconds, nanos)) = file.modified.map(sys::split_time) {
                (stat.st_mtime, stat.st_mtime_nsec) = (seconds as _, nanos as _);
            }
            if let Some(changed) = file.changed.map(Duration::from_nanos) {
                (stat.st_ctime, stat.st_ctime_nsec) =
                    (changed.as_secs() as _, changed.subsec_nanos() as _);
            }
            let share = self
                .shared
                .inodes
                .cached_stat(id)
                .ok()
                .flatten()
                .map_or(0, |it| it.pack_share.sectors);
            stat.st_blocks = stat.st_blocks.saturating_add(share.into());
            if file.has_writers {
                // Some archivers take a file with no blocks for one hole, and never read it.
                stat.st_blocks = stat.st_blocks.max(1);
                lifetime = self.files.find(id).map_or(lifetime, |open| open.lifetime(reply));
            } else if size_error.is_some() {
                lifetime = Duration::ZERO;
            }
        } else if !self.shared.freeze.is_thawed() {
            // A call that is retried after ESTALE must have to ask for its directory's attributes.
            lifetime = Duration::ZERO;
        }
        if self.shared.has_coarse_times {
            (stat.st_mtime_nsec, stat.st_ctime_nsec) = (0, 0);
        }
        stat.st_ino = self.shared.inodes.shown(self.shared.inodes.number(stat.st_dev, stat.st_ino));
        Ok(Attributes { id, generation: 0, stat, lifetime, size_error })
    }

    /// Like the other steps of [`Self::setattr`], returns the inode's new `stat` if it has taken one.
    fn change_times(
        &self,
        id: NodeId,
        Changes { accessed, modified, .. }: Changes,
        changed: SystemTime,
    ) -> Result<Option<Stat>> {
        // After a link, a rename or an unlink the kernel sends the mtime that the file already has.
        let is_needless = |stat: &Stat| {
            let is_same =
                matches!(modified, Some(Time::At(time)) if Some(time) == sys::mtime(stat));
            is_same && accessed.is_none()
        };
        let mut open = self.files.find(id).filter(|open| open.storage().is_some());
        if open.is_none() && modified.is_some() && self.is_file(id)? {
            match self.stat(id)? {
                // A crash may have left a log or an xattr whose mtime overrides the inode's.
                stat if !is_needless(&stat) => open = Some(self.files.get(id)?),
                // Nobody will read its mark again.
                stat if stat.st_nlink == 0 => return Ok(Some(stat)),
                _ => {}
            }
        }
        let (Some(open), Some(modified)) = (open, modified) else {
            let _pass = match self.shared.freeze.enter() {
                Err(_) if is_needless(&self.stat(id)?) => return Ok(None),
                other => other?,
            };
            return self.change_at(id, false, changed, |inode, stat| {
                // The packer restores a directory's mtime after its work, and must not undo this change.
                let _steady = self.shared.inodes.steady();
                let is_done = is_regular(stat) && is_needless(stat);
                if is_done { Ok(()) } else { set_times(inode, accessed, modified) }
            });
        };
        let time = if let Time::At(time) = modified { time } else { SystemTime::now() };
        if accessed.is_none() && open.hold_modified(time) {
            return Ok(None);
        }
        // Timestamps from a write look like any others, and a `touch` is allowed on an append-only file.
        let is_by_choice =
            matches!(accessed, Some(Time::At(_))) || (accessed.is_none() && !open.has_writers());
        open.update_attributes(|content| {
            let is_new = content.file().and_then(|file| file.modified()) != Some(time);
            if is_by_choice && is_new {
                content.check_unprotected()?;
            }
            match content.set_modified(time) {
                Ok(()) if accessed.is_none() => content.set_changed(changed),
                Err(error @ Error::SyncFailed) => return Err(error),
                // A file that is damaged, or whose log is on a full disk, still has an inode.
                _ => content.with_inode(Some(changed), |inode, _| {
                    set_times(inode, accessed, Some(Time::At(time)))
                })?,
            }
            Ok(content.last_stat())
        })
    }

    /// Changes the owner and the mode, and takes privileges away.
    fn change_access(
        &self,
        id: NodeId,
        caller: Caller,
        Changes { uid, gid, mode, drop_privileges: drops, .. }: Changes,
        changed: SystemTime,
    ) -> Result<Option<Stat>> {
        let (mode, gives_away) = (mode.map(Mode::from_raw_mode), uid.or(gid).is_some());
        let change = |inode: BorrowedFd, stat: &Stat| {
            if drops && drop_privileges(inode, stat, caller)? {
                self.shared.kernel.expire_attributes(id);
            }
            if gives_away {
                sys::chown(inode, uid, gid)?;
            }
            mode.map_or(Ok(()), |mode| chmod(inode, mode))
        };
        let grants = mode.is_some_and(|mode| mode.intersects(Mode::SUID | Mode::SGID));
        let Some(open) = self.is_file(id)?.then(|| self.files.get(id)).transpose()? else {
            return self.change_at(id, grants, changed, change);
        };
        let update = |content: &mut Content| {
            // A pack of format 1 holds the files of one owner.
            if uid.is_some() && self.shared.inodes.is_tied(id) && uid != Some(self.stat(id)?.st_uid)
            {
                content.untie()?;
            }
            if grants {
                content.keep_privileges();
            }
            if mode.is_some() || !content.chown_if_new((uid, gid), changed)? {
                content.with_inode(Some(changed), change)?;
            }
            Ok(content.last_stat())
        };
        if grants { open.update(update) } else { open.update_attributes(update) }
    }

    pub fn setattr(&self, id: NodeId, caller: Caller, changes: Changes) -> Result<Attributes> {
        let open = self.is_file(id)?.then(|| self.files.get(id)).transpose()?;
        let (changed, mut stat) = (changes.changed.unwrap_or_else(SystemTime::now), None);
        if let Some(size) = changes.size {
            stat = open.as_ref().ok_or(Errno::INVAL)?.update(|content| {
                content.set_size(size)?;
                content.set_changed(changed);
                Ok(content.last_stat())
            })?;
        }
        if changes.drop_privileges || changes.uid.or(changes.gid).or(changes.mode).is_some() {
            stat = self.change_access(id, caller, changes, changed)?;
        }
        if changes.accessed.is_some() || changes.modified.is_some() {
            stat = self.change_times(id, changes, changed)?;
        }
        self.describe(id, None, stat.map_or_else(|| self.stat(id), Ok)?, ReplyKind::Change)
    }
}
