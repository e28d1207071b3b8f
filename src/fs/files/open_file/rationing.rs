//! Admitting only those writes to an open file for which the disk has space.
//!
//! While space is tight a writer's attributes do not last at all, so the kernel asks before every write. The
//! request does not give the length, which is read from /proc. A write of unknown length is admitted alone.

use std::time::Duration;

use super::OpenFile;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::fs::files::content::{Content, Save};
use crate::fs::files::ration::Ration;
use crate::fs::scheduler::Chore;
use crate::fs::space::{Ask, Room, Space, UNKNOWN_WRITE, Verdict};
use crate::sys::{Activity, Caller};

/// The free space is looked at again whenever this much has been written to a file.
const ASSESS_EVERY: u64 = 512 << 10;

/// Any file's log holds this much. More has to be folded into the layout.
const LOG_ROOM: u64 = 1 << 20;

impl OpenFile {
    /// Whether the kernel has to ask before each write.
    pub(super) fn is_rationed(&self, ration: &Ration) -> bool {
        !ration.is_uncounted || self.account.space().daemon_share().is_none()
    }

    /// The room that the disk has for this file, unless it has so much that writes need not be counted.
    fn assess(&self, may_grow: bool) -> Result<Option<Room>> {
        let status = self.status.lock();
        let (storage, owner) = (status.storage.upgrade(), status.ration.owner);
        drop(status);
        let room = self.account.assess(storage.as_ref().map(|it| it.file()), owner, may_grow)?;
        let mut status = self.status.lock();
        let ration = &mut status.ration;
        let is_ample = room.exposure.is_some_and(|most| room.free >= most + ration.fold_cost);
        let was_ample = std::mem::replace(&mut ration.is_uncounted, is_ample);
        ration.since_assessed = 0;
        if is_ample {
            (ration.refusal, ration.logged) = (None, LOG_ROOM);
            self.account.set_credit(room.reserve);
        }
        drop(status);
        if was_ample && !is_ample {
            self.account.space().note_uncounted();
            self.shared.kernel.expire_attributes(self.id);
            self.shared.scheduler.schedule(Chore::StoreBacklog, Duration::ZERO);
        }
        Ok((!is_ample).then_some(room))
    }

    /// Sets space aside for a new writer.
    pub(in crate::fs::files) fn provide_for(&self, uid: u32) {
        self.account.set_payer(uid);
        if self.shared.options.cache.writes_through() {
            return;
        }
        let mut status = self.status.lock();
        if status.ration.has_log {
            status.ration.logged = LOG_ROOM;
        }
        drop(status);
        if !matches!(self.assess(true), Ok(None)) {
            self.shared.kernel.expire_attributes(self.id);
        }
    }

    /// Notices in time that a stream of writes is filling the disk.
    pub(super) fn count_bytes(&self, len: usize) {
        let mut status = self.status.lock();
        status.ration.since_assessed += len as u64;
        let is_due = status.ration.is_uncounted && status.ration.since_assessed >= ASSESS_EVERY;
        drop(status);
        if is_due {
            _ = self.assess(false);
        }
    }

    /// Decides on the system call of `caller`, which is a write unless the handle `also_reads`.
    pub(super) fn ration(&self, caller: Caller, also_reads: bool) -> Result<()> {
        let space = self.account.space();
        self.account.set_payer(caller.uid);
        let Some(mut room) = self.assess(true)? else { return Ok(()) };
        space.note_asking(caller.pid);
        let (len, is_doubtful) = match self.activity_of(caller) {
            Some(Activity::Reading) if also_reads => return Ok(()),
            Some(Activity::Writing(len)) => (len, false),
            // The kernel is writing for a call of another kind, such as overlayfs for an `open`, a pipe's worth at a time.
            other => (other.map(|_| UNKNOWN_WRITE), also_reads && self.may_have_run_out()),
        };
        let logged = len.unwrap_or(0).max(PAGE as u64);
        if !self.make_log_room(logged, &mut room)? {
            room.free = 0;
        }
        let ask = Ask { file: self.id, thread: caller.pid, len, is_doubtful };
        let verdict = space.admit(&ask, caller.uid, room, self.shared.clock().now())?;
        let ration = &mut self.status.lock().ration;
        ration.refusal = (verdict != Verdict::Fits).then_some((room.refusal, ask.needed()));
        if verdict == Verdict::Refused {
            return Err(room.refusal.into());
        }
        ration.logged = ration.logged.saturating_add(logged);
        self.account.set_credit(room.reserve);
        Ok(())
    }

    /// Whether `len` more bytes could be stored, in a file that the disk may have no space to fold.
    fn make_log_room(&self, len: u64, room: &mut Room) -> Result<bool> {
        let status = self.status.lock();
        let (cost, logged) = (status.ration.fold_cost, status.ration.logged);
        drop(status);
        if cost == 0 || logged.saturating_add(len) <= LOG_ROOM {
            return Ok(true);
        }
        let space = self.account.space();
        if room.free >= cost.saturating_add(len) + space.owed() {
            room.free -= cost;
            return Ok(true);
        }
        if logged > 0 {
            space.require_turn(self.id)?;
            let fold = |content: &mut Content| {
                let _spending = self.shared.spending(self.account.payer());
                content.save(Save::Flush).and_then(|()| content.settle())
            };
            if self.update(fold).is_err() {
                return Ok(false);
            }
            self.status.lock().ration.logged = 0;
        }
        Ok(len <= LOG_ROOM)
    }

    /// Writes for a program that is waiting for the result, and returns how many bytes were written. While
    /// space is tight they are saved at once, since nothing counts them.
    pub fn write_direct(&self, offset: u64, data: &[u8], how: Option<Save>) -> Result<usize> {
        let is_cached = !self.shared.options.cache.writes_through();
        let room = is_cached.then(|| self.assess(true)).transpose()?.flatten();
        if let Some(room) = room {
            let cost = self.status.lock().ration.fold_cost;
            if room.free < cost + Ask::space_for(data.len() as u64) {
                return Err(room.refusal.into());
            }
            self.account.set_credit(room.reserve);
        }
        self.update_in_order(|content| {
            let written = content.write(offset, data)?;
            match how {
                Some(how) => content.save_for_program(how)?,
                None if room.is_some() => _ = content.retry(),
                None => {}
            }
            Ok(written)
        })
    }

    /// The disk's error, if it still lacks the space for the write that it refused last.
    pub(super) fn lack_of_space(&self) -> Option<Error> {
        let (errno, needed) = self.status.lock().ration.refusal?;
        let room = self.assess(false).ok()??;
        (room.free < needed + self.status.lock().ration.fold_cost).then(|| errno.into())
    }

    /// Every write that was accepted is stored, so the file has no more claim on the reserve.
    pub fn note_backlog_stored(&self) {
        if self.is_rationed(&self.status.lock().ration) {
            self.account.set_credit(0);
        }
    }

    pub fn is_on(&self, space: &Space) -> bool {
        std::ptr::eq(&**self.account.space(), space)
    }
}
