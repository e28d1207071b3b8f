//! A regular file that is in use. All its handles and hard links share one.

mod access;
mod admission;
mod attributes;
mod handles;
mod opening;
mod queued_writes;
mod rationing;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

pub(in crate::fs) use attributes::{FileAttributes, SizeError};
pub(in crate::fs) use queued_writes::QUIET_FOR;

use super::account::Account;
use super::attribute_ttl::AttributeTtl;
use super::backing::Backing;
use super::content::Content;
use super::health::{Cause, Event, Health};
use super::queue::Queue;
use super::ration::{Ration, fold_cost};
use super::read_ahead::ReadAhead;
use super::rewriting::Rewriting;
use crate::error::{Error, Result};
use crate::format::Settings;
use crate::fs::inodes::CachedStat;
use crate::fs::state::Record;
use crate::fs::{CachedFile, NodeId, Shared};
use crate::storage::FileStorage;
use crate::store::{NEGLIGIBLE_WASTE, release_claim};
use crate::sys::lock_order::{Mutex, Rank, RwLock, WriteGuard};

/// A thread that waits longer for the content lock asks a rewrite to give way.
const BRIEF: Duration = Duration::from_millis(20);

pub(in crate::fs) struct OpenFile {
    pub id: NodeId,
    pub(super) shared: Arc<Shared>,
    account: Arc<Account>,
    /// Keeps writes in order. Competing for `content`, sequential writes would be reordered by many
    /// megabytes.
    pub(super) writes: Queue,
    content: RwLock<Content>,
    /// Readable without waiting for a long commit or conversion.
    status: Mutex<Status>,
    pub(super) rewriting: Rewriting,
    pub read_ahead: ReadAhead,
}

/// When an update begins by checking that nothing else has changed the backing file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    Always,
    UnlessNew,
}

/// The handles of a file, and what the kernel may do with them.
#[derive(Default)]
struct Users {
    handles: u32,
    writers: u32,
    /// The writers that did not open the file with `O_APPEND`.
    overwriters: u32,
    /// The process that last opened it for writing.
    writer_pid: u32,
    ttl: AttributeTtl,
    /// Whether the last `close` of a writer has failed, so that a program knows of a loss.
    close_failed: bool,
    /// Whether a writer has closed a descriptor since the last one opened the file.
    has_closed: bool,
    /// The writes that have come from the kernel's cache since it was last known to have no more.
    streak: u32,
    /// On a mount that hears of no handles, when it was last used in a way that more use is likely to follow.
    lingers_since: Option<Instant>,
}

struct Status {
    users: Users,
    ration: Ration,
    /// It has had `chattr +i` while it was open.
    is_immutable: bool,
    /// The file has no links.
    is_removed: bool,
    is_recorded_unsaved: bool,
    // The remaining fields are copied from the content after each change.
    is_new: bool,
    is_writable: bool,
    health: Health,
    storage: Weak<FileStorage>,
    cached_stat: Option<CachedStat>,
    size_and_time: Option<(u64, Option<SystemTime>)>,
    pending: PendingWork,
}

impl Status {
    fn is_refusing(&self) -> bool {
        self.health != Health::Sound || self.is_immutable || self.ration.refusal.is_some()
    }
}

/// What is left for the janitor.
#[derive(Clone, Copy)]
pub(in crate::fs) struct PendingWork {
    pub last_change: Instant,
    /// Unlike the last change, this is not moved by maintenance.
    pub last_write: Instant,
    /// Since when some write has been in memory only.
    pub unsaved_since: Option<Instant>,
    /// The backing file has a log or a journal.
    pub unsettled: bool,
    /// It has changed since it was last looked at for waste.
    pub may_have_waste: bool,
    /// What a rename has asked the file to become.
    pub conversion: Option<Settings>,
    /// The user who renamed it, whose share of the disk the conversion takes.
    pub renamer: u32,
    /// A long rewrite has been cancelled in favour of a writer.
    pub has_given_way: bool,
}

impl PendingWork {
    pub fn any(&self) -> bool {
        self.unsaved_since.is_some()
            || self.unsettled
            || self.may_have_waste
            || self.conversion.is_some()
    }
}

