//! Writes that the kernel has queued, and for which no program waits.
//!
//! Before Linux 6.16, `munmap` returns once it has queued the dirty pages and sent the file's times. The
//! kernel sends only a few writes at a time, and the end of the mount drops the rest.

use std::time::Duration;

use super::OpenFile;

/// A file that gets no write for this long has none queued.
pub(in crate::fs) const QUIET_FOR: Duration = Duration::from_millis(20);
/// After fewer writes in a row than this, the kernel has had no reason to hold any back.
const STREAK: u32 = 3;

impl OpenFile {
    pub(super) fn count_write(&self) {
        let streak = &mut self.status.lock().users.streak;
        *streak = streak.saturating_add(1);
    }

    /// How many writes the file has taken, or `None` while one is being served.
    pub fn writes_taken(&self) -> Option<u64> {
        self.writes.served()
    }

    /// Whether the kernel may have such writes. If the writer has yet to `close`, that will wait for them.
    pub fn may_have_queued_writes(&self) -> bool {
        let users = &self.status.lock().users;
        !self.shared.options.kernel_waits_for_writes
            && users.writers > 0
            && users.has_closed
            && users.streak >= STREAK
    }

    pub fn note_no_queued_writes(&self) {
        self.status.lock().users.streak = 0;
    }
}
