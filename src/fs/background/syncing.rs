//! Getting every write to the disk: out of the kernel's cache, out of memory, and through a sync. A
//! step that misses any write fails, and its error names one such file.

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::FileType;

use crate::error::{Error, Result};
use crate::fs::files::{Content, OpenFile, OpenFiles, QUIET_FOR, Save};
use crate::fs::freeze::{Stage, is_frozen};
use crate::fs::space::{Backlog, Space, Turn};
use crate::fs::{CachedFile, Collected, NodeId, Patience, Shared};
use crate::sys;

/// How many times to poll for the last writes of a file whose writeback could not be waited for.
const LOOKS: usize = 100;
const SEARCHES: usize = 3;

/// The files whose writes are to be saved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum Covering {
    All,
    /// Writes may stay unsaved if a failed `close` has already reported them.
    Unreported,
    /// Like `Unreported`, and files that are being rewritten are skipped.
    Free,
}

pub(crate) struct Syncer {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
}

impl Syncer {
    pub(super) fn new(shared: Arc<Shared>, files: Arc<OpenFiles>) -> Self {
        Self { shared, files }
    }

    fn naming(&self, id: NodeId, error: Error) -> Error {
        if is_frozen(&error) {
            error
        } else {
            Error::Unsaved(format!("{:?}: {error}", self.shared.inodes.path_of(id)))
        }
    }

    /// Has the kernel send the writes that it holds. Not for a thread that serves requests.
    pub fn collect_writes(&self, patience: Patience) -> Result<()> {
        let collect = |files| self.shared.kernel.write_back(self.cached(files), patience);
        let is_still_open = self.shared.writers.watch();
        let mut collected = collect(self.shared.writers.files())?;
        // A file escapes the search while it is being made or closed.
        for _ in 1..SEARCHES {
            collected.unreached.retain(|&id| is_still_open(id));
            if !collected.unreached.is_empty() && !collected.are_all_sent {
                self.shared.clock().sleep(QUIET_FOR);
                collected = collect(collected.unreached)?;
            }
        }
        for open in collected.unreached.into_iter().filter_map(|id| self.files.find(id)) {
            let may_wait = matches!(patience, Patience::Full(_));
            let has_all = open.is_removed()
                || !is_still_open(open.id)
                || (may_wait && self.await_unreached(&open, collected.are_all_sent));
            if !has_all {
                let reason = "the kernel may hold writes to it, and the daemon finds no way to it";
                return Err(self.naming(open.id, Error::Unsaved(reason.into())));
            }
        }
        Ok(())
    }

    fn cached(&self, files: impl IntoIterator<Item = NodeId>) -> Vec<CachedFile> {
        let cached = |id| {
            let is_blocked = self.shared.listener.stands_in(id);
            Some(CachedFile { is_blocked, ..self.files.find(id)?.cached(None)? })
        };
        files.into_iter().filter_map(cached).collect()
    }

    pub(super) fn revoke_ttls(&self) {
        let written = self.shared.writers.files().into_iter().filter_map(|id| self.files.find(id));
        written.for_each(|open| _ = open.revoke_ttl(true));
    }

    /// Stores the writes that were admitted while space is tight, and runs `admit` before any other is.
    pub(in crate::fs) fn in_turn<T>(&self, admit: impl FnOnce() -> T) -> T {
        let disks = self.shared.disks.all();
        let due =
            disks.iter().filter(|space| space.has_backlog() && self.shared.freeze.is_thawed());
        let _turns: Vec<Turn> = due.map(|space| self.store_backlog(space)).collect();
        admit()
    }

