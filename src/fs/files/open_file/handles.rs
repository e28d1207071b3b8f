//! Counting, syncing and closing the handles of an open file.

use std::time::Duration;

use super::OpenFile;
use crate::error::Result;
use crate::fs::files::content::Save;
use crate::fs::files::handle::Handle;
use crate::fs::scheduler::{Chore, PAUSE, REST_AFTER};

const LINGER: Duration = Duration::from_secs(1);

impl OpenFile {
    /// Counts a handle of process `pid`.
    pub(in crate::fs::files) fn add_handle(&self, handle: Handle, pid: u32) {
        let Handle { writer, appends, .. } = handle;
        let mut status = self.status.lock();
        let (is_new, users) = (status.cached_stat.is_none(), &mut status.users);
        users.handles += 1;
        if !writer {
            return;
        }
        self.shared.writers.add(handle);
        (users.writers, users.writer_pid, users.has_closed) = (users.writers + 1, pid, false);
        users.overwriters += u32::from(!appends);
        // The kernel has no attributes at all of a file that is being made.
        let must_ask = users.ttl.assume(self.shared.clock().now()) && !is_new;
        users.ttl.is_unknown |=
            users.writers == 1 && (is_new || self.shared.options.names_expire_soon());
        drop(status);
        if must_ask {
            self.shared.kernel.expire_attributes(self.id);
        }
        self.shared.schedule_tick();
    }

    /// With its last writer gone, this saves what a memory map wrote after the last `close`.
    pub(in crate::fs::files) fn remove_handle(&self, handle: Handle) {
        let Handle { writer, appends, .. } = handle;
        let mut status = self.status.lock();
        let users = &mut status.users;
        users.handles = users.handles.saturating_sub(1);
        users.writers = users.writers.saturating_sub(writer.into());
        users.overwriters = users.overwriters.saturating_sub((writer && !appends).into());
        let was_last_writer = writer && users.writers == 0;
        drop(status);
        if was_last_writer {
            _ = self.update(|content| {
                _ = content.retry();
                content.require_syncs()
            });
            let mut status = self.status.lock();
            if status.users.writers == 0 && status.pending.unsaved_since.is_none() {
                status.ration.end();
                self.account.space().remove_from_backlog(self.id);
            }
        }
        if writer {
            self.shared.writers.remove(handle);
            self.shared.scheduler.schedule(Chore::Rest, REST_AFTER);
            self.shared.scheduler.schedule(Chore::Pause, PAUSE);
        }
    }

    /// Keeps the file loaded for a moment, as a handle would.
    pub fn linger(&self) {
        if self.status.lock().users.lingers_since.replace(self.shared.clock().now()).is_none() {
            self.shared.schedule_tick();
        }
    }

    /// Ends that once the moment is over. Returns whether it goes on.
    pub fn goes_on_lingering(&self) -> bool {
        let since = &mut self.status.lock().users.lingers_since;
        since.take_if(|since| self.shared.clock().since(*since) > LINGER);
        since.is_some()
    }

    /// A writer's `close`: what was written now survives the death of the daemon.
    pub(in crate::fs::files) fn close(&self) -> Result<()> {
        let saved = self.update(|content| content.save_for_program(Save::Flush));
        let mut status = self.status.lock();
        (status.users.close_failed, status.users.has_closed, status.users.streak) =
            (saved.is_err(), true, 0);
        drop(status);
        self.bar_if_refusing();
        saved
    }

    pub(in crate::fs::files) fn sync(&self) -> Result<()> {
        let synced = self.update(|content| content.save_for_program(Save::Sync));
        self.bar_if_refusing();
        synced
    }
}