impl OpenFile {
    pub(super) fn new(shared: Arc<Shared>, id: NodeId) -> Result<Self> {
        let (backing, now) = (Backing::new(shared.clone(), id)?, shared.clock().now());
        let pending = PendingWork {
            last_change: now,
            last_write: now,
            unsaved_since: None,
            unsettled: false,
            may_have_waste: false,
            conversion: None,
            renamer: 0,
            has_given_way: false,
        };
        let status = Status {
            is_immutable: false,
            is_removed: false,
            is_recorded_unsaved: false,
            is_new: false,
            is_writable: false,
            users: Users::default(),
            ration: Ration::default(),
            health: Health::Sound,
            storage: Weak::new(),
            cached_stat: backing.cached_stat(),
            size_and_time: backing
                .cached_stat()
                .and_then(CachedStat::complete_size)
                .map(|size| (size, None)),
            pending,
        };
        let account = backing.account.clone();
        let (content, status) =
            (RwLock::new(Rank::Content, Content::new(backing)), Mutex::new(Rank::Status, status));
        Ok(Self {
            id,
            shared,
            account,
            writes: Queue::default(),
            content,
            status,
            rewriting: Rewriting::new(),
            read_ahead: ReadAhead::default(),
        })
    }

    /// Runs `action` on the loaded content, beside other readers.
    pub fn inspect<T>(&self, mut action: impl FnMut(&Content) -> Result<T>) -> Result<T> {
        let content = self.content.read();
        if content.file().is_some() {
            let result = action(&content);
            // Check for outside changes after the read, since the store may change during it.
            let is_read_error = result.as_ref().is_err_and(Error::is_disk_error);
            if !is_read_error && content.backing.stat_if_untouched().is_some() {
                return result;
            }
        }
        drop(content);
        self.update(|content| content.load().map(drop).and_then(|()| action(content)))
    }

    /// Reads through the snapshot reader, if a long rewrite has the content or is about to get it.
    pub fn read_aside(&self, offset: u64, buf: &mut [u8]) -> Option<Result<usize>> {
        loop {
            let read = self.rewriting.snapshot_reader().and_then(|it| it.read(offset, buf));
            if read.is_some() || self.content.try_read_for(Duration::from_millis(10)).is_some() {
                return read;
            }
        }
    }

    /// Takes a write from the kernel's cache, after those that came earlier.
    pub fn write_deferred(&self, offset: u64, data: &[u8]) -> Result<()> {
        let _ticket = self.writes.wait();
        self.count_write();
        self.count_bytes(data.len());
        let aside = self.rewriting.snapshot_reader();
        if aside
            .inspect(|_| self.record_unsaved(&mut self.status.lock(), true))
            .is_some_and(|it| it.hold(offset, data))
        {
            self.await_rewrite(None);
            return Ok(());
        }
        self.write_now(Check::UnlessNew, |content| content.write_deferred(offset, data))
    }

    /// Like [`Self::inspect`], but does nothing if that would have to wait.
    pub fn inspect_if_free(&self, action: impl FnOnce(&Content)) {
        if let Some(content) = self.content.try_read() {
            action(&content);
        }
    }

    /// Runs `action` with the content locked exclusively.
    pub fn update<T>(&self, action: impl FnOnce(&mut Content) -> Result<T>) -> Result<T> {
        self.update_locked(self.lock_content(), action)
    }

    /// Like [`Self::update`], for an action that stores no bytes of a file that [is new](Self::is_new).
    pub fn update_attributes<T>(
        &self,
        action: impl FnOnce(&mut Content) -> Result<T>,
    ) -> Result<T> {
        self.update_checking(self.lock_content(), Check::UnlessNew, action)
    }

    /// See [`Backing::is_new`]. Such a file's attributes are what the daemon has made them.
    pub fn is_new(&self) -> bool {
        let status = self.status.lock();
        status.is_new && !status.is_removed && self.shared.options.refresh.is_none()
    }

