//! Long-running work on an open file: reclaiming space, and converting the file after a rename.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::cancel::{self, Urgency};
use crate::error::{Error, Result};
use crate::file::{BackingFile, CLEANING, Conversion, Holder, Observer, carry_out, convert};
use crate::format::Settings;
use crate::fs::files::{MaintenanceGuard, OpenFile};
use crate::fs::{NodeId, Shared};
use crate::layout::Goal;
use crate::store::{Operation, Sharing, Target, is_worth_rewriting};
use crate::sys;

/// How many files have their `Left` remembered.
const REMEMBERED: usize = 4096;
/// Stale pages are reclaimed, and work that has yielded resumes, once nobody has written for this long.
const QUIET_AFTER: Duration = Duration::from_secs(2);

/// The waste that a file's last cleaning could not free. The next waits until there is clearly more.
#[derive(Clone, Copy, Default)]
struct Left {
    waste: u64,
    hidden: u64,
    by_failure: bool,
}

pub(super) struct Cleaner {
    shared: Arc<Shared>,
    left: Mutex<LruCache<NodeId, Left>>,
}

fn is_quiet(shared: &Shared, open: &OpenFile) -> bool {
    shared.clock().since(open.pending().last_write) >= QUIET_AFTER
}

impl Cleaner {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, left: Mutex::new(LruCache::new(REMEMBERED)) }
    }

    /// Whether to postpone idle work that has yielded to a writer and would only yield again.
    fn must_put_off(&self, open: &OpenFile, urgency: Urgency) -> bool {
        urgency == Urgency::Idle && open.pending().has_given_way && !is_quiet(&self.shared, open)
    }

    fn take<'a>(
        open: &'a OpenFile,
        urgency: Urgency,
        work: &'static str,
    ) -> Option<MaintenanceGuard<'a>> {
        if urgency == Urgency::Idle { open.try_maintain(work) } else { Some(open.maintain(work)) }
    }

    /// Runs the conversion that a rename has asked for, or waits for the thread that is running it.
    pub fn convert(&self, open: &Arc<OpenFile>, urgency: Urgency) {
        let is_due = open.pending().conversion.is_some() && !self.must_put_off(open, urgency);
        let Some(mut guard) = is_due.then(|| Self::take(open, urgency, "converting")).flatten()
        else {
            return;
        };
        let Some(settings) = open.pending().conversion else { return };
        let observer = cancel::observer(&self.shared, open, urgency);
        let _spending = self.shared.spending(open.pending().renamer);
        let converted = self.convert_to(open.id, &mut guard, settings, observer);
        let is_put_off = matches!(converted, Err(Error::Frozen | Error::Cancelled));
        open.edit_pending(|pending| {
            pending.has_given_way = is_put_off;
            pending.conversion.take_if(|wanted| *wanted == settings && !is_put_off);
        });
        if let (Err(error), false) = (converted, is_put_off) {
            log::warn!("{:?} stays as it is for now: {error}", self.shared.inodes.path_of(open.id));
        }
        self.shared.kernel.expire_attributes(open.id);
    }

    fn convert_to(
        &self,
        id: NodeId,
        guard: &mut MaintenanceGuard,
        settings: Settings,
        observer: Observer,
    ) -> Result<()> {
        let storage = guard.storage(true)?;
        let links = sys::stat(storage.file())?.st_nlink as usize;
        if links == 0 {
            return Ok(());
        }
        // A hard link that the mount has not seen may be outside the store, where the file must stay plain.
        let may_be_shared = guard.look(|file| Ok(file.settings().is_none()))?
            && links > self.shared.inodes.known_links(id);
        let sharing = if may_be_shared { Sharing::LinkedElsewhere } else { Sharing::Unknown };
        let operation = Operation::Convert { target: Target::exactly(settings), dry_run: false };
        operation.run(guard, Some(storage.file()), sharing, observer).map(drop)
    }

    /// Reclaims the space that changes have left unused, where that pays. Idle work also merges stale
    /// pages, which takes longer than the changes did, or postpones that until writes pause.
    pub fn clean(&self, open: &Arc<OpenFile>, urgency: Urgency) {
        let Some(guard) =
            open.pending().may_have_waste.then(|| Self::take(open, urgency, "cleaning")).flatten()
        else {
            return;
        };
        let before = self.left.lock().get(&open.id).copied().unwrap_or_default();
        let mut cleaning = Cleaning { cleaner: self, open, guard, left: before, has_worked: false };
        let cleaned = cleaning.run(urgency);
        if let Err(Error::Frozen | Error::Cancelled) = cleaned {
            return open.edit_pending(|pending| pending.may_have_waste = true);
        }
        if !cleaning.has_worked {
            return;
        }
        let waste = |file: &BackingFile| {
            if file.is_compact()?.is_some() { file.stuck(Goal::Reclaim) } else { file.waste() }
        };
        let waste = cleaning.guard.look(waste).unwrap_or(0);
        let left = Left { waste, by_failure: cleaned.is_err(), ..cleaning.left };
        self.left.lock().insert(open.id, left);
        if let Err(error) = cleaned {
            self.shared.note_if_damage(open.id, &error);
            let level = if before.by_failure { log::Level::Info } else { log::Level::Warn };
            let path = self.shared.inodes.path_of(open.id);
            log::log!(level, "{path:?} cannot be cleaned: {error}");
        }
        self.shared.kernel.expire_attributes(open.id);
    }
}

