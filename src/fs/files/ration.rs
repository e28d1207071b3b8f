//! What an open file knows of the space for its writes.

use rustix::io::Errno;

use crate::file::{BackingFile, COPIED_UP_TO};
use crate::format::Algorithm;

#[derive(Default)]
pub(super) struct Ration {
    pub owner: [u32; 2],
    /// What folding the log can take beyond the new bytes.
    pub fold_cost: u64,
    pub has_log: bool,
    /// The kernel has been let take writes without asking.
    pub is_uncounted: bool,
    /// The error of the last write, if it was refused, and the space that it needed.
    pub refusal: Option<(Errno, u64)>,
    /// At most this much has been admitted since the log was last known to be empty.
    pub logged: u64,
    pub since_assessed: u64,
}

impl Ration {
    /// The last writer is gone, and its writes are stored.
    pub fn end(&mut self) {
        (self.is_uncounted, self.refusal) = (false, None);
    }
}

/// A fold writes again what the log holds, and in some layouts the whole file. A packed file is
/// unpacked first.
pub(super) fn fold_cost(file: &BackingFile, stored_len: u64) -> u64 {
    match file.settings().map(|settings| settings.algorithm()) {
        _ if file.member().is_some() => file.size().min(COPIED_UP_TO),
        None | Some(Algorithm::Uncompressed | Algorithm::Layered) => file.log_len(),
        Some(_) => stored_len,
    }
}
