//! What is measured of a step.

use crate::results::Unit;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// Until a read returns, or until a change is on the disk and compressed.
    Time,
    /// The CPU time of the whole machine during [`Self::Time`].
    Cpu,
    /// What all files take of the disk afterwards.
    Space,
    /// The requests to read that the disk got.
    DiskReads,
    /// The bytes that were written to the disk.
    DiskWritten,
    /// What the daemon wrote to the store.
    Written,
    /// The daemon's peak memory.
    Memory,
    Saving,
    Fragments,
    Speed,
    /// The longest wait for one part of the work.
    Slowest,
}

impl Metric {
    pub fn unit(self) -> Unit {
        match self {
            Self::Time | Self::Cpu | Self::Slowest => Unit::Seconds,
            Self::Space | Self::DiskWritten | Self::Written => Unit::Bytes,
            Self::DiskReads | Self::Fragments => Unit::Count,
            Self::Memory => Unit::Memory,
            Self::Saving => Unit::Percent,
            Self::Speed => Unit::BytesPerSecond,
        }
    }
}

pub type Readings = Vec<(Metric, f64)>;
