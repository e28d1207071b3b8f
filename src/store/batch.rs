//! Working on many files at once.

use std::time::Duration;

use crate::storage::map_sharing_syncs;
use crate::sys;

/// A file of this size keeps all cores busy by itself.
pub(crate) const LARGE_FILE: u64 = 1 << 20;
/// How many bytes of smaller files are under way at a time, and may be on the disk twice.
pub(crate) const UNDER_WAY: u64 = 16 << 20;
const DESCRIPTORS_FOR_EACH: u64 = 6;

/// What the work on a small file spends its time on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Computing and reading.
    Busy,
    /// Waiting for syncs, which more files then share if one takes no longer than this.
    Syncing(Duration),
}

/// Runs `work` on each of `files`, whose lengths `len_of` gives. The results are in their order.
pub(crate) fn map_files<T: Sync, U: Send>(
    files: &[T],
    len_of: impl Fn(&T) -> u64,
    pace: Pace,
    work: impl Fn(&T) -> U + Sync,
) -> Vec<U> {
    _ = crate::parallel::start_workers();
    let descriptors = sys::descriptor_limit();
    let patience = if let Pace::Syncing(patience) = pace { patience } else { Duration::MAX };
    let mut results = Vec::with_capacity(files.len());
    for lens in [0..LARGE_FILE / 8, LARGE_FILE / 8..LARGE_FILE, LARGE_FILE..u64::MAX] {
        let threads = match pace {
            _ if lens.start == LARGE_FILE => 1,
            Pace::Busy => 4 * crate::budget::cores() as u64,
            Pace::Syncing(_) => UNDER_WAY / lens.end,
        };
        let threads = threads.min(descriptors.saturating_sub(32) / DESCRIPTORS_FOR_EACH) as usize;
        let is_due = |(_, file): &(usize, &T)| lens.contains(&len_of(file).min(LARGE_FILE));
        let due: Vec<_> = files.iter().enumerate().filter(is_due).collect();
        results.extend(map_sharing_syncs(&due, threads, patience, |(index, file)| {
            (*index, work(file))
        }));
    }
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
