//! Cooling, for `--cold-after`, the data that nobody has changed for that long.
//!
//! A *sweep* walks the whole store. There is one at the mount, one some time after a change, and one
//! when the oldest data that the last sweep left falls due.

mod file;
mod schedule;
mod sweep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::file::FileCooler;
use self::schedule::Schedule;
use self::sweep::Sweep;
use crate::fs::Shared;
use crate::fs::files::OpenFiles;
use crate::fs::requests::names::Names;

const SHORTEST_REST: Duration = Duration::from_secs(1);
/// The rest between two sweeps is at least this many times as long as the walk.
const REST_FOR_WALK: u32 = 20;

pub(in crate::fs) struct Cooler {
    names: Arc<Names>,
    cooler: FileCooler,
}

impl Cooler {
    pub fn new(
        shared: Arc<Shared>,
        files: Arc<OpenFiles>,
        names: Arc<Names>,
        age: Duration,
    ) -> Self {
        let (schedule, age) = (Arc::new(Schedule::new()), age.max(SHORTEST_REST));
        Self { names, cooler: FileCooler { shared, files, schedule, age } }
    }

    pub fn stop(&self) {
        self.cooler.schedule.stop();
    }

    /// The sweep comes well before the change is due, to date the data of files that keep changing.
    pub fn note_change(&self) {
        self.cooler.schedule.sweep_within(self.cooler.age / 4);
    }

    pub fn run(&self) {
        crate::parallel::give_way();
        let FileCooler { shared, schedule, age, .. } = &self.cooler;
        let (mut earliest, mut last) = (Instant::now(), None);
        while schedule.wait(earliest) {
            if shared.mode().read_only {
                continue;
            }
            let sweep = Sweep::after(&self.cooler, &self.names, last).run();
            let rest = (*age / 8).max(SHORTEST_REST).max(sweep.walking * REST_FOR_WALK);
            (earliest, last) = (Instant::now() + rest, Some(sweep));
        }
    }
}
