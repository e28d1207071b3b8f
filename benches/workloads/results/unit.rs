//! What a figure counts, and how it is shown.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unit {
    Seconds,
    Bytes,
    BytesPerSecond,
    /// Bytes, shown in MiB.
    Memory,
    Percent,
    Count,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Seconds if value < 1.0 => format!("{} ms", three_digits(value * 1e3)),
            Self::Seconds => format!("{} s", three_digits(value)),
            Self::Bytes if value < 1e3 => format!("{value:.0} B"),
            Self::Bytes if value < 1e6 => format!("{} kB", three_digits(value / 1e3)),
            Self::Bytes => format!("{} MB", three_digits(value / 1e6)),
            Self::BytesPerSecond => Self::Bytes.show(value) + "/s",
            Self::Memory => format!("{} MiB", three_digits(value / f64::from(1 << 20))),
            Self::Percent if value.abs() < 1.0 => format!("{value:.3}%"),
            Self::Percent => format!("{value:.1}%"),
            Self::Count => format!("{value:.0}"),
        }
    }
}

pub fn three_digits(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}
