//! `SystemTime` as the seconds and nanoseconds of a `timespec`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{Statx, StatxFlags, Timespec, UTIME_OMIT};

const NANOS: u32 = 1_000_000_000;

/// Seconds since 1970, rounded down, and the nanoseconds after them.
pub(crate) fn split_time(time: SystemTime) -> (i64, u32) {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    (nanos.div_euclid(NANOS.into()) as i64, nanos.rem_euclid(NANOS.into()) as u32)
}

/// The inverse of [`split_time`], if the numbers make a time.
pub(crate) fn join_time(seconds: i64, nanos: u32) -> Option<SystemTime> {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let base =
        if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    base.filter(|_| nanos < NANOS)?.checked_add(Duration::from_nanos(nanos.into()))
}

/// `time` for `utimensat`, where `None` leaves the time as it is.
pub(crate) fn timespec(time: Option<SystemTime>) -> Timespec {
    let (tv_sec, tv_nsec) =
        time.map(split_time).map_or((0, UTIME_OMIT), |(seconds, nanos)| (seconds, nanos.into()));
    Timespec { tv_sec, tv_nsec }
}

/// `time` in nanoseconds since 1970. A ctime is never before 1970, nor centuries after it.
pub(crate) fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

pub(crate) fn ctime(stat: &rustix::fs::Stat) -> u64 {
    join_time(stat.st_ctime, stat.st_ctime_nsec as u32).map_or(0, nanoseconds)
}

pub(crate) fn mtime(stat: &rustix::fs::Stat) -> Option<SystemTime> {
    join_time(stat.st_mtime, stat.st_mtime_nsec as u32)
}

pub(crate) fn atime(stat: &rustix::fs::Stat) -> Option<SystemTime> {
    join_time(stat.st_atime, stat.st_atime_nsec as u32)
}

/// Whether, under `relatime`, a read at `now` updates the access time. `changed` is the inode's
/// ctime in nanoseconds.
pub(crate) fn is_atime_outdated(stat: &rustix::fs::Stat, changed: u64, now: SystemTime) -> bool {
    const DAY: Duration = Duration::from_secs(24 * 60 * 60);
    let accessed = atime(stat).unwrap_or(UNIX_EPOCH);
    Some(accessed) <= mtime(stat) || nanoseconds(accessed) <= changed || accessed <= now - DAY
}

/// When the inode was made, if its filesystem keeps that.
pub(crate) fn btime(found: &Statx) -> Option<SystemTime> {
    let is_kept = found.stx_mask & StatxFlags::BTIME.bits() != 0;
    join_time(found.stx_btime.tv_sec, found.stx_btime.tv_nsec).filter(|_| is_kept)
}

/// The current time in seconds since 1970.
pub(crate) fn second_now() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |age| age.as_secs())
}
