//! Whether the store may change, and who is waiting for that.
//!
//! An operation that the freeze forbids fails with [`Error::Frozen`], before it has any effect. The
//! request is then parked until the thaw and served again, so no program sees that error.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::clock::Clock;
use crate::error::{Error, Result};
use crate::fs::scheduler::{Quiesced, Scheduler, Task};

/// This long after the thaw, a call that was answered with ESTALE has been retried, or never will be.
const RETURNS_WITHIN: Duration = Duration::from_secs(60);

pub(crate) fn is_frozen(error: &Error) -> bool {
    matches!(error, Error::Frozen)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    #[default]
    Thawed,
    /// Long work stops, and `write` waits, while the kernel sends what it has cached.
    Quieting,
    /// All changes by programs wait, while the daemon saves what it holds.
    Saving,
    /// Nothing touches the store. What the kernel still sends is held.
    Frozen,
}

#[derive(Default)]
struct State {
    stage: Stage,
    /// The changes that are being served.
    inside: usize,
    /// The threads that were answered with ESTALE, each with the time when that freeze ended, if it has.
    retrying: HashMap<u32, Option<Instant>>,
    parked: Vec<Task>,
    quiesced: Option<Quiesced>,
}

pub(crate) struct Freeze {
    scheduler: Arc<Scheduler>,
    clock: Clock,
    state: Mutex<State>,
    changed: Condvar,
    is_engaged: AtomicBool,
}

/// A change that is being served.
pub(crate) struct Pass<'a>(&'a Freeze);

impl Freeze {
    pub(super) fn new(scheduler: Arc<Scheduler>, clock: Clock) -> Self {
        let (state, changed, is_engaged) = Default::default();
        Self { scheduler, clock, state, changed, is_engaged }
    }

    pub fn is_thawed(&self) -> bool {
        !self.is_engaged.load(SeqCst)
    }

    /// Fails if a freeze has reached `stage`.
    pub fn check_before(&self, stage: Stage) -> Result<()> {
        if self.is_thawed() || self.state.lock().stage < stage {
            Ok(())
        } else {
            Err(Error::Frozen)
        }
    }

    pub fn enter(&self) -> Result<Pass<'_>> {
        let mut state = self.state.lock();
        if state.stage >= Stage::Saving {
            return Err(Error::Frozen);
        }
        state.inside += 1;
        Ok(Pass(self))
    }

    /// Returns once the changes that `stage` forbids have ended.
    pub(super) fn move_to(&self, stage: Stage) {
        let mut state = self.state.lock();
        state.stage = stage;
        self.is_engaged.store(stage != Stage::Thawed, SeqCst);
        state.quiesced = (stage != Stage::Thawed).then(|| self.scheduler.quiesce());
        if stage == Stage::Thawed {
            state.parked.drain(..).for_each(|task| self.scheduler.spawn(task));
            state
                .retrying
                .retain(|_, since| since.is_none_or(|it| self.clock.since(it) < RETURNS_WITHIN));
            state
                .retrying
                .values_mut()
                .for_each(|since| _ = since.get_or_insert_with(|| self.clock.now()));
        }
        self.changed.notify_all();
        self.changed
            .wait_while(&mut state, |state| state.stage >= Stage::Saving && state.inside > 0);
    }

    pub(super) fn await_thaw(&self, timeout: Duration) {
        self.changed.wait_while_for(
            &mut self.state.lock(),
            |it| it.stage != Stage::Thawed,
            timeout,
        );
    }

    /// Has `task` run after the thaw, or now if there is no freeze.
    pub(super) fn park(&self, task: Task) {
        let mut state = self.state.lock();
        if state.stage == Stage::Thawed {
            self.scheduler.spawn(task)
        } else {
            state.parked.push(task)
        }
    }

    /// Whether to answer a change of names by thread `pid` with ESTALE.
    ///
    /// Waiting in that request would keep the directory locked, and its readers out. On ESTALE the
    /// kernel walks the path again, once, and asks for the directory's attributes with no lock held.
    pub fn must_retry(&self, pid: u32) -> bool {
        let mut state = self.state.lock();
        let is_first_try = state.retrying.remove(&pid).is_none();
        // Threads of another pid namespace are all 0.
        // Kernel threads, which have no command line, would pass the error on to an NFS client.
        // A thread that cannot be told from one waits.
        let is_program =
            || std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|it| !it.is_empty());
        let must_retry = is_first_try && pid != 0 && state.stage >= Stage::Saving && is_program();
        if must_retry {
            state.retrying.insert(pid, None);
        }
        must_retry
    }

    /// Whether thread `pid` is walking its path again after that ESTALE, and should now wait for the thaw.
    pub fn is_retrying(&self, pid: u32) -> bool {
        !self.is_thawed() && self.state.lock().retrying.get(&pid) == Some(&None)
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.inside -= 1;
        if state.stage >= Stage::Saving {
            self.0.changed.notify_all();
        }
    }
}
