//! Folding the logs of many files side by side, so that they share their syncs.

use std::time::Duration;

use super::OpenFile;
use crate::storage::{WORTH_SHARING, map_sharing_syncs};

/// The most files that are folded at a time. Each takes a thread with its own compressor.
pub(in crate::fs) const FOLDED_TOGETHER: usize = 64;
/// If a shared sync takes longer than this, each file syncs by itself, since its users are waiting.
pub(in crate::fs) const PATIENCE: Duration = Duration::from_millis(200);

/// Saves and folds `files` together, if there are enough to gain from shared syncs. A file that is
/// busy or fails stays as it is, for the caller to handle separately.
pub(in crate::fs) fn fold_together(files: &[&OpenFile]) {
    if files.len() >= WORTH_SHARING {
        let patience = files[0].shared.clock().real(PATIENCE);
        map_sharing_syncs(files, FOLDED_TOGETHER, patience, |open| open.fold_if_free());
    }
}
