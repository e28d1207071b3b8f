//! The kernel's settings for the page cache of one mount. Only root can change them.

use std::path::PathBuf;

use rustix::fs::{major, minor};

use super::limits::{installed_memory, number};

const MILLION: u64 = 1_000_000;

/// The share of the machine's dirty pages that a FUSE mount starts with, in millionths.
const FUSE_SHARE: u64 = 10_000;

/// The kernel counts dirty pages in batches, so each core may be this many bytes over a limit.
const SLACK_PER_CORE: u64 = 256 << 10;

/// The *backing device info* of a mount, in sysfs.
pub(crate) struct Bdi(PathBuf);

/// The most that all dirty pages of the machine can take. A real-time task gets a quarter more than
/// the limit.
fn most_dirty() -> u64 {
    let setting = |name: &str| number(PathBuf::from("/proc/sys/vm").join(name));
    let by_ratio = || installed_memory() / 100 * setting("dirty_ratio").unwrap_or(100);
    setting("dirty_bytes").filter(|&bytes| bytes > 0).unwrap_or_else(by_ratio) / 4 * 5
}

impl Bdi {
    pub fn of(device: u64) -> Self {
        Self(format!("/sys/class/bdi/{}:{}", major(device), minor(device)).into())
    }

    pub fn set_read_ahead(&self, bytes: u64) {
        _ = std::fs::write(self.0.join("read_ahead_kb"), (bytes >> 10).to_string());
    }

    /// The most bytes of the mount's writes that the kernel holds before it makes writers wait. If that
    /// is more than `wanted`, it is first lowered, which takes root and Linux 6.2.
    pub fn limit_dirty(&self, wanted: Option<u64>) -> u64 {
        let (fine, per_millionth) = (self.0.join("max_ratio_fine"), most_dirty().div_ceil(MILLION));
        let slack =
            SLACK_PER_CORE * std::thread::available_parallelism().map_or(1, usize::from) as u64;
        let coarse = || Some(number(self.0.join("max_ratio"))? * MILLION / 100);
        let share = || number(fine.clone()).or_else(coarse).unwrap_or(FUSE_SHARE);
        let lower = wanted.map(|wanted| wanted.saturating_sub(slack) / per_millionth.max(1));
        if let Some(lower) = lower.filter(|lower| (1..share()).contains(lower)) {
            _ = std::fs::write(&fine, lower.to_string());
        }
        share() * per_millionth + slack
    }
}