    fn lock_content(&self) -> WriteGuard<'_, Content> {
        self.content.write_or_tell(BRIEF, || self.await_rewrite(None))
    }

    /// Like [`Self::update`], after the writes that came earlier.
    fn update_in_order<T>(&self, action: impl FnOnce(&mut Content) -> Result<T>) -> Result<T> {
        // Waiting for a rewrite in the queue would keep the kernel's writes waiting too.
        if self.is_being_rewritten() {
            drop(self.lock_content());
        }
        let _ticket = self.writes.wait();
        self.write_now(Check::Always, action)
    }

    fn write_now<T>(
        &self,
        check: Check,
        action: impl FnOnce(&mut Content) -> Result<T>,
    ) -> Result<T> {
        self.status.lock().users.close_failed = false;
        let result = self.update_checking(self.lock_content(), check, action);
        self.bar_if_refusing();
        result
    }

    fn update_locked<T>(
        &self,
        content: WriteGuard<Content>,
        action: impl FnOnce(&mut Content) -> Result<T>,
    ) -> Result<T> {
        self.update_checking(content, Check::Always, action)
    }

    fn update_checking<T>(
        &self,
        mut content: WriteGuard<Content>,
        check: Check,
        action: impl FnOnce(&mut Content) -> Result<T>,
    ) -> Result<T> {
        content.backing.has_writers = self.has_writers();
        let run = || {
            if content.health() == Health::Stale {
                return Err(Error::Stale);
            }
            if check == Check::UnlessNew && self.is_new() && content.backing.is_new() {
                content.backing.assume_untouched();
                return action(&mut content);
            }
            // A read error here proves nothing, and must not cost a write.
            match content.backing.verify() {
                Err(error) if error.is_stale() => Err(error),
                _ => action(&mut content),
            }
        };
        let result = catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|_| {
            // After a panic only the stored state can be trusted. That is consistent, as after a kill.
            content.note(Event::Diverged);
            Err(Error::Internal("a request panicked".into()))
        });
        if result.as_ref().is_err_and(|error| error.is_stale()) {
            content.note(Event::Diverged);
        }
        if !self.has_writers() {
            content.note_no_writers();
        }
        content.backing.end_request();
        let must_ask = self.publish(&content);
        drop(content);
        if must_ask {
            self.shared.kernel.expire_attributes(self.id);
        }
        result
    }

    /// Lets the daemon that takes over after a crash know whether the file has lost writes.
    fn record_unsaved(&self, status: &mut Status, has_unsaved: bool) {
        if std::mem::replace(&mut status.is_recorded_unsaved, has_unsaved) != has_unsaved {
            self.shared.inodes.state.note(Record::Unsaved(self.id, has_unsaved));
        }
    }

    /// Brings the status up to date. Returns whether the kernel has to stop taking writes.
    fn publish(&self, content: &Content) -> bool {
        let (backing, now) = (&content.backing, self.shared.clock().now());
        let status = &mut *self.status.lock();
        let before = std::mem::replace(&mut status.health, content.health());
        let size_and_time = backing
            .cached_stat()
            .map(|_| (content.size(), content.file().and_then(|file| file.modified())));
        let is_written = content.has_unsaved() || status.size_and_time != size_and_time;
        if is_written {
            status.pending.last_write = now;
        }
        let has_changed = is_written || status.cached_stat != backing.cached_stat();
        (status.storage, status.cached_stat, status.size_and_time) = (
            backing.storage().map_or_else(Weak::new, Arc::downgrade),
            backing.cached_stat(),
            size_and_time,
        );
        (status.is_new, status.is_writable) = (backing.is_new(), backing.is_writable());
        if let Some((stat, file)) = backing.last_stat().zip(content.file()) {
            status.ration.has_log = file.log_len() > 0;
            status.ration.owner = [stat.st_uid, stat.st_gid];
            status.ration.fold_cost = fold_cost(file, stat.st_size as u64);
        }
        let pending = &mut status.pending;
        if has_changed {
            pending.last_change = now;
            pending.unsettled = backing.is_writable();
            pending.may_have_waste |= backing.is_writable()
                && content.file().is_some_and(|file| file.may_have_waste(NEGLIGIBLE_WASTE));
        }
        pending.may_have_waste &= status.health != Health::Stale;
        pending.unsettled &=
            content.file().is_some_and(|file| !file.is_at_rest() && !file.sync_failed());
        pending.unsaved_since = content.has_unsaved().then(|| pending.unsaved_since.unwrap_or(now));
        pending.conversion.take_if(|_| status.health == Health::Stale);
        if pending.any() {
            self.shared.schedule_tick();
        }
        self.record_unsaved(status, content.has_unsaved());
        status.health != Health::Sound && status.health != before
    }

    /// The size, if the file is being rewritten and has no writer who could have changed it.
    pub fn size_during_rewrite(&self) -> Option<u64> {
        let size_and_time = (self.is_being_rewritten() && !self.has_writers())
            .then(|| self.status.lock().size_and_time);
        size_and_time.flatten().map(|(size, _)| size)
    }

    /// Blocks changes to the backing file until the result is dropped.
    pub fn hold_still(&self) -> impl Sized {
        self.content.read()
    }

    /// How many written bytes are in memory only, or 0 if the content lock stays busy.
    pub fn unsaved_bytes(&self) -> u64 {
        let content = self.content.try_read_for(Duration::from_millis(20));
        content.map_or(0, |content| content.unsaved_bytes())
    }

    /// Why it refuses writes, if it does for another reason than a freeze.
    pub fn refusal(&self) -> Option<Error> {
        let cause = self.status.lock().health.check_accepting().err();
        cause
            .filter(|cause| *cause != Cause::Frozen)
            .map(Into::into)
            .or_else(|| self.lack_of_space())
    }

    /// The backing file's descriptor, if it has one now.
    pub fn storage(&self) -> Option<Arc<FileStorage>> {
        self.status.lock().storage.upgrade()
    }

    pub fn has_handles(&self) -> bool {
        self.status.lock().users.handles > 0
    }

    pub fn has_writers(&self) -> bool {
        self.status.lock().users.writers > 0
    }

    pub fn pending(&self) -> PendingWork {
        self.status.lock().pending
    }

    pub fn edit_pending(&self, edit: impl FnOnce(&mut PendingWork)) {
        edit(&mut self.status.lock().pending);
        self.shared.schedule_tick();
    }

    /// Whether the file has unsaved writes that no failed `close` has reported.
    pub fn has_unreported(&self) -> bool {
        let status = self.status.lock();
        status.pending.unsaved_since.is_some() && !status.users.close_failed
    }

    pub(super) fn is_unused(&self) -> bool {
        let status = self.status.lock();
        status.users.handles == 0 && !status.pending.any() && status.users.lingers_since.is_none()
    }

    /// How to find the file in the kernel's cache, if that may have unsent writes. `pid` is a process
    /// more likely to have the file open than the last writer.
    pub fn cached(&self, pid: Option<u32>) -> Option<CachedFile> {
        let status = self.status.lock();
        let pid = (status.users.writers > 0).then_some(pid.unwrap_or(status.users.writer_pid))?;
        drop(status);
        let (inodes, id) = (&self.shared.inodes, self.id);
        let path = inodes.known_path(id).map(Into::into);
        Some(CachedFile {
            is_blocked: false,
            id,
            number: inodes.identity(id).ok()?.number,
            path,
            pid,
        })
    }

    pub fn is_removed(&self) -> bool {
        self.status.lock().is_removed
    }

    pub fn set_removed(&self, is_removed: bool) {
        self.status.lock().is_removed = is_removed;
    }

    /// Releases the write claim. Closing would too, but a worker may hold the descriptor a little longer.
    pub(super) fn release_claim(&self) {
        let is_claimed = self.status.lock().is_writable;
        if let Some(storage) = self.storage().filter(|_| is_claimed) {
            release_claim(storage.file());
        }
    }

    pub(super) fn fold_if_free(&self) {
        if let Some(content) = self.content.try_write() {
            _ = self
                .update_locked(content, |content| content.retry().and_then(|()| content.settle()));
            self.shared.kernel.expire_attributes(self.id);
        }
    }

    /// Gives up the descriptor, unless it is in use or something would be lost.
    pub(super) fn detach(&self) -> bool {
        let Some(content) = self.content.try_write() else { return false };
        let detached = self.update_locked(content, |content| {
            if content.backing.is_writable() {
                _ = content.retry();
                if content.has_unsaved() {
                    return Ok(false);
                }
                _ = content.require_syncs().and_then(|()| content.settle());
                content.backing.summarize();
            }
            content.backing.detach();
            Ok(true)
        });
        detached.unwrap_or(true)
    }

    /// Drops all work on a file that is deleted.
    pub(super) fn discard(&self) {
        let mut content = self.lock_content();
        content.discard();
        self.edit_pending(|pending| (pending.conversion, pending.may_have_waste) = (None, false));
        self.publish(&content);
    }
}
