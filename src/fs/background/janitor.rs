//! Work that no request waits for: saving writes, folding logs, and putting all of it on the disk.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::cleaner::Cleaner;
use super::cooler::Cooler;
use super::timer::Timer;
use crate::error::{Error, Result};
use crate::fs::files::{Content, FOLDED_TOGETHER, OpenFile, OpenFiles, Save, fold_together};
use crate::fs::freeze::{Stage, is_frozen};
use crate::fs::{NodeId, Shared};

const TICK: Duration = Duration::from_millis(250);
/// Once the kernel has stopped sending a file's pages for this long, they are saved. What made it
/// send them may have been a `sync`, and the next one then finds them in the store.
const SAVE_IDLE_AFTER: Duration = Duration::from_millis(400);
/// Writes stay in memory no longer than this, like ext4's commit interval.
const SAVE_AFTER: Duration = Duration::from_secs(5);
/// A closed file's log is folded after this long, so `echo >> file` in a loop folds once.
const FOLD_CLOSED_AFTER: Duration = Duration::from_secs(1);
/// Until then both the old bytes and the new take room.
const FOLD_OPEN_AFTER: Duration = Duration::from_secs(3);
/// How long after a change a checkpoint begins. It should end within the 30 seconds after which
/// Linux writes back by default.
const CHECKPOINT_AFTER: Duration = Duration::from_secs(25);

pub(crate) struct Janitor {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    cleaner: Arc<Cleaner>,
    cooler: Option<Cooler>,
    checkpoint: Timer,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Janitor {
    pub(in crate::fs) fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        cooler: Option<Cooler>,
    ) -> Self {
        let cleaner = Arc::new(Cleaner::new(shared.clone(), files.clone()));
        Self {
            shared,
            files,
            cleaner,
            cooler,
            checkpoint: Timer::default(),
            threads: Mutex::default(),
        }
    }

    /// Starts its threads. With nothing to do they never wake.
    pub fn start(self: &Arc<Self>) {
        for run in [Self::run_ticks, Self::run_checkpoints, Self::run_cooler] {
            let janitor = self.clone();
            self.threads.lock().push(std::thread::spawn(move || run(&janitor)));
        }
    }

    fn run_cooler(&self) {
        self.cooler.iter().for_each(Cooler::run);
    }

    fn run_ticks(&self) {
        while self.files.pending().wait(TICK) {
            // A file that falls due later waits for the next batch.
            let tried =
                self.fold_many(|open| self.shared.freeze.is_thawed() && self.is_due_to_fold(open));
            for open in self.files.all() {
                let is_trusted = open.revoke_ttl(false);
                if !open.is_being_rewritten() && self.shared.freeze.is_thawed() {
                    self.do_due_work(&open, tried.contains(&open.id));
                }
                if is_trusted || open.pending().any() {
                    self.files.pending().start();
                }
            }
        }
    }

    /// Something has changed, or may have in the kernel's cache, and has to reach the disk in time.
    pub fn note_change(&self) {
        self.checkpoint.start();
        self.cooler.iter().for_each(Cooler::note_change);
    }

    /// The kernel does not pass `sync` on, so nothing else bounds what a power cut takes.
    fn run_checkpoints(&self) {
        while self.checkpoint.wait(CHECKPOINT_AFTER) {
            // The thaw starts the timer again.
            if !self.shared.freeze.is_thawed() {
                continue;
            }
            self.collect_writes();
            // A file that is being rewritten must not delay the others, and gets the next one.
            let is_free = |open: &OpenFile| !open.is_being_rewritten();
            if !self.files.all().all(|open| is_free(&open)) {
                self.note_change();
            }
            if let Err(error) = self.save_where(is_free, true) {
                log::log!(
                    if error.is_disk_full() || is_frozen(&error) {
                        log::Level::Info
                    } else {
                        log::Level::Error
                    },
                    "not all writes are on the disk: {error}"
                );
            }
        }
    }

    /// Has the kernel send the writes that it holds. Not for a thread that serves requests.
    pub fn collect_writes(&self) {
        _ = self.collect_writes_within(None).inspect_err(|error| log::warn!("{error}"));
    }

    pub(in crate::fs) fn collect_writes_within(&self, patience: Option<Duration>) -> Result<()> {
        let cached = self.files.all().filter_map(|open| open.cached(None)).collect();
        let collected = self.shared.kernel.write_back(cached, patience);
        // So that the next write is noticed.
        self.files.all().for_each(|open| _ = open.revoke_ttl(true));
        Ok(collected?)
    }

    /// Puts on the disk all that programs have written. Not for a thread that serves requests.
    pub(in crate::fs) fn sync_for_programs(&self) -> Result<()> {
        if self.shared.freeze.check_before(Stage::Frozen).is_ok() {
            self.collect_writes_within(None)?;
        }
        self.save_all()?;
        self.sync_store()?;
        match self.shared.disks.take_late_loss() {
            true => Err(Error::Unsaved("some could not be stored; the log names the files".into())),
            false => Ok(()),
        }
    }

    fn is_due_to_fold(&self, open: &OpenFile) -> bool {
        let is_pressed = !open.has_handles() || self.shared.options.cache.under_pressure();
        let patience = if is_pressed { FOLD_CLOSED_AFTER } else { FOLD_OPEN_AFTER };
        let pending = open.pending();
        pending.unsettled
            && pending.unsaved_since.is_none()
            && pending.last_change.elapsed() >= patience
    }

