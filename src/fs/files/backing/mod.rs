//! An open file's access to the store: loading its backing file, and running operations on that.

mod attributes;
mod descriptor;
mod mark;
mod staleness;

use std::fs::File;
use std::sync::Arc;

use rustix::fs::{OFlags, Stat};
use rustix::io::Errno;

use super::account::Account;
use crate::error::{Error, Result};
use crate::file::{BackingFile, keeping_privileges};
use crate::format::Settings;
use crate::fs::inodes::{CachedStat, Identity, Size, pack_share};
use crate::fs::{NodeId, Shared, Stage};
use crate::storage::{FileStorage, InodeStat};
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
    pub account: Arc<Account>,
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
            account: Account::new(shared.clone()).into(),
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

    /// The inode's last `stat`. Every change takes one both before and after.
    pub fn last_stat(&self) -> Option<Stat> {
        self.stat
    }

    pub fn path(&self) -> std::path::PathBuf {
        self.shared.inodes.path_of(self.id)
    }

    pub fn default_settings(&self) -> Settings {
        self.shared.options.defaults.settings(self.shared.rules.inherited_by(self.id))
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
    /// It is never 0, for which the kernel would not ask.
    pub fn accept_unknown_size(&mut self, stat: &Stat) -> Result<CachedStat> {
        self.compare(stat)?;
        let unknown = CachedStat::new(stat, Size::Unknown(stat.st_size.max(1) as u64));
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
        self.attach(true)?.defer_noatime();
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
