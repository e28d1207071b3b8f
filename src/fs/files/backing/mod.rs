//! An open file's access to the store: its descriptor, and the check that the backing file is still
//! the one that the kernel was told of.

mod mark;

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{OFlags, Stat};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::file::{BackingFile, keeping_privileges};
use crate::format::Settings;
use crate::fs::inodes::{CachedStat, Identity, OfNode, Size, Stamp, pack_share};
use crate::fs::{NodeId, Shared, Stage};
use crate::storage::{FileStorage, InodeStat};
use crate::store::{claim_for_writing, release_claim};
use crate::sys;

struct Attached {
    storage: Arc<FileStorage>,
    writable: bool,
    /// `None` until first used, and for as long as the file cannot be read.
    file: Option<BackingFile>,
}

/// Any method may fail with [`Error::Stale`] if the backing file was replaced or changed from outside.
pub(super) struct Backing {
    pub shared: Arc<Shared>,
    pub id: NodeId,
    identity: Identity,
    attached: Option<Attached>,
    /// A copy of the node's cached stat. Once that is set, only this `Backing` changes it.
    cached_stat: Option<CachedStat>,
    /// The kernel may have cached writes, which must not be lost just because the inode's timestamp changed.
    pub has_writers: bool,
    /// Setuid bits or capabilities were set after writes that may still be on their way. The store's
    /// filesystem would clear them when those writes arrive.
    pub keeps_privileges: bool,
    /// The length or a time has changed since the mark was brought up to date.
    mark_is_behind: bool,
    /// The inode as it was last seen.
    stat: Option<Stat>,
    /// The daemon has created the file and not checked it since. Its ctime may be later than the one
    /// recorded.
    is_new: bool,
}

impl Backing {
    pub fn new(shared: Arc<Shared>, id: NodeId) -> Result<Self> {
        let (identity, cached_stat) = (shared.inodes.identity(id)?, shared.inodes.cached_stat(id)?);
        shared.inodes.hold(id);
        let [has_writers, keeps_privileges, mark_is_behind, is_new] = [false; 4];
        Ok(Self {
            shared,
            id,
            identity,
            attached: None,
            cached_stat,
            has_writers,
            keeps_privileges,
            mark_is_behind,
            stat: None,
            is_new,
        })
    }

    pub fn storage(&self) -> Option<&Arc<FileStorage>> {
        self.attached.as_ref().map(|attached| &attached.storage)
    }

    pub fn is_writable(&self) -> bool {
        self.attached.as_ref().is_some_and(|attached| attached.writable)
    }

    /// The file, if it is loaded.
    pub fn file(&self) -> Option<&BackingFile> {
        self.attached.as_ref()?.file.as_ref()
    }

    pub fn cached_stat(&self) -> Option<CachedStat> {
        self.cached_stat
    }

    fn set_cached_stat(&mut self, cached_stat: CachedStat) {
        if self.cached_stat.replace(cached_stat) != Some(cached_stat) {
            self.shared.inodes.set_cached_stat(self.id, cached_stat);
        }
    }

    fn edit_cached_stat(&mut self, edit: impl FnOnce(&mut CachedStat)) {
        if let Some(mut cached_stat) = self.cached_stat {
            edit(&mut cached_stat);
            self.set_cached_stat(cached_stat);
        }
    }

    /// Sets whether the kernel must drop its pages at the next `open`, and returns the previous value.
    pub fn set_pages_outdated(&mut self, outdated: bool) -> bool {
        let were = self.cached_stat.is_some_and(|it| it.pages_outdated);
        self.edit_cached_stat(|it| it.pages_outdated = outdated);
        were
    }

    /// Gives up the descriptor, and with it whatever is not saved.
    pub fn detach(&mut self) {
        self.end_request();
        // Closing would release the write claim too, but other threads may hold the descriptor a
        // little longer.
        if let Some(attached) = self.attached.take().filter(|it| it.writable) {
            release_claim(attached.storage.file());
        }
    }

    /// The inode's `stat`, if it is as the daemon left it. If not, [`Self::verify`] decides.
    pub fn stat_if_untouched(&self) -> Option<Stat> {
        let (stat, watchful) =
            (self.storage()?.fstat().ok()?, self.shared.options.refresh.is_some());
        self.cached_stat?.matches(&stat, watchful).then_some(stat)
    }

