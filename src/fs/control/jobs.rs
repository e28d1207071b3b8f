//! Live commands that run in the background while their callers poll. Neither a signal nor a suspend
//! interrupts the wait for a request that the daemon has read, so each request is answered at once.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::file::Observer;
use crate::fs::Shared;
use crate::fs::background::scheduler::{Lane, Task};
use crate::parallel::{Priority, at_priority};
use crate::store::Outcome;
use crate::sys::Caller;

/// Identifies an open file description.
pub(crate) type Owner = u64;

/// The state of a running command. Dropping it cancels the work.
#[derive(Default)]
struct Job {
    done: AtomicU64,
    outcome: Mutex<Option<Result<Outcome>>>,
}

pub(in crate::fs) enum Progress {
    /// With this many logical bytes done.
    Working(u64),
    Finished(Outcome),
}

#[derive(Default)]
pub(in crate::fs) struct Jobs(Mutex<HashMap<Owner, Arc<Job>>>);

/// Runs `work`, and again after each freeze that it meets.
fn task(
    shared: Arc<Shared>,
    job: Weak<Job>,
    priority: Priority,
    work: impl Fn(Observer) -> Result<Outcome> + Send + 'static,
) -> Task {
    let run = move || {
        let shown = job.clone();
        let observer: Observer = Arc::new(move |done| {
            shown.upgrade().map(|job| job.done.store(done, Relaxed)).ok_or(Error::Cancelled)
        });
        let outcome = catch_unwind(AssertUnwindSafe(|| at_priority(priority, || work(observer))));
        match (
            outcome.unwrap_or_else(|_| Err(Error::Internal("the work panicked".into()))),
            job.upgrade(),
        ) {
            (_, None) => {}
            (Err(Error::Frozen), _) => {
                shared.freeze.park(task(shared.clone(), job, priority, work))
            }
            (outcome, Some(job)) => *job.outcome.lock() = Some(outcome),
        }
    };
    Task(Lane::Command, Box::new(run))
}

impl Jobs {
    /// Starts `work` at the priority of `caller`, in place of whatever `owner` had running.
    pub fn start(
        &self,
        shared: &Arc<Shared>,
        owner: Owner,
        caller: Caller,
        work: impl Fn(Observer) -> Result<Outcome> + Send + 'static,
    ) {
        let (job, priority) = (Arc::<Job>::default(), Priority::Nice(caller.niceness()));
        self.0.lock().insert(owner, job.clone());
        shared.scheduler.spawn(task(shared.clone(), Arc::downgrade(&job), priority, work));
    }

    pub fn look_in(&self, owner: Owner) -> Result<Progress> {
        let job = self.0.lock().get(&owner).cloned().ok_or(Error::Cancelled)?;
        let Some(outcome) = job.outcome.lock().take() else {
            return Ok(Progress::Working(job.done.load(Relaxed)));
        };
        self.cancel(owner);
        outcome.map(Progress::Finished)
    }

    pub fn cancel(&self, owner: Owner) {
        self.0.lock().remove(&owner);
    }
}
