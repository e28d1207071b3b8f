//! Cooling, for `--cold-after`, the data that nobody has changed for that long.
//!
//! A *sweep* walks the whole store. There is one at the mount, one some time after a change, and one
//! when the oldest data that the last sweep left falls due.

mod file;
mod sweep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::file::FileCooler;
use self::sweep::{LastSweep, Sweep};
use crate::fs::Shared;
use crate::fs::files::OpenFiles;
use crate::fs::requests::names::Names;
use crate::fs::scheduler::Chore;
use crate::parallel::{Priority, at_priority};

const SHORTEST_REST: Duration = Duration::from_secs(1);
/// The pause between two sweeps is at least this many times as long as the directory walk took.
const REST_FOR_WALK: u32 = 20;

pub(in crate::fs) struct Cooler {
    names: Arc<Names>,
    cooler: FileCooler,
    /// The result of the last sweep, and the earliest time for the next.
    last: Mutex<Option<(LastSweep, Instant)>>,
}

impl Cooler {
    pub fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        names: Arc<Names>,
        age: Duration,
    ) -> Self {
        shared.scheduler.schedule(Chore::Sweep, Duration::ZERO);
        Self {
            names,
            cooler: FileCooler { shared, files, age: age.max(SHORTEST_REST) },
            last: Mutex::default(),
        }
    }

    pub fn sweep(&self) {
        let (FileCooler { shared, age, .. }, mut last) = (&self.cooler, self.last.lock());
        let now = shared.clock().now();
        if let Some((_, rested)) = last.as_ref().filter(|(_, rested)| now < *rested) {
            return self.cooler.sweep_within(*rested - now);
        }
        if shared.mode().read_only {
            return;
        }
        let sweep = Sweep::after(&self.cooler, &self.names, last.as_ref().map(|(found, _)| found));
        match at_priority(Priority::Idle, || sweep.run()) {
            Some((found, walking)) => {
                let rest = (*age / 8).max(SHORTEST_REST).max(walking * REST_FOR_WALK);
                *last = Some((found, shared.clock().now() + rest));
            }
            None => self.cooler.sweep_within(Duration::ZERO),
        }
    }
}