    /// The inode's last `stat`. Every change takes one both before and after.
    pub fn last_stat(&self) -> Option<Stat> {
        self.stat
    }

    /// Whether the daemon has just created the inode, and all of the file is still in memory. A change that
    /// stays in memory cannot mix with one from outside, which the check before the first save detects.
    pub fn is_new(&self) -> bool {
        self.is_new && self.file().is_some_and(BackingFile::is_in_memory)
    }

    /// Checks for a change from outside, if there is a descriptor. The `stat` that this takes is
    /// cached until [`Self::end_request`].
    pub fn verify(&mut self) -> Result<()> {
        let Some(storage) = self.storage() else { return Ok(()) };
        let stat = sys::stat(storage.file())?;
        storage.known.remember(&stat);
        self.compare(&stat)
    }

    /// Used in place of [`Self::verify`] while the file [is new](Self::is_new).
    pub fn assume_untouched(&self) {
        if let Some((storage, stat)) = self.storage().zip(self.stat) {
            storage.known.remember(&stat);
        }
    }

    /// Drops the `stat` that was cached for the request.
    pub fn end_request(&self) {
        if let Some(storage) = self.storage() {
            storage.known.forget();
        }
    }

    /// A program has changed the file at `time`.
    pub fn set_changed(&mut self, time: SystemTime) {
        let changed = sys::nanoseconds(time);
        self.mark_is_behind |= self.cached_stat.is_some_and(|it| it.changed != changed);
        self.edit_cached_stat(|it| it.changed = changed);
    }

    fn compare(&mut self, stat: &Stat) -> Result<()> {
        self.stat = Some(*stat);
        if std::mem::take(&mut self.is_new) {
            self.edit_cached_stat(|it| it.stamp.inode = Stamp::of(stat).inode);
        }
        if self.cached_stat.is_some_and(|it| !it.has_same_ctime(stat)) {
            self.edit_cached_stat(|it| it.changed = sys::ctime(stat));
        }
        let watchful = self.shared.options.refresh.is_some();
        let Some(cached_stat) = self.cached_stat.filter(|it| !it.matches(stat, watchful)) else {
            return Ok(());
        };
        let only_ctime = cached_stat.matches(stat, false);
        let is_same = match self.file() {
            Some(file) if file.settings().is_some() => file.is_current()?,
            // An append from outside moves the end of the file, and the kernel's next append would
            // overwrite it.
            Some(file) => {
                (only_ctime || self.has_writers)
                    && file.is_current()?
                    && file.has_length(stat.st_size as u64)
            }
            // Loading it will compare the size.
            None => only_ctime || self.has_writers,
        };
        if !is_same {
            return Err(Error::Stale);
        }
        if only_ctime {
            let stamp = Stamp::of(stat);
            self.set_cached_stat(CachedStat { stamp, pages_outdated: true, ..cached_stat });
        }
        Ok(())
    }

    /// Records the inode as it is after a change of the daemon's own.
    fn restamp(&mut self, stat: &Stat) {
        self.stat = Some(*stat);
        self.shared.note_changed(self.id);
        let size = self.file().map(|file| Size::Known(file.size()));
        self.mark_is_behind |= self.cached_stat.is_none_or(|it| !it.matches(stat, true));
        match (self.cached_stat, size) {
            (Some(cached_stat), _) => {
                let inode_has_time = cached_stat.inode_has_time
                    || self.file().is_some_and(|file| has_time(stat, file));
                let (stamp, size) = (Stamp::of(stat), size.unwrap_or(cached_stat.size));
                let pack_share =
                    self.file().map_or(cached_stat.pack_share, |file| pack_share(file.member()));
                if pack_share == 0 && cached_stat.pack_share > 0 {
                    self.shared.pack_queue.note_left_beside(self.id);
                }
                self.set_cached_stat(CachedStat {
                    stamp,
                    size,
                    inode_has_time,
                    pack_share,
                    ..cached_stat
                })
            }
            (None, Some(size)) => {
                self.set_cached_stat(CachedStat { was_loaded: true, ..CachedStat::new(stat, size) })
            }
            (None, None) => {}
        }
    }

