//! A filesystem that is started for each step, and stopped after it.

use std::path::PathBuf;

use anyhow::Result;

use crate::metric::Readings;

pub trait Site {
    /// Makes it ready with nothing cached, and returns its directory.
    fn start(&mut self) -> Result<PathBuf>;

    /// Returns once all is on the disk, in its final form.
    fn stop(&mut self) -> Result<()>;

    /// Totals that only rise. They can be read before and after [`Self::stop`].
    fn counters(&self) -> Result<Readings>;

    /// What the step that has just stopped has left, and its space if it `has_changed` that.
    fn gauges(&mut self, has_changed: bool) -> Result<Readings>;
}
