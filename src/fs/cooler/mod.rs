//! Cooling, for `--cold-after`, the data that nobody has changed for that long.
//!
//! A *sweep* walks the whole store. There is one at the mount, one some time after a change, and one
//! when the oldest data that the last sweep left falls due.

mod file;
mod sweep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use self::sweep::Sweep;
use super::Shared;
use super::files::OpenFiles;
use super::names::Names;

const SHORTEST_REST: Duration = Duration::from_secs(1);
/// The rest between two sweeps is at least this many times as long as the walk.
const REST_FOR_WALK: u32 = 20;

pub(super) struct Cooler {
    shared: Arc<Shared>,
    files: Arc<OpenFiles>,
    names: Arc<Names>,
    age: Duration,
    /// The time of the next sweep.
    due: Mutex<Option<Instant>>,
    is_stopped: Arc<AtomicBool>,
    changed: Condvar,
}

impl Cooler {
    pub fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        names: Arc<Names>,
        age: Duration,
    ) -> Self {
        let (due, is_stopped) = (Mutex::new(Some(Instant::now())), Arc::default());
        let (age, changed) = (age.max(SHORTEST_REST), Condvar::new());
        Self { shared, files, names, age, due, is_stopped, changed }
    }

    fn sweep_within(&self, delay: Duration) {
        let (mut due, time) = (self.due.lock(), Instant::now() + delay);
        if due.is_none_or(|due| time < due) {
            *due = Some(time);
            self.changed.notify_all();
        }
    }

    /// The sweep comes well before the change is due, to date the data of files that keep changing.
    pub fn note_change(&self) {
        self.sweep_within(self.age / 4);
    }

    pub fn stop(&self) {
        let _due = self.due.lock();
        self.is_stopped.store(true, SeqCst);
        self.changed.notify_all();
    }

    fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    /// Sleeps until a sweep is due, and at least until `earliest`. False once it is stopped.
    fn wait(&self, earliest: Instant) -> bool {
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

    pub fn run(&self) {
        crate::parallel::give_way();
        let (mut earliest, mut last) = (Instant::now(), None);
        while self.wait(earliest) {
            if self.shared.mode().read_only {
                continue;
            }
            let sweep = Sweep::after(self, last).run();
            let rest = (self.age / 8).max(SHORTEST_REST).max(sweep.walking * REST_FOR_WALK);
            (earliest, last) = (Instant::now() + rest, Some(sweep));
        }
    }
}