    /// Folds the files for which `is_due` holds by the batch, and returns them. It may leave some.
    fn fold_many(&self, is_due: impl Fn(&OpenFile) -> bool) -> HashSet<NodeId> {
        let mut tried = HashSet::new();
        let mut due = self.files.all().filter(|open| is_due(open)).peekable();
        while due.peek().is_some() {
            let batch: Vec<_> = due.by_ref().take(4 * FOLDED_TOGETHER).collect();
            fold_together(&batch.iter().map(|open| &***open).collect::<Vec<_>>());
            tried.extend(batch.iter().map(|open| open.id));
        }
        tried
    }

    fn do_due_work(&self, open: &OpenFile, may_fold: bool) {
        let pending = open.pending();
        match pending.unsaved_since {
            Some(since)
                if pending.last_change.elapsed() >= SAVE_IDLE_AFTER
                    || since.elapsed() >= SAVE_AFTER =>
            {
                _ = open.update(Content::retry)
            }
            _ if may_fold && self.is_due_to_fold(open) => self.settle(open),
            _ => {}
        }
        self.cleaner.schedule(open);
    }

    /// Saves a file and folds its log. A failure to fold is logged and left: the file is whole.
    fn settle(&self, open: &OpenFile) {
        let pending = open.pending();
        if !pending.unsettled && pending.unsaved_since.is_none() {
            return;
        }
        if open.update(|content| content.save(Save::Flush)).is_err()
            && open.pending().unsaved_since.is_some()
        {
            return;
        }
        if let Err(error) = open.update(Content::settle)
            && !is_frozen(&error)
        {
            self.shared.note_if_damage(open.id, &error);
            log::warn!("{:?} stays as it is for now: {error}", self.shared.inodes.path_of(open.id));
            open.edit_pending(|pending| pending.unsettled = false);
        }
        self.shared.kernel.expire_attributes(open.id);
    }

    /// Leaves a file at rest, in the layout that its name asks for.
    pub(in crate::fs) fn bring_up_to_date(&self, open: &OpenFile) {
        self.settle(open);
        self.cleaner.convert(open);
    }

    fn do_all_work(&self, open: &OpenFile) {
        self.bring_up_to_date(open);
        self.cleaner.clean(open, false);
        // Another thread may be in the middle of its work.
        drop(open.maintain("saving"));
        self.settle(open);
    }

    /// Puts on the disk all that the daemon has been sent.
    pub fn save_and_sync(&self) -> Result<()> {
        self.save_where(|_| true, true)
    }

    /// Stores all that the daemon has been sent, and fails unless it could.
    pub(in crate::fs) fn save_all(&self) -> Result<()> {
        self.save_where(|_| true, false)
    }

    /// With `sync` it then syncs, and passes over the writes of which a `close` has told.
    fn save_where(&self, is_wanted: impl Fn(&OpenFile) -> bool, sync: bool) -> Result<()> {
        if self.shared.mode().read_only {
            return Ok(());
        }
        let mut saved = Ok(());
        for open in self
            .files
            .all()
            .filter(|open| is_wanted(open) && (open.pending().any() || open.has_writers()))
        {
            let result = open
                .update(|content| content.save(Save::Flush).map(|()| _ = content.require_syncs()));
            if open.has_unreported() || (!sync && open.pending().unsaved_since.is_some()) {
                saved = saved.and(result);
            }
        }
        if sync { self.sync_store().and(saved) } else { saved }
    }

    /// Syncs every disk. The new files that this covers can no longer count as torn, and a second
    /// sync puts that on the disk.
    pub(in crate::fs) fn sync_store(&self) -> Result<()> {
        let sync = || self.shared.disks.sync();
        if self.shared.mode().read_only || self.shared.freeze.check_before(Stage::Frozen).is_err() {
            return sync();
        }
        self.shared.disks.keep_reserves(true);
        let covered = |id| match self.files.get(id) {
            Ok(open) if open.is_being_rewritten() => false,
            open => !open
                .and_then(|open| open.update(Content::note_synced))
                .is_err_and(|it| is_frozen(&it)),
        };
        if self.shared.unsynced.cover(sync, covered)? { sync() } else { Ok(()) }
    }

    /// Like [`Self::save_and_sync`], and leaves every file at rest. Writes that a `close` has said
    /// it could not store do not make it fail.
    pub fn settle_and_sync(&self) -> Result<()> {
        self.fold_many(|open| open.pending().unsettled);
        self.files.all().for_each(|open| self.do_all_work(&open));
        self.save_and_sync()
    }

    /// The files with writes that are in memory only.
    pub fn unsaved(&self) -> Vec<PathBuf> {
        let unsaved = self.files.all().filter(|open| open.pending().unsaved_since.is_some());
        unsaved.map(|open| self.shared.inodes.path_of(open.id)).collect()
    }

    /// The last thing to do. It fails unless every write that was ever accepted is on the disk.
    pub fn close_store(&self) -> Result<()> {
        self.shared.freeze.move_to(Stage::Thawed);
        self.cooler.iter().for_each(Cooler::stop);
        self.files.pending().stop();
        self.checkpoint.stop();
        std::mem::take(&mut *self.threads.lock()).into_iter().for_each(|thread| _ = thread.join());
        self.fold_many(|open| open.pending().unsettled);
        for open in self.files.all() {
            self.do_all_work(&open);
            _ = open.update(Content::give_up);
        }
        self.save_and_sync()?;
        self.check_nothing_lost()
    }

    pub fn check_nothing_lost(&self) -> Result<()> {
        match self.unsaved().first() {
            Some(path) => Err(Error::Unsaved(format!("{path:?} has writes in memory only"))),
            None if self.shared.disks.has_lost_writes() => {
                Err(Error::Unsaved("the log names the files".into()))
            }
            None => Ok(()),
        }
    }
}
