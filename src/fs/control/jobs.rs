//! Live commands that run on while their callers look in. No signal ends a request that the daemon
//! has read, so none may last long.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::file::Observer;
use crate::store::Outcome;

const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// Tells one open file description from all others.
pub(crate) type Owner = u64;

struct Job {
    /// The thread stops once this is gone.
    done: Arc<AtomicU64>,
    outcome: Mutex<Receiver<Result<Outcome>>>,
}

pub(in crate::fs) enum Progress {
    /// With this many logical bytes done.
    Working(u64),
    Finished(Outcome),
}

#[derive(Default)]
pub(in crate::fs) struct Jobs(Mutex<HashMap<Owner, Arc<Job>>>);

impl Jobs {
    /// Starts `work`, in place of whatever `owner` had running.
    pub fn start(
        &self,
        owner: Owner,
        work: impl FnOnce(Observer) -> Result<Outcome> + Send + 'static,
    ) -> Result<()> {
        let ((sender, receiver), done) = (mpsc::channel(), Arc::new(AtomicU64::new(0)));
        let shown = Arc::downgrade(&done);
        let observer: Observer = Arc::new(move |done| {
            shown.upgrade().map(|shown| shown.store(done, Relaxed)).ok_or(Error::Cancelled)
        });
        let work = AssertUnwindSafe(move || work(observer));
        std::thread::Builder::new()
            .name("command".into())
            .spawn(move || catch_unwind(work).map(|outcome| sender.send(outcome).is_ok()))?;
        self.0.lock().insert(owner, Arc::new(Job { done, outcome: receiver.into() }));
        Ok(())
    }

    /// Waits a moment for the job of `owner`.
    pub fn look_in(&self, owner: Owner) -> Result<Progress> {
        let job = self.0.lock().get(&owner).cloned().ok_or(Error::Cancelled)?;
        let outcome = match job.outcome.lock().recv_timeout(LONGEST_WAIT) {
            Err(RecvTimeoutError::Timeout) => return Ok(Progress::Working(job.done.load(Relaxed))),
            Err(RecvTimeoutError::Disconnected) => Err(Error::Internal("the work panicked".into())),
            Ok(outcome) => outcome,
        };
        self.cancel(owner);
        outcome.map(Progress::Finished)
    }

    pub fn cancel(&self, owner: Owner) {
        self.0.lock().remove(&owner);
    }
}
