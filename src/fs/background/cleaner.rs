//! The janitor's long work, on threads of its own: taking room back, and converting renamed files.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::crew::Crew;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Holder, carry_out};
use crate::format::Settings;
use crate::fs::files::{MaintenanceGuard, OpenFile, OpenFiles};
use crate::fs::freeze::{Stage, is_frozen};
use crate::fs::{NodeId, Shared};
use crate::layout::Goal;
use crate::store::{Operation, Sharing, Target, is_worth_rewriting};
use crate::sys;

/// For how many files it is remembered what cleaning has left.
const REMEMBERED: usize = 4096;
/// A file is trimmed once nobody has written to it for this long.
const TRIM_AFTER: Duration = Duration::from_secs(2);

/// What the last cleaning of a file has left. The next waits until there is clearly more.
#[derive(Clone, Copy, Default)]
struct Left {
    waste: u64,
    hidden: u64,
    by_failure: bool,
}

pub(in crate::fs) struct Cleaner {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    cleaners: Crew,
    converters: Crew,
    left: Mutex<LruCache<NodeId, Left>>,
}

impl Cleaner {
    pub fn new(shared: Arc<Shared>, files: Arc<OpenFiles>) -> Self {
        Self {
            shared,
            files,
            cleaners: Crew::default(),
            converters: Crew::default(),
            left: Mutex::new(LruCache::new(REMEMBERED)),
        }
    }

    /// Sets going what is due for `open`.
    pub fn schedule(self: &Arc<Self>, open: &OpenFile) {
        let (crew, work): (_, fn(&Self, &OpenFile)) = match open.pending() {
            pending if pending.conversion.is_some() => (&self.converters, Self::convert),
            pending if pending.untidy => {
                (&self.cleaners, |cleaner, open| cleaner.clean(open, true))
            }
            _ => return,
        };
        let cleaner = self.clone();
        crew.add(open.id, move |id| {
            cleaner.files.find(id).into_iter().for_each(|open| work(&cleaner, &open))
        });
    }

    /// Makes the conversion that a rename has asked for, or waits for it.
    pub fn convert(&self, open: &OpenFile) {
        let Some(mut guard) = open.pending().conversion.map(|_| open.maintain("converting")) else {
            return;
        };
        let Some(settings) = open.pending().conversion else { return };
        let converted = self.convert_to(open.id, &mut guard, settings);
        if converted.as_ref().is_err_and(is_frozen) {
            return;
        }
        open.edit_pending(|pending| _ = pending.conversion.take_if(|wanted| *wanted == settings));
        if let Err(error) = converted {
            log::warn!("{:?} stays as it is for now: {error}", self.shared.inodes.path_of(open.id));
        }
        self.shared.kernel.expire_attributes(open.id);
    }

    fn convert_to(
        &self,
        id: NodeId,
        guard: &mut MaintenanceGuard,
        settings: Settings,
    ) -> Result<()> {
        let storage = guard.storage(true)?;
        // A name that the mount has not seen may be outside the store, and there it must stay plain.
        let may_be_shared = guard.look(|file| Ok(file.settings().is_none()))?
            && sys::stat(storage.file())?.st_nlink > self.shared.inodes.known_links(id) as u64;
        let sharing = if may_be_shared { Sharing::LinkedElsewhere } else { Sharing::Unknown };
        let operation = Operation::Convert { target: Target::exactly(settings), dry_run: false };
        let shared = self.shared.clone();
        let observer = Arc::new(move |_| shared.freeze.check_before(Stage::Quieting));
        operation.run(guard, Some(storage.file()), sharing, observer).map(drop)
    }

    /// Takes back the room that changes have left unused, where that is worth it. With `has_time`
    /// it also does what takes longer than the changes did, or leaves that for a quieter moment.
    pub fn clean(&self, open: &OpenFile, has_time: bool) {
        let lend = || {
            if has_time { open.try_maintain("cleaning") } else { Some(open.maintain("cleaning")) }
        };
        let Some(guard) = open.pending().untidy.then(lend).flatten() else { return };
        let before = self.left.lock().get(&open.id).copied().unwrap_or_default();
        let mut cleaning = Cleaning { open, guard, left: before, has_worked: false };
        let cleaned = cleaning.run(has_time);
        if cleaned.as_ref().is_err_and(is_frozen) {
            return open.edit_pending(|pending| pending.untidy = true);
        }
        if !cleaning.has_worked {
            return;
        }
        let waste = |file: &BackingFile| {
            if file.is_compact()?.is_some() { file.stuck(Goal::Tidy) } else { file.waste() }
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
    open: &'a OpenFile,
    guard: MaintenanceGuard<'a>,
    left: Left,
    has_worked: bool,
}

impl Cleaning<'_> {
    fn run(&mut self, has_time: bool) -> Result<()> {
        self.open.edit_pending(|pending| pending.untidy = false);
        let stuck = self.left.waste;
        let merged = self.pursue(Goal::Tidy, stuck, &|_| Ok(()));
        let trimmed = if has_time { self.trim() } else { Ok(()) };
        // Merging leaves gaps for a second round.
        self.pursue(Goal::Tidy, stuck, &|_| Ok(()))?;
        let storage = self.guard.storage(false)?;
        if self.guard.look(|file| is_worth_rewriting(file, storage.file(), stuck))? {
            self.has_worked = true;
            self.guard.rewrite(BackingFile::compact)?;
        }
        merged.and(trimmed)
    }

    fn is_due(&mut self, goal: Goal, stuck: u64) -> Result<bool> {
        self.guard.look(|file| Ok(file.plan_upkeep(goal, stuck)?.is_some()))
    }

    fn pursue(
        &mut self,
        goal: Goal,
        stuck: u64,
        observer: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        if !self.is_due(goal, stuck)? {
            return Ok(());
        }
        self.has_worked = true;
        let plan = self.guard.change(|file| file.begin_upkeep(goal, stuck))?;
        carry_out(&mut self.guard, plan, observer)
    }

    /// It gives way to a writer, a command or an unmount.
    fn trim(&mut self) -> Result<()> {
        let (open, stuck) = (self.open, self.left.hidden);
        if !self.is_due(Goal::Trim, stuck)? {
            return Ok(());
        }
        let check_quiet = |_| match open.pending().last_write.elapsed() {
            idle if idle < TRIM_AFTER || open.is_awaited() => Err(Error::Cancelled),
            _ => Ok(()),
        };
        let trimmed = check_quiet(0).and_then(|()| self.pursue(Goal::Trim, stuck, &check_quiet));
        if let Err(Error::Cancelled) = trimmed {
            open.edit_pending(|pending| pending.untidy = true);
            return Ok(());
        }
        self.left.hidden = self.guard.look(|file| file.stuck(Goal::Trim))?;
        trimmed
    }
}
