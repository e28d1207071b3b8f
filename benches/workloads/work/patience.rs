//! Stopping work as soon as its pace shows that it would overrun a limit.

use std::time::{Duration, Instant};

#[derive(Debug, thiserror::Error)]
#[error("at its pace it would take {} s or more", .0.as_secs())]
pub struct TooSlow(Duration);

pub struct Patience {
    start: Instant,
    limit: Option<Duration>,
}

impl Patience {
    pub fn new(limit: Option<Duration>) -> Self {
        Self { start: Instant::now(), limit }
    }

    pub fn check(&self, done: usize, total: usize) -> Result<(), TooSlow> {
        let Some(limit) = self.limit else { return Ok(()) };
        let elapsed = self.start.elapsed();
        let projected = elapsed.mul_f64(total as f64 / done as f64);
        // The first few operations say little about the rest.
        if done < total && elapsed > limit / 10 && projected > limit {
            return Err(TooSlow(projected));
        }
        Ok(())
    }
}
