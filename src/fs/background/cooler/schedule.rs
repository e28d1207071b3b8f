//! When the next sweep is due.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

pub(super) struct Schedule {
    due: Mutex<Option<Instant>>,
    is_stopped: AtomicBool,
    changed: Condvar,
}

impl Schedule {
    /// The first is due at once.
    pub fn new() -> Self {
        Self {
            due: Mutex::new(Some(Instant::now())),
            is_stopped: false.into(),
            changed: Condvar::new(),
        }
    }

    pub fn sweep_within(&self, delay: Duration) {
        let (mut due, time) = (self.due.lock(), Instant::now() + delay);
        if due.is_none_or(|due| time < due) {
            *due = Some(time);
            self.changed.notify_all();
        }
    }

    pub fn stop(&self) {
        let _due = self.due.lock();
        self.is_stopped.store(true, SeqCst);
        self.changed.notify_all();
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    /// Sleeps until a sweep is due, and at least until `earliest`. False once it is stopped.
    pub fn wait(&self, earliest: Instant) -> bool {
        let mut due = self.due.lock();
        while !self.is_stopped() {
            match due.map(|due| due.max(earliest)) {
                None => self.changed.wait(&mut due),
                Some(time) if Instant::now() < time => _ = self.changed.wait_until(&mut due, time),
                Some(_) => return due.take().is_some(),
            }
        }
        false
    }
}
