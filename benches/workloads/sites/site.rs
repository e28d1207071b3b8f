//! A filesystem that is started for each step, and stopped after it.

use std::path::PathBuf;

use anyhow::Result;

use crate::metric::Readings;

pub trait Site {
    /// Makes the filesystem ready with nothing cached, and returns its directory.
    fn start(&mut self) -> Result<PathBuf>;

    /// Returns once all is on the disk, in its final form.
    fn stop(&mut self) -> Result<()>;

    /// For the next starts, where that makes a difference to a reader.
    fn set_read_only(&mut self, _: bool) {}

    /// Totals that only rise. They can be read before and after [`Self::stop`].
    fn counters(&self) -> Result<Readings>;

    /// Readings of the state after the step that has just stopped. Space is included if the
    /// step `has_changed` it.
    fn gauges(&mut self, has_changed: bool) -> Result<Readings>;
}
