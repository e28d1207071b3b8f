//! What an open file holds, and the changes that it takes.
//!
//! The kernel tells a program that its `write` has succeeded long before it sends the bytes. Such a
//! *deferred* write is therefore never refused for a reason that may pass. It is held, and the file
//! refuses new writes until all is stored.

mod saving;

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::time::{Instant, SystemTime};

use rustix::fs::Stat;
use rustix::io::Errno;

use super::backing::Backing;
use super::health::{Cause, Event, Health};
use super::held::Held;
use crate::error::{Error, Result};
use crate::file::{BackingFile, keeping_privileges};
use crate::fs::freeze::is_frozen;
use crate::fs::inodes::Size;
use crate::storage::{FileStorage, Storage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Save {
    /// So that it survives the daemon.
    Flush,
    /// So that it survives a power cut.
    Sync,
}

pub(in crate::fs) struct Content {
    pub(super) backing: Backing,
    health: Health,
    /// The file is append-only, and all its writers opened it with `O_APPEND`.
    pub(super) only_appends: bool,
    /// The held writes, which are newer than everything in the backing file.
    held: Held,
    /// A modification time that has come while the store was frozen.
    held_time: Option<SystemTime>,
    /// The size of the file when a write first began past its end, since the last `close` or `fsync`.
    /// That write may have overtaken another.
    skipped_from: Option<u64>,
    /// When storing was last tried again on a full disk, and the fewest free blocks since.
    last_retry: Option<(Instant, u64)>,
}

impl Content {
    pub(super) fn new(backing: Backing) -> Self {
        let (health, held) = (Health::Sound, Held::default());
        Self {
            backing,
            health,
            only_appends: false,
            held,
            held_time: None,
            skipped_from: None,
            last_retry: None,
        }
    }

    pub(super) fn health(&self) -> Health {
        self.health
    }

    /// The backing file, if it is loaded. It lacks the writes that are held.
    pub fn file(&self) -> Option<&BackingFile> {
        self.backing.file()
    }

    /// The backing file, if it is loaded and has all the writes.
    pub fn whole_file(&self) -> Option<&BackingFile> {
        self.file().filter(|_| self.held.is_empty())
    }

    pub fn size(&self) -> u64 {
        let stored = self.backing.cached_stat().map(|it| it.size);
        stored.map_or(0, |(Size::Known(size) | Size::Unknown(size))| size).max(self.held.end())
    }

    /// Whether a killed daemon would lose something.
    pub fn has_unsaved(&self) -> bool {
        !self.held.is_empty()
            || self.held_time.is_some()
            || self.file().is_some_and(BackingFile::has_unsaved)
    }

    pub fn unsaved_bytes(&self) -> u64 {
        self.held.bytes() + self.file().map_or(0, BackingFile::unsaved_bytes)
    }

    fn drop_held(&mut self) {
        self.held.clear();
        self.held_time = None;
    }

    pub(super) fn note(&mut self, event: Event) {
        let before = self.health;
        self.health = before.after(event);
        if self.health == Health::Sound {
            self.last_retry = None;
        }
        let Backing { shared, id, .. } = &self.backing;
        if let Event::Lost(_) = event {
            shared.disks.note_lost_writes(self.backing.path());
        }
        if self.health == Health::Stale && before != Health::Stale {
            if self.has_unsaved() {
                log::error!("{:?} has lost its last writes", self.backing.path());
                shared.disks.note_lost_writes(self.backing.path());
            }
            let (shared, id) = (shared.clone(), *id);
            self.drop_held();
            self.backing.detach();
            shared.inodes.retire(id);
        }
    }

    /// Whether another attempt could succeed with nothing done to the file.
    fn may_pass(&self, error: &Error) -> bool {
        matches!(error, Error::Io(_) | Error::Frozen | Error::Busy(_))
            && !(error.is(Errno::FBIG) || error.is_stale())
            && !self.file().is_some_and(BackingFile::sync_failed)
    }

    fn stall(&mut self, error: &Error) {
        if self.health == Health::Sound {
            self.log_failure("write to", self.size(), error);
        }
        if !error.is_disk_full() {
            self.last_retry = None;
        }
        self.note(Event::Hindered(Cause::of(error)));
    }

    fn lose(&mut self, action: &str, offset: u64, error: &Error) {
        log::error!("cannot {action} {:?} at offset {offset}: {error}", self.backing.path());
        self.backing.shared.note_if_damage(self.backing.id, error);
        self.note(Event::Lost(Cause::of(error)));
    }

    pub fn log_failure(&self, action: &str, offset: u64, error: &Error) {
        self.backing.shared.log_failure(self.backing.id, action, offset, error);
    }

    pub fn load(&mut self) -> Result<&BackingFile> {
        self.backing.load(false).map(|file| &*file)
    }

    /// Runs `action` on the backing file, which is open for writing if `write`.
    pub fn with_file<T>(
        &mut self,
        write: bool,
        action: impl FnOnce(&mut BackingFile, &FileStorage) -> Result<T>,
    ) -> Result<T> {
        let had_unsaved = self.file().is_some_and(BackingFile::has_unsaved);
        let result = self.backing.with_file(write, action);
        // A commit that meets a damaged block drops the earlier writes to it.
        if let Err(error) = &result
            && had_unsaved
            && (matches!(error, Error::Damaged(_))
                || self.file().is_none_or(BackingFile::sync_failed))
        {
            self.lose("save", self.size(), error);
        }
        result
    }

    /// Like [`Self::with_file`], but retries once after damage. The damage may have blocked only
    /// earlier writes, which the first attempt has dropped.
    fn past_damage(
        &mut self,
        write: bool,
        action: impl Fn(&mut BackingFile) -> Result<()>,
    ) -> Result<()> {
        match self.with_file(write, |file, _| action(file)) {
            Err(Error::Damaged(_)) => self.with_file(write, |file, _| action(file)),
            other => other,
        }
    }

    pub fn set_modified(&mut self, time: SystemTime) -> Result<()> {
        let must_hold = self.backing.check_unfrozen().is_err();
        let is_new = self.load()?.modified() != Some(time);
        // The kernel sends the mtime at a reader's `close` too, which must not wait for the thaw.
        self.held_time = (is_new && must_hold).then_some(time);
        if !is_new || must_hold {
            return Ok(());
        }
        self.backing.redate_if_torn()?;
        let file = self.load()?;
        // A log holds the time too.
        let write = !file.is_at_rest() && file.check_writable().is_ok();
        self.with_file(write, |file, _| file.set_modified(time))
    }

    /// Runs a change to the inode's attributes.
    pub fn with_inode<T>(
        &mut self,
        changed: Option<SystemTime>,
        change: impl FnOnce(BorrowedFd, &Stat) -> Result<T>,
    ) -> Result<T> {
        self.backing.with_inode(changed, change)
    }

    /// See [`Backing::last_stat`].
    pub fn last_stat(&self) -> Option<Stat> {
        self.backing.last_stat()
    }

    /// Gives a file with no setuid or setgid bit another owner, if it [is new](Backing::is_new).
    pub fn chown_if_new(
        &mut self,
        owner: (Option<u32>, Option<u32>),
        changed: SystemTime,
    ) -> Result<bool> {
        let is_plain = |stat: Stat| stat.st_mode & (libc::S_ISUID | libc::S_ISGID) == 0;
        let is_new = self.backing.is_new() && self.last_stat().is_some_and(is_plain);
        if is_new { self.backing.chown_new(owner, changed).map(|()| true) } else { Ok(false) }
    }

    /// A program has changed the file at `time`.
    pub fn set_changed(&mut self, time: SystemTime) {
        self.backing.set_changed(time);
    }

    /// Ends the time in which a new file's commits skip their syncs.
    pub fn require_syncs(&mut self) -> Result<()> {
        self.backing.loaded().map(BackingFile::require_syncs)
    }

    /// A sync of the whole disk has covered the file.
    pub fn note_synced(&mut self) -> Result<()> {
        self.backing.note_synced()
    }

    /// Leaves the backing file with no log, if it is open for writing.
    pub fn settle(&mut self) -> Result<()> {
        if !self.backing.is_writable() || self.file().is_none_or(BackingFile::is_at_rest) {
            return Ok(());
        }
        self.with_file(true, |file, inode| keeping_privileges(inode, || file.settle()))
    }

    /// Puts the size into a mark that lacks it, which takes a sync.
    pub fn add_summary(&mut self) -> Result<()> {
        let changed = self.backing.cached_stat().map(|it| it.changed);
        self.with_file(true, |file, _| {
            file.sync().map(|()| changed.into_iter().for_each(|changed| file.summarize(changed)))
        })
    }

    /// Runs maintenance, which leaves the file's bytes as they are. Saves first, since failed
    /// maintenance may drop what is in memory only.
    pub fn maintain<T>(&mut self, work: impl FnOnce(&mut BackingFile) -> Result<T>) -> Result<T> {
        self.save(Save::Flush)?;
        self.with_file(true, |file, storage| {
            // The work may take long, and makes its own checks for a change from outside.
            storage.cache.end();
            file.maintain(work)
        })
    }

    /// Call before setting setuid bits or capabilities, which earlier writes must not take away.
    pub fn keep_privileges(&mut self) {
        _ = self.save(Save::Flush).and_then(|()| self.settle());
        self.backing.keeps_privileges = true;
    }

    /// Reads from a file that is loaded, and returns the count, which is short only at the end.
    pub fn read(&self, offset: u64, buf: &mut [u8]) -> Result<usize> {
        let file = self.file().ok_or(Errno::BADF)?;
        match self.backing.storage() {
            Some(storage) if !self.backing.shared.notes_access() => storage.disable_atime(),
            // The bytes come from the pack, and the access time is the stub's.
            Some(storage) if storage.enable_atime() && file.member().is_some() => {
                _ = storage.read_at(0, &mut [0])
            }
            _ => {}
        }
        let stored = file.read_at(offset, buf)?;
        Ok(self.held.complete(offset, buf, stored))
    }

    /// Takes a deferred write. It fails only if the write can never be stored.
    pub fn write_deferred(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.check_appends(offset, data)
            .inspect_err(|error| self.lose("overwrite", offset, error))?;
        self.note_skip_to(offset);
        if self.held.is_empty() && self.store(offset, data)? {
            // Without its write cache the kernel sends no time for a store to mapped memory.
            if !self.backing.shared.options.has_write_cache() {
                _ = self.stamped(|_, _| Ok(()));
            }
            return Ok(());
        }
        if self.held.insert(offset, data) {
            return Ok(());
        }
        let error = self.health.check_accepting().err().unwrap_or(Cause::Os(Errno::NOMEM)).into();
        if !is_frozen(&error) {
            log::error!(
                "out of memory for writes that cannot be stored yet: the limit is {} bytes",
                crate::budget::held_writes()
            );
            self.lose("hold a write to", offset, &error);
        }
        Err(error)
    }

    fn note_skip_to(&mut self, offset: u64) {
        if offset > self.size() {
            self.skipped_from = self.skipped_from.or(Some(self.size()));
        }
    }

    /// Gives an accepted write to the backing file. False if it has to wait.
    fn store(&mut self, offset: u64, data: &[u8]) -> Result<bool> {
        let _paying = self.backing.account.paying();
        match self.past_damage(true, |file| file.write_at(offset, data)) {
            Ok(()) => return Ok(true),
            Err(error) if self.may_pass(&error) => self.stall(&error),
            Err(error) => {
                self.lose("write", offset, &error);
                return Err(error);
            }
        }
        Ok(false)
    }

    /// Writes for a program that is waiting for the result, and returns how many bytes were written.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<usize> {
        self.check_appends(offset, data)?;
        let end = self.size().max(offset);
        match self.change(|file, _| file.write_at(offset, data)) {
            Ok(()) => Ok(data.len()),
            // On a full disk the first part may have been written, and the kernel must learn the new size.
            Err(_) if self.size() > end => Ok(data.len().min((self.size() - offset) as usize)),
            Err(error) => Err(error).inspect_err(|error| self.log_failure("write", offset, error)),
        }
    }

    /// Runs a change to the bytes for a program that is waiting for it, after all accepted writes.
    pub fn change<T>(
        &mut self,
        change: impl FnOnce(&mut BackingFile, &FileStorage) -> Result<T>,
    ) -> Result<T> {
        if self.health != Health::Sound {
            self.admit()?;
        }
        self.backing.keeps_privileges = false;
        self.stamped(change)
    }

    /// Runs `change` and updates the timestamps, unless the kernel's write cache is on. The kernel
    /// then sets them itself and sends them separately.
    fn stamped<T>(
        &mut self,
        change: impl FnOnce(&mut BackingFile, &FileStorage) -> Result<T>,
    ) -> Result<T> {
        let is_ours_to_set = !self.backing.shared.options.has_write_cache();
        let now = is_ours_to_set.then(SystemTime::now);
        let result = self.with_file(true, |file, inode| {
            let result = change(file, inode)?;
            now.map(|now| file.set_modified(now)).transpose()?;
            Ok(result)
        })?;
        if let Some(now) = now {
            self.set_changed(now);
        }
        Ok(result)
    }

    /// Zeroes a range. That may free space, so a stalled file is not refused.
    pub fn punch(&mut self, range: Range<u64>) -> Result<()> {
        self.health.check_nothing_lost()?;
        self.check_unprotected()?;
        let _freeing = self.backing.account.freeing();
        let punched = self.stamped(|file, _| file.punch_hole(range.start, range.end - range.start));
        if punched.is_err() {
            // Part of it may be done, and the kernel keeps its pages.
            self.backing.set_pages_outdated(true);
        }
        punched?;
        let last = self.held.end().saturating_sub(1);
        self.held.remove(range.clone());
        // The last byte that is held gives the file its size.
        if last > 0 && range.contains(&last) {
            self.held.insert(last, &[0]);
        }
        Ok(())
    }

    pub fn set_size(&mut self, size: u64) -> Result<()> {
        let _freeing = (size < self.size()).then(|| self.backing.account.freeing());
        self.check_unprotected()?;
        if size == 0 {
            self.backing.empty()?;
            self.drop_held();
            self.skipped_from = None;
            self.note(Event::Emptied);
        }
        self.health.check_nothing_lost()?;
        // No `close` will follow a `truncate` by name, to save the change or to report a failure.
        let is_alone = !self.backing.has_writers && !self.has_unsaved();
        let (stored, held_to) = (self.file().map_or(0, BackingFile::size), self.held.end());
        self.stamped(|file, _| {
            if size != 0 {
                file.set_size(size)?;
            }
            if is_alone { file.flush().inspect_err(|_| _ = file.reload()) } else { Ok(()) }
        })?;
        self.held.remove(size..u64::MAX);
        if held_to.min(size) > stored {
            self.skipped_from = self.skipped_from.or(Some(stored));
        }
        Ok(())
    }

    /// Forgets all about a file that is deleted.
    pub(super) fn discard(&mut self) {
        self.drop_held();
        self.backing.detach();
        self.backing.forgive();
        self.note(Event::Emptied);
    }
}