    /// Gets a descriptor, and one for writing if `write`.
    pub fn attach(&mut self, write: bool) -> Result<&Arc<FileStorage>> {
        if write && self.shared.mode().read_only {
            return Err(Errno::ROFS.into());
        }
        if self.attached.as_ref().is_none_or(|attached| write && !attached.writable) {
            // Only a program's read is to move the access time.
            self.open(if write { OFlags::RDWR } else { OFlags::RDONLY } | OFlags::NOATIME)?;
        }
        Ok(self.storage().ok_or(Errno::BADF)?)
    }

    /// Like [`Self::attach`], and reads a file of up to `limit` stored bytes in one call. That counts
    /// as a program's read for the access time.
    pub fn read_for_program(&mut self, limit: u64) -> Result<()> {
        let notes_access = self.shared.notes_access();
        if notes_access && self.attached.is_none() {
            self.open(OFlags::RDONLY)?;
        }
        let storage = self.attach(false)?;
        if notes_access {
            storage.let_reads_show();
        }
        storage.read_start(limit);
        Ok(())
    }

    fn open(&mut self, flags: OFlags) -> Result<()> {
        let (file, stat) = match self.storage().cloned() {
            Some(old) => self.reopen(old.file(), flags)?,
            None => match self.shared.inodes.open(self.id, flags) {
                // The inode's mode or `chattr` flags forbid the open.
                Err(error) if error.is(Errno::ACCESS) || error.is(Errno::PERM) => {
                    let pin = self.shared.inodes.pin(self.id)?;
                    self.compare(&pin.stat)?;
                    self.reopen(pin.fd, flags)?
                }
                other => {
                    other.and_then(|(file, stat)| self.compare(&stat).map(|()| (file, stat)))?
                }
            },
        };
        self.attach_to(file, &stat, flags)
    }

    /// Opens `inode` again despite its mode or flags. That changes its ctime, which is not counted as
    /// a change to the file.
    fn reopen(&mut self, inode: impl AsFd, flags: OFlags) -> Result<(File, Stat)> {
        let open = |flags| sys::past_mode_and_flags(&inode, || sys::open_again(&inode, flags));
        let file = sys::open_with_or_without_noatime(flags, open)?;
        let stat = *self.stat.insert(sys::stat(&file)?);
        self.mark_is_behind |= self.cached_stat.is_some_and(|it| !it.has_same_ctime(&stat));
        self.edit_cached_stat(|it| it.stamp.inode = Stamp::of(&stat).inode);
        Ok((file, stat))
    }

    /// Takes a descriptor of the file, which has `stat` and was opened with `flags`.
    fn attach_to(&mut self, file: File, stat: &Stat, flags: OFlags) -> Result<()> {
        let writable = flags.contains(OFlags::RDWR);
        if writable {
            claim_for_writing(&file).inspect_err(|_| {
                log::warn!("{:?} is being written by another process", self.path())
            })?;
        }
        let storage =
            Arc::new(FileStorage::among(file, OfNode(self.shared.inodes.clone(), self.id)));
        storage.known.remember(stat);
        if !writable && !flags.contains(OFlags::NOATIME) {
            storage.note_reads_show();
        }
        self.end_request();
        self.attached = Some(Attached { storage, writable, file: None });
        Ok(())
    }

    pub fn path(&self) -> std::path::PathBuf {
        self.shared.inodes.path_of(self.id)
    }

    pub fn default_settings(&self) -> Settings {
        self.shared.options.policy.settings(self.shared.rules.inherited_by(self.id))
    }