struct Cleaning<'a> {
    cleaner: &'a Cleaner,
    open: &'a Arc<OpenFile>,
    guard: MaintenanceGuard<'a>,
    left: Left,
    has_worked: bool,
}

impl Cleaning<'_> {
    fn observer(&self, urgency: Urgency) -> Observer {
        cancel::observer(&self.cleaner.shared, self.open, urgency)
    }

    fn run(&mut self, urgency: Urgency) -> Result<()> {
        self.open.edit_pending(|pending| pending.may_have_waste = false);
        let (stuck, due) = (self.left.waste, self.observer(Urgency::Due));
        let [first @ .., last] = CLEANING.map(|goal| match goal {
            Goal::ReclaimStale if urgency == Urgency::Idle => self.merge_stale(),
            Goal::ReclaimStale => Ok(()),
            _ => self.pursue(goal, stuck, &*due),
        });
        last?;
        let storage = self.guard.storage(false)?;
        if self.guard.look(|file| is_worth_rewriting(file, storage.file(), stuck))? {
            if self.cleaner.must_put_off(self.open, urgency) {
                return Err(Error::Cancelled);
            }
            self.has_worked = true;
            let observer = self.observer(urgency);
            let compacted = convert(&mut self.guard, Conversion::Compact, &*observer);
            self.open
                .edit_pending(|it| it.has_given_way = matches!(compacted, Err(Error::Cancelled)));
            compacted?;
        }
        first.into_iter().collect()
    }

    fn is_due(&mut self, goal: Goal, stuck: u64) -> Result<bool> {
        self.guard.look(|file| Ok(file.plan_maintenance(goal, stuck)?.is_some()))
    }

    fn pursue(
        &mut self,
        goal: Goal,
        stuck: u64,
        observer: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<()> {
        if !self.is_due(goal, stuck)? {
            return Ok(());
        }
        self.has_worked = true;
        let plan = self.guard.change(|file| file.begin_maintenance(goal, stuck))?;
        carry_out(&mut self.guard, plan, observer)
    }

    /// Merges chunks to free their overwritten pages. Yields to any write, which would overwrite more.
    fn merge_stale(&mut self) -> Result<()> {
        let (open, shared, stuck) = (self.open, &*self.cleaner.shared, self.left.hidden);
        if !self.is_due(Goal::ReclaimStale, stuck)? {
            return Ok(());
        }
        let idle = self.observer(Urgency::Idle);
        let check_quiet =
            |done| if is_quiet(shared, open) { idle(done) } else { Err(Error::Cancelled) };
        let merged_stale =
            check_quiet(0).and_then(|()| self.pursue(Goal::ReclaimStale, stuck, &check_quiet));
        if let Err(Error::Cancelled) = merged_stale {
            open.edit_pending(|pending| pending.may_have_waste = true);
            return Ok(());
        }
        self.left.hidden = self.guard.look(|file| file.stuck(Goal::ReclaimStale))?;
        merged_stale
    }
}
