//! Syncing the store: some time after a change, and whenever a program or the kernel asks.

use std::time::Duration;

use super::janitor::Janitor;
use super::syncing::Covering;
use crate::error::Result;
use crate::fs::freeze::{Stage, is_frozen};
use crate::fs::scheduler::{Chore, PAUSE};
use crate::fs::{Hearing, Patience};

impl Janitor {
    /// Makes sure that the next sync of the mount is heard.
    pub fn arm(&self) {
        let _alone = self.shared.listener.switch();
        if self.shared.listener.needs_arming() {
            self.arm_anew();
        }
    }

    fn arm_anew(&self) {
        let shared = &self.shared;
        // Without the write cache, the kernel keeps no time that could be dirty.
        let kernel = shared.kernel.connected().filter(|_| shared.options.has_write_cache());
        let hearing = kernel.map_or(Hearing::Deaf, |kernel| kernel.arm());
        shared.listener.set(hearing);
        if hearing != Hearing::Armed {
            shared.scheduler.schedule(Chore::Pause, PAUSE);
        }
    }

    /// Disarms the mount, if a sync would have nothing to cover.
    fn disarm(&self) {
        let _alone = self.shared.listener.switch();
        if let Some(kernel) = self.shared.kernel.connected()
            && self.shared.listener.disarm_if_covered()
        {
            kernel.disarm();
        }
    }

    /// Runs `sync`, which covers all changes so far or fails, as a checkpoint.
    fn covering(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        let begun = self.shared.listener.begin_checkpoint();
        // So that the next write is noticed.
        self.syncer.revoke_ttls();
        sync().inspect(|()| self.shared.listener.end_checkpoint(begun))
    }

    /// For a sync whose failure no caller is told of.
    fn report(&self, synced: Result<()>) {
        let Err(error) = synced else { return };
        // A file that refuses writes has already reported that to its writers and in `status`.
        let is_known = is_frozen(&error)
            || self.files.all().any(|open| open.refusal().is_some_and(|it| it.is_disk_full()));
        let level = if is_known { log::Level::Info } else { log::Level::Error };
        log::log!(level, "not all writes are on the disk: {error}");
        if let Some(kernel) = self.shared.kernel.connected().filter(|_| !is_frozen(&error)) {
            kernel.fail_sync();
        }
    }

    /// The timed checkpoint, which limits what a power cut loses if nobody syncs.
    pub(in crate::fs) fn checkpoint(&self) {
        // The thaw schedules the next checkpoint.
        if !self.shared.freeze.is_thawed() {
            return;
        }
        if !self.shared.listener.is_covered() {
            self.report(self.covering(|| {
                // A file that is being rewritten must not delay the others, so it waits for the next.
                if self.files.all().any(|open| open.is_being_rewritten()) {
                    self.note_change();
                }
                let collected = self.syncer.collect_writes(Patience::Full(None));
                let saved = self.syncer.save(Covering::Free);
                self.syncer.sync_store().and(saved).and(collected)
            }));
        }
        self.disarm();
    }

    /// Ends the wait for the timed checkpoint once changes pause, where that wait would do harm.
    pub(in crate::fs) fn use_pause(&self) {
        let (listener, writers) = (&self.shared.listener, &self.shared.writers);
        match listener.hearing() {
            _ if listener.is_covered() => self.disarm(),
            Hearing::Armed => {}
            Hearing::ArmedAndBusy if !writers.is_empty() => {}
            _ if listener.is_quiet() => self.checkpoint(),
            _ => self.shared.scheduler.schedule(Chore::Pause, PAUSE),
        }
    }

    /// Does what the kernel's sync of the mount stands for. Its flusher thread is waiting, and has used the
    /// hidden file up.
    pub(in crate::fs) fn hear_sync(&self) {
        let alone = self.shared.listener.switch();
        if self.shared.listener.disarm_if_covered() {
            return self.shared.scheduler.schedule(Chore::Pause, Duration::ZERO);
        }
        self.arm_anew();
        drop(alone);
        self.sync_for_kernel(true);
    }

    /// Puts all changes on the disk, for a `sync` or a `syncfs`.
    pub fn sync_for_kernel(&self, stops_flusher: bool) {
        let listener = &self.shared.listener;
        let patience = Patience::WhileRising { count: &|| listener.changes(), stops_flusher };
        // A freeze has synced all that came before it.
        let is_frozen = self.shared.freeze.check_before(Stage::Frozen).is_err();
        if is_frozen || (listener.is_covered() && !self.shared.writers.may_map()) {
            return;
        }
        self.report(self.covering(|| {
            let collected = self.syncer.collect_writes(patience);
            if listener.is_covered() {
                return collected;
            }
            let saved = self.syncer.save(Covering::All);
            self.syncer.sync_store().and(saved).and(collected)?;
            self.syncer.check_no_late_loss()
        }));
    }

    /// Puts on the disk all that programs have written, for `pleatfs sync`.
    pub(in crate::fs) fn sync_for_programs(&self) -> Result<()> {
        let synced = self.covering(|| self.syncer.sync_for_programs());
        self.disarm();
        synced
    }

    /// Leaves every file at rest, and syncs the store. Unsaved writes are no error if a failed
    /// `close` has already reported them.
    pub fn settle_and_sync(&self) -> Result<()> {
        let listener = &self.shared.listener;
        // This does not collect what the kernel holds for writers.
        let begun = self.shared.writers.is_empty().then(|| listener.begin_checkpoint());
        self.settle_all();
        let synced = self.syncer.save_and_sync();
        // An unmount follows even after a failure, and listening must not keep the mount busy.
        begun.inspect(|&begun| listener.end_checkpoint(begun));
        self.disarm();
        synced
    }
}