    /// Reads the file's state, unless that has been done.
    pub fn load(&mut self, write: bool) -> Result<&mut BackingFile> {
        let storage = self.attach(write)?.clone();
        if self.file().is_none() {
            let (cache, stat) = (&self.shared.options.cache, storage.fstat()?);
            let own = InodeStat::from(&stat);
            let mut file = BackingFile::open_unsynced(storage.clone(), &own, cache, || {
                self.default_settings()
            })?;
            if self.cached_stat.is_none()
                && self.may_write()
                && file.restore_attributes().is_ok_and(|any| any)
            {
                // The caller saw the attributes as a crash left them, and has to look again.
                return Err(Error::Stale);
            }
            // The file is intact, though no sync is known to have covered it.
            let is_first_load = self.cached_stat.is_none_or(|it| !it.was_loaded);
            if is_first_load
                && file.awaits_first_sync()
                && file.marker().may_be_torn(&own)
                && self.may_write()
            {
                self.shared.unsynced.add_if_few(self.id);
            }
            if file.is_torn() && self.cached_stat.is_none() {
                let (path, size) = (self.path(), file.size());
                log::warn!("{path:?} had no sync before a power cut, and has kept {size} bytes");
            }
            if self.shared.disks.has_failed_sync(self.identity) {
                file.distrust();
            }
            let size = Size::Known(file.size());
            let first = self.cached_stat.unwrap_or_else(|| CachedStat {
                changed: file.marker().changed(&own),
                pack_share: pack_share(file.member()),
                ..CachedStat::new(&stat, size)
            });
            let mut cached_stat = self.shared.inodes.first_cached_stat(self.id, first)?;
            if cached_stat.size != size {
                // If the wrong size came from a mark, that mark must not be trusted again.
                self.shared.inodes.distrust_marks();
                return Err(Error::Stale);
            }
            (cached_stat.inode_has_time, cached_stat.was_loaded) = (has_time(&stat, &file), true);
            (cached_stat.may_be_torn, cached_stat.pack_share) =
                (file.is_torn(), pack_share(file.member()));
            self.set_cached_stat(cached_stat);
            self.install(file)?;
        }
        let file = self.loaded()?;
        file.forget_read_errors();
        Ok(file)
    }

    pub fn loaded(&mut self) -> Result<&mut BackingFile> {
        Ok(self.attached.as_mut().and_then(|attached| attached.file.as_mut()).ok_or(Errno::BADF)?)
    }

    fn install(&mut self, file: BackingFile) -> Result<()> {
        self.attached.as_mut().ok_or(Errno::BADF)?.file = Some(file);
        Ok(())
    }

    /// Uses the stored length as the size of a file whose header is unreadable, unless a size is cached.
    pub fn accept_unknown_size(&mut self, stat: &Stat) -> Result<CachedStat> {
        self.compare(stat)?;
        let unknown = CachedStat::new(stat, Size::Unknown(stat.st_size as u64));
        Ok(*self.cached_stat.insert(self.shared.inodes.first_cached_stat(self.id, unknown)?))
    }

    pub fn check_unfrozen(&self) -> Result<()> {
        self.shared.freeze.check_before(Stage::Frozen)
    }

    fn may_write(&self) -> bool {
        self.check_unfrozen().is_ok() && !self.shared.mode().read_only
    }

    /// Runs `action` on the file, which is open for writing if `write`.
    pub fn with_file<T>(
        &mut self,
        write: bool,
        action: impl FnOnce(&mut BackingFile, &FileStorage) -> Result<T>,
    ) -> Result<T> {
        self.check_unfrozen()?;
        let (storage, keeps_privileges) = (self.attach(write)?.clone(), self.keeps_privileges);
        let (file, inode) = (self.load(write)?, &*storage);
        let skipped_syncs = file.skips_syncs() || file.is_torn();
        let result = match keeps_privileges {
            true => keeping_privileges(inode, || action(file, inode)),
            false => action(file, inode),
        };
        match self.file().map(|file| (file.awaits_first_sync(), file.skips_syncs())) {
            Some((true, skips_syncs)) if skipped_syncs || skips_syncs => {
                self.shared.unsynced.add(self.id)
            }
            _ => {}
        }
        if self.file().is_some_and(BackingFile::sync_failed) {
            self.shared.disks.note_failed_sync(self.identity);
        }
        if let Some(attached) = self.attached.as_mut() {
            attached.file.take_if(|file| file.is_stale());
        }
        self.restamp(&storage.fstat()?);
        result
    }

    /// Makes it an empty backing file, whatever it holds. The caller records the inode.
    fn start_afresh(&mut self, settings: Settings) -> Result<()> {
        let (storage, cache) = (self.attach(true)?.clone(), &self.shared.options.cache);
        self.install(BackingFile::create_unsynced(storage, settings, cache)?)
    }