    fn store_backlog<'a>(&self, space: &'a Space) -> Turn<'a> {
        let (shared, changes) = (&self.shared, || self.shared.listener.changes());
        let (turn, Backlog { mut files, is_uncounted }) = space.begin_turn(shared.clock());
        if is_uncounted {
            files.extend(
                self.files
                    .all()
                    .filter(|open| {
                        open.is_on(space)
                            && (open.has_writers() || open.pending().unsaved_since.is_some())
                    })
                    .map(|open| open.id),
            );
        }
        let cached = self.cached(files.iter().copied());
        let patience = Patience::WhileRising { count: &changes, stops_flusher: false };
        let Collected { mut unreached, are_all_sent } =
            shared.kernel.write_back(cached, patience).unwrap_or_else(|_| Collected {
                unreached: files.iter().copied().collect(),
                are_all_sent: false,
            });
        let has_arrived =
            |id| self.files.find(id).is_none_or(|open| self.await_unreached(&open, true));
        unreached.retain(|&id| !(are_all_sent && has_arrived(id)));
        let mut left = Vec::new();
        let mut owed = match unreached.is_empty() {
            true => 0,
            false => {
                shared.kernel.dirty_limit(shared.clock().now(), || shared.disks.kernel_share())
            }
        };
        for open in files.into_iter().filter_map(|id| self.files.find(id)) {
            _ = open.update(|content| content.retry().and_then(|()| content.require_syncs()));
            if open.pending().unsaved_since.is_none() && !unreached.contains(&open.id) {
                open.note_backlog_stored();
            } else {
                owed += open.unsaved_bytes();
                left.push(open.id);
            }
        }
        turn.finish(left, owed);
        turn
    }

    /// Waits until the kernel has no more writes to `open`, and returns false on a
    /// timeout. `are_sent` says whether the kernel has begun to send them.
    fn await_unreached(&self, open: &OpenFile, are_sent: bool) -> bool {
        (0..LOOKS).any(|_| {
            let before = open.writes_taken();
            if !open.has_writers() {
                return true;
            }
            self.shared.clock().sleep(QUIET_FOR);
            are_sent && before.is_some() && before == open.writes_taken()
        })
    }

    /// Stores what the daemon has been sent.
    pub(in crate::fs) fn save(&self, covering: Covering) -> Result<()> {
        let is_wanted = |open: &OpenFile| {
            (open.pending().any() || open.has_writers())
                && !(covering == Covering::Free && open.is_being_rewritten())
        };
        let mut saved = Ok(());
        for open in self.files.all().filter(|open| !self.shared.mode().read_only && is_wanted(open))
        {
            let result = open
                .update(|content| content.save(Save::Flush).map(|()| _ = content.require_syncs()));
            if open.has_unreported()
                || (covering == Covering::All && open.pending().unsaved_since.is_some())
            {
                saved = saved.and(result.map_err(|error| self.naming(open.id, error)));
            }
        }
        saved
    }

    /// Puts on the disk all that the daemon has been sent.
    pub fn save_and_sync(&self) -> Result<()> {
        if self.shared.mode().read_only {
            return Ok(());
        }
        let saved = self.save(Covering::Unreported);
        self.sync_store().and(saved)
    }

    /// Puts on the disk all that programs have written. Not for a thread that serves requests.
    pub(in crate::fs) fn sync_for_programs(&self) -> Result<()> {
        let is_frozen = self.shared.freeze.check_before(Stage::Frozen).is_err();
        let collected = if is_frozen { Ok(()) } else { self.collect_writes(Patience::Full(None)) };
        let saved = self.save(Covering::All);
        self.sync_store().and(saved).and(collected)?;
        self.check_no_late_loss()
    }

    /// Fails once for writes that were dropped, as `syncfs` reports an error once.
    pub(in crate::fs) fn check_no_late_loss(&self) -> Result<()> {
        match self.shared.disks.take_late_loss() {
            Some(path) => Err(Error::Unsaved(format!("{path:?} has lost some"))),
            None => Ok(()),
        }
    }

    /// Syncs every disk. The new files that this covers are then marked as no longer at risk of being
    /// torn, and a second sync puts those marks on the disk.
    pub(in crate::fs) fn sync_store(&self) -> Result<()> {
        let _alone = self.shared.syncing.lock();
        if self.shared.mode().read_only || self.shared.freeze.check_before(Stage::Frozen).is_err() {
            return self.sync_disks();
        }

        let covered = |id| match self.files.get(id) {
            Ok(open) if open.is_being_rewritten() => false,
            open => !open
                .and_then(|open| open.update(Content::note_synced))
                .is_err_and(|it| is_frozen(&it)),
        };
        if self.shared.unsynced.cover(|| self.sync_disks(), covered)? {
            self.sync_disks()
        } else {
            Ok(())
        }
    }

    /// Puts on the disk what a job has done to the store's files and packs.
    pub(in crate::fs) fn sync_changes(&self) -> Result<()> {
        if !self.shared.disks.needs_fsyncs() {
            return self.shared.disks.sync_filesystems();
        }
        let _alone = self.shared.syncing.lock();
        self.shared.inodes.pool.sync().and_then(|()| self.sync_disks())
    }

    fn sync_disks(&self) -> Result<()> {
        let mut failure = Ok(());
        let synced = |id| match self.sync_node(id) {
            Err(error) if !error.is_stale() => {
                if let Ok(identity) = self.shared.inodes.identity(id) {
                    self.shared.disks.note_failed_sync(identity);
                }
                failure = Err(self.naming(id, error));
                true
            }
            _ => true,
        };
        self.shared.changed.cover(|| Ok(()), synced)?;
        failure.and(self.shared.disks.sync())
    }

    /// Fsyncs a file or directory, for a disk on which `syncfs` does nothing. Other kinds of node are
    /// synced with their directory.
    fn sync_node(&self, id: NodeId) -> Result<()> {
        if let Some(storage) = self.files.find(id).and_then(|open| open.storage()) {
            return Ok(rustix::fs::fsync(storage.file())?);
        }
        let found = self.shared.inodes.pin(id)?;
        let kind = FileType::from_raw_mode(found.stat.st_mode);
        if (kind.is_file() || kind.is_dir()) && found.stat.st_nlink > 0 {
            sys::with_open(found.fd.as_fd(), |inode| rustix::fs::fsync(inode))?;
        }
        Ok(())
    }
}
