//! The jobs that run in the background while their commands poll. Neither a signal nor a suspend
//! interrupts the wait for a request that the daemon has read, so each request is answered at once.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::messages::ControlReply;
use super::presence::{Owner, Presence};
use crate::error::{Error, Result};
use crate::fs::jobs::{Progress, Report, Watch};
use crate::fs::scheduler::{Lane, Scheduler, Task};
use crate::parallel::{Priority, at_priority};
use crate::sys::Caller;

struct State {
    command: Presence,
    progress: Progress,
    is_cancelled: bool,
    outcome: Option<Result<Report>>,
}

#[derive(Default)]
pub(in crate::fs) struct Running {
    jobs: Mutex<HashMap<Owner, Arc<Mutex<State>>>>,
    /// Each job's thread has a copy, also after the job is abandoned.
    threads: Arc<()>,
}

impl Running {
    /// Starts `work` at the priority of `caller`, in place of whatever `owner` had running.
    pub fn start(
        &self,
        scheduler: &Arc<Scheduler>,
        (owner, caller): (Owner, Caller),
        work: impl FnOnce(Watch) -> Result<Report> + Send + 'static,
    ) {
        let (command, priority) = (Presence::of(caller), Priority::Nice(caller.niceness()));
        let state = Arc::new(Mutex::new(State {
            command,
            progress: Progress::default(),
            is_cancelled: false,
            outcome: None,
        }));
        let (shown, ended) = (Arc::downgrade(&state), Arc::downgrade(&state));
        self.jobs.lock().insert(owner, state);
        let watch: Watch = Arc::new(move |progress| {
            let state = shown.upgrade().ok_or(Error::Cancelled)?;
            let mut state = state.lock();
            state.progress = progress;
            if state.is_cancelled { Err(Error::Cancelled) } else { Ok(()) }
        });
        let thread = self.threads.clone();
        let run = move || {
            let _thread = thread;
            let outcome = catch_unwind(AssertUnwindSafe(|| at_priority(priority, || work(watch))));
            let outcome =
                outcome.unwrap_or_else(|_| Err(Error::Internal("the job panicked".into())));
            if let Some(state) = ended.upgrade() {
                state.lock().outcome = Some(outcome);
            }
        };
        scheduler.spawn(Task(Lane::Command, Box::new(run)));
    }

    /// With `cancels`, the job ends as soon as it can, and reports what it has done.
    pub fn poll(&self, owner: Owner, cancels: bool) -> Result<ControlReply> {
        let state = self.jobs.lock().get(&owner).cloned().ok_or(Error::Cancelled)?;
        let mut state = state.lock();
        state.is_cancelled |= cancels;
        state.command.renew();
        let Some(outcome) = state.outcome.take() else {
            return Ok(ControlReply::Working(state.progress));
        };
        drop(state);
        self.jobs.lock().remove(&owner);
        outcome.map(|report| ControlReply::Finished(report.into()))
    }

    pub fn any(&self) -> bool {
        Arc::strong_count(&self.threads) > 1 || self.abandon_orphans()
    }

    /// Cancels the jobs whose commands have ended. Returns whether any is left.
    pub fn abandon_orphans(&self) -> bool {
        let mut jobs = self.jobs.lock();
        jobs.retain(|_, state| !state.lock().command.has_ended());
        !jobs.is_empty()
    }
}