    /// Makes a backing file of the empty inode `file`, which was just made and has `stat`.
    pub fn start_new(&mut self, file: File, stat: &Stat, settings: Settings) -> Result<()> {
        self.attach_to(file, stat, OFlags::RDWR)?;
        self.start_afresh(settings)?;
        self.restamp(stat);
        self.is_new = true;
        self.assume_untouched();
        Ok(())
    }

    /// Truncates the file to zero length, even if it is too damaged to open.
    pub fn empty(&mut self) -> Result<()> {
        let storage = self.attach(true)?.clone();
        let is_unknown =
            matches!(self.cached_stat, Some(CachedStat { size: Size::Unknown(_), .. }));
        match self.load(true).map(drop) {
            Ok(()) => self.with_file(true, |file, _| file.set_size(0))?,
            Err(error) if is_unknown || matches!(error, Error::Damaged(_) | Error::Newer(_)) => {
                let started = self.start_afresh(self.default_settings());
                self.restamp(&storage.fstat()?);
                started?;
                self.with_file(true, |file, _| file.flush())?;
            }
            Err(error) => return Err(error),
        }
        self.forgive();
        Ok(())
    }

    /// Forgets any failed sync of the file, since the data that it lost no longer matters.
    pub fn forgive(&self) {
        self.shared.disks.forgive(self.identity);
    }

    /// Runs a change to the inode's attributes, which needs no permission to open the file. For a
    /// program's change, `changed` is the ctime to show afterwards.
    pub fn with_inode<T>(
        &mut self,
        changed: Option<SystemTime>,
        change: impl FnOnce(BorrowedFd, &Stat) -> Result<T>,
    ) -> Result<T> {
        self.check_unfrozen()?;
        let storage = self.storage().cloned();
        let pin = storage.is_none().then(|| self.shared.inodes.pin(self.id)).transpose()?;
        if let Some(pin) = &pin {
            self.compare(&pin.stat)?;
        }
        // The kernel sets the times of every file that it has removed.
        if pin.as_ref().is_none_or(|pin| pin.stat.st_nlink > 0) {
            self.redate_if_torn()?;
        }
        if let Ok(file) = self.loaded() {
            file.restore_attributes()?;
            file.note_attributes_changed();
        }
        let (fd, stat) = match (&storage, &pin) {
            (Some(storage), _) => (storage.file().as_fd(), storage.fstat()?),
            (_, Some(pin)) => (pin.fd.as_fd(), pin.stat),
            _ => return Err(Errno::BADF.into()),
        };
        let result = change(fd, &stat);
        if let Some(time) = changed.filter(|_| result.is_ok()) {
            self.set_changed(time);
        }
        let stat = sys::stat(fd)?;
        // Recording this `stat` would hide from the next check that somebody else has written to the file.
        if self.is_new() && stat.st_size != 0 {
            return Err(Error::Stale);
        }
        self.refresh_mark(fd, stat, false)?;
        self.assume_untouched();
        result
    }

    /// Changes the owner of a file that [is new](Self::is_new) and has no setuid or setgid bit. That
    /// has no side effects, so no new `stat` is needed.
    pub fn chown_new(
        &mut self,
        (uid, gid): (Option<u32>, Option<u32>),
        changed: SystemTime,
    ) -> Result<()> {
        self.check_unfrozen()?;
        let (storage, mut stat) = self.storage().cloned().zip(self.stat).ok_or(Errno::BADF)?;
        let owner = (uid.unwrap_or(stat.st_uid), gid.unwrap_or(stat.st_gid));
        if owner != (stat.st_uid, stat.st_gid) {
            sys::chown(storage.file(), uid, gid)?;
            (stat.st_uid, stat.st_gid) = owner;
            self.stat = Some(stat);
        }
        self.set_changed(changed);
        Ok(())
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        self.attached = None;
        self.shared.inodes.let_go(self.id);
    }
}

/// Whether the inode has the file's true mtime. A log or an xattr may hold a newer one.
fn has_time(stat: &Stat, file: &BackingFile) -> bool {
    let inode_time = sys::mtime(stat);
    file.is_at_rest() && file.modified().is_none_or(|time| Some(time) == inode_time)
}
