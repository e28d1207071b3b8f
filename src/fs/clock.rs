//! The time by which the filesystem acts. A test can step it.

#[cfg(test)]
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

#[derive(Clone, Default)]
pub(crate) struct Clock {
    /// When it started, by both clocks, and how far it has been stepped.
    #[cfg(test)]
    stepped: Option<Arc<(Instant, SystemTime, parking_lot::Mutex<Duration>)>>,
}

impl Clock {
    pub fn now(&self) -> Instant {
        self.reading().map_or_else(Instant::now, |(now, _)| now)
    }

    pub fn since(&self, then: Instant) -> Duration {
        self.now().saturating_duration_since(then)
    }

    /// The time of day.
    pub fn wall(&self) -> SystemTime {
        self.reading().map_or_else(SystemTime::now, |(_, wall)| wall)
    }

    /// How long a thread really waits for `patience` to run out. No time passes by itself on a stepped clock.
    pub fn real(&self, patience: Duration) -> Duration {
        if self.is_stepped() { Duration::MAX } else { patience }
    }

    pub fn sleep(&self, time: Duration) {
        #[cfg(test)]
        if self.is_stepped() {
            return self.step(time);
        }
        std::thread::sleep(time);
    }

    pub fn is_stepped(&self) -> bool {
        self.reading().is_some()
    }

    #[cfg(not(test))]
    fn reading(&self) -> Option<(Instant, SystemTime)> {
        None
    }
}

#[cfg(test)]
impl Clock {
    pub fn stepped() -> Self {
        Self { stepped: Some(Arc::new((Instant::now(), SystemTime::now(), Default::default()))) }
    }

    pub fn step(&self, by: Duration) {
        *self.stepped.as_ref().unwrap().2.lock() += by;
    }

    fn reading(&self) -> Option<(Instant, SystemTime)> {
        let (start, wall, steps) = self.stepped.as_deref()?;
        let passed = *steps.lock();
        Some((*start + passed, *wall + passed))
    }
}
