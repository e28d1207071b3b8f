//! Telling the kernel whether, and for how long, it may take writes to an open file.

use std::time::Duration;

use rustix::io::Errno;

use super::OpenFile;
use crate::error::{Error, Result};

use crate::fs::files::attribute_ttl::{ReplyKind, Ttl};
use crate::fs::files::content::Content;
use crate::fs::files::health::Health;

use crate::sys::{Activity, Caller};

impl OpenFile {
    /// Decides whether the kernel may go on with the system call of `caller`, which is a write unless
    /// the handle `also_reads`. A call that cannot be told from a read is allowed.
    pub fn admit(&self, caller: Caller, also_reads: bool) -> Result<()> {
        let status = self.status.lock();
        let is_ready = status.health == Health::Sound && status.storage.strong_count() > 0;
        let is_immutable = status.is_immutable;
        drop(status);
        if is_immutable || !self.shared.freeze.is_thawed() {
            let is_writing = match self.activity_of(caller) {
                Some(activity) => matches!(activity, Activity::Writing(_)),
                None => !(also_reads && self.may_have_run_out()),
            };
            let refusal = if is_immutable { Errno::PERM.into() } else { Error::Frozen };
            return if is_writing { Err(refusal) } else { Ok(()) };
        }
        let may_read = || also_reads && self.may_be_reading(caller);
        // During a long rewrite a writer waits here, where it blocks nobody else.
        let is_rewritten = self.is_being_rewritten();
        if is_rewritten && may_read() {
            return Ok(());
        }
        if (is_rewritten || !is_ready)
            && let Err(error) = self.update(Content::admit)
        {
            return if may_read() { Ok(()) } else { Err(error) };
        }
        self.ration(caller, also_reads)
    }

    pub(super) fn activity_of(&self, caller: Caller) -> Option<Activity> {
        caller.activity(self.shared.inodes.identity(self.id).ok()?.number)
    }

    pub(super) fn may_have_run_out(&self) -> bool {
        self.status.lock().users.ttl.may_have_run_out(self.shared.clock().now())
    }

    /// Whether a request for the attributes, through a handle that reads and writes, may be for a read.
    pub fn may_be_reading(&self, caller: Caller) -> bool {
        match self.activity_of(caller) {
            Some(Activity::Reading) => true,
            Some(Activity::Writing(_)) => false,
            Some(Activity::Other) | None => self.may_have_run_out(),
        }
    }

    /// How long the kernel may keep the attributes that it is about to get, while there are writers.
    pub fn lifetime(&self, reply: ReplyKind) -> Duration {
        let mut status = self.status.lock();
        let is_frozen = !self.shared.freeze.is_thawed();
        let is_refusing = status.is_refusing() || self.is_being_rewritten() || is_frozen;
        // During a freeze no write is admitted.
        let reply = if is_frozen && reply == ReplyKind::Admitted { ReplyKind::Stat } else { reply };
        let must_ask = self.shared.options.has_write_cache()
            && (self.is_rationed(&status.ration)
                || (reply != ReplyKind::Admitted && !self.shared.listener.expects_writes()));
        let grant = match must_ask && !is_refusing {
            true => status.users.ttl.withhold(),
            false => status.users.ttl.grant(reply, is_refusing, self.shared.clock().now()),
        };
        drop(status);
        match grant {
            Ttl::For(ttl) => {
                self.shared.schedule_tick();
                ttl
            }
            Ttl::Disregarded => {
                self.shared.kernel.expire_attributes(self.id);
                self.shared.options.lifetime()
            }
        }
    }

    /// Makes the kernel ask before the next write, if it has not had to for a while or `at_once`.
    /// Returns whether there is still a TTL to revoke later.
    pub fn revoke_ttl(&self, at_once: bool) -> bool {
        let mut status = self.status.lock();
        let is_urgent = at_once || status.is_refusing() || !self.shared.freeze.is_thawed();
        let is_over = status.users.ttl.revoke(is_urgent, self.shared.clock().now())
            && status.users.writers > 0;
        let remains = status.users.ttl.is_given();
        drop(status);
        if is_over {
            self.shared.kernel.expire_attributes(self.id);
        }
        remains
    }

    /// Fails if the file is immutable. For changes that the kernel sends without a `getattr` first.
    pub fn check_mutable(&self) -> Result<()> {
        if self.status.lock().is_immutable { Err(Errno::PERM.into()) } else { Ok(()) }
    }

    /// Starts or stops refusing writes through the handles that are already open.
    pub fn set_immutable(&self, is_immutable: bool) {
        self.status.lock().is_immutable = is_immutable;
        self.revoke_ttl(true);
    }

    /// If writes are being refused, invalidates the kernel's attributes so that it caches no more writes.
    pub fn bar_if_refusing(&self) {
        if self.status.lock().is_refusing() || !self.shared.freeze.is_thawed() {
            self.shared.kernel.expire_attributes(self.id);
        }
    }
}
