//! Ending service while the kernel still has the mount, so that nothing changes after the last sync.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::fs::clock::Clock;

#[derive(Default)]
struct State {
    inside: usize,
    last_left: Option<Instant>,
    closed: bool,
}

pub(crate) struct Gate {
    clock: Clock,
    state: Mutex<State>,
    emptied: Condvar,
}

/// A request that is being served.
pub(super) struct Pass<'a>(&'a Gate);

impl Gate {
    pub(in crate::fs) fn new(clock: Clock) -> Self {
        Self { clock, state: Mutex::default(), emptied: Condvar::new() }
    }

    /// `None` once the gate is closed.
    pub(super) fn enter(&self) -> Option<Pass<'_>> {
        let mut state = self.state.lock();
        if state.closed {
            return None;
        }
        state.inside += 1;
        Some(Pass(self))
    }

    /// Closes the gate if no request has been served for `quiet` and `is_unused` holds.
    pub fn close_if(&self, quiet: Duration, is_unused: impl FnOnce() -> bool) -> bool {
        let mut state = self.state.lock();
        state.closed |= state.inside == 0
            && state.last_left.is_none_or(|left| self.clock.since(left) >= quiet)
            && is_unused();
        state.closed
    }

    /// Closes the gate, and waits for the requests that are being served.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        self.emptied.wait_while(&mut state, |state| state.inside > 0);
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        (state.inside, state.last_left) = (state.inside - 1, Some(self.0.clock.now()));
        if state.closed {
            self.0.emptied.notify_all();
        }
    }
}
