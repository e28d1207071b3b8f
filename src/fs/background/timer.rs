//! Letting a background thread sleep for as long as it has no work.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Idle,
    Started,
    Stopped,
}

#[derive(Default)]
pub(in crate::fs) struct Timer {
    state: Mutex<State>,
    changed: Condvar,
}

impl Timer {
    /// Does nothing to a timer that is running already.
    pub fn start(&self) {
        let mut state = self.state.lock();
        if *state == State::Idle {
            *state = State::Started;
            self.changed.notify_all();
        }
    }

    /// Sleeps until the timer is started, and then for `delay`. False once it is stopped.
    pub fn wait(&self, delay: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| *state == State::Idle);
        self.changed.wait_while_for(&mut state, |state| *state != State::Stopped, delay);
        let has_run_out = *state != State::Stopped;
        if has_run_out {
            *state = State::Idle;
        }
        has_run_out
    }

    pub fn stop(&self) {
        *self.state.lock() = State::Stopped;
        self.changed.notify_all();
    }
}
