//! Keeping the kernel from taking writes into its cache that could not be stored.
//!
//! Before a write the kernel asks for the file's attributes if they are marked as outdated or their
//! time has run out, and passes an error on to the program. So the daemon marks them whenever it wants a
//! say, and their time runs out soon in case it has died. Before a read at the end of the file the
//! kernel asks only if their time has run out, in a request that looks the same.

use std::time::{Duration, Instant};

/// How long the kernel may take writes to a sound file before the daemon has it ask again.
const REVOKE_AFTER: Duration = Duration::from_secs(1);
/// The same, if the daemon is gone.
const WRITERS_TTL: Duration = Duration::from_secs(4);
/// The kernel counts from a moment of its own, in ticks.
const MARGIN: Duration = Duration::from_millis(100);
/// For a file that refuses writes. It is marked as outdated at the next tick, so every request after that is a write.
const INDEFINITE_TTL: Duration = Duration::from_secs(1 << 30);

/// The reply that attributes are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum ReplyKind {
    /// One that names the file. It may have a single lifetime for the name and the attributes.
    Entry {
        name_expires_soon: bool,
    },
    Stat,
    /// A request through a writer's handle that has been let pass.
    Admitted,
    /// A change of attributes. Marking them as outdated meanwhile would make their time run out.
    Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Ttl {
    For(Duration),
    /// Mark them as outdated before the reply, so that the kernel shows them and does not keep them.
    Disregarded,
}

#[derive(Default)]
pub(super) struct AttributeTtl {
    /// Since when the kernel has had attributes with which it takes writes without asking.
    since: Option<Instant>,
    /// When their time runs out, if they are known to be a writer's.
    runs_out: Option<Instant>,
    /// Whether it may have run out already, as it goes with a name or they were never given.
    pub is_unknown: bool,
}

impl AttributeTtl {
    /// A writer has come. True if the kernel has to ask first, since its attributes may last long.
    pub fn assume(&mut self, now: Instant) -> bool {
        let is_short = self.runs_out.is_some();
        if is_short {
            self.since.get_or_insert(now);
        }
        !is_short
    }

    /// The kernel is given attributes that last long, since the file has no writers.
    pub fn lengthen(&mut self) {
        self.runs_out = None;
    }

    /// Whether a request could also be for a read.
    pub fn may_have_run_out(&self, now: Instant) -> bool {
        self.is_unknown || self.runs_out.is_some_and(|end| now + MARGIN >= end)
    }

    pub fn grant(&mut self, reply: ReplyKind, is_refusing: bool, now: Instant) -> Ttl {
        if is_refusing && matches!(reply, ReplyKind::Entry { .. } | ReplyKind::Stat) {
            return if self.may_have_run_out(now) {
                Ttl::For(Duration::ZERO)
            } else {
                Ttl::Disregarded
            };
        }
        self.since.get_or_insert(now);
        self.is_unknown = reply == ReplyKind::Entry { name_expires_soon: true };
        self.runs_out = (!is_refusing).then_some(now + WRITERS_TTL);
        Ttl::For(if is_refusing { INDEFINITE_TTL } else { WRITERS_TTL })
    }

    /// True if the attributes are to be marked as outdated now.
    pub fn revoke(&mut self, at_once: bool, now: Instant) -> bool {
        self.since.take_if(|since| at_once || now >= *since + REVOKE_AFTER).is_some()
    }

    pub fn is_given(&self) -> bool {
        self.since.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stat_never_lets_writes_into_a_file_that_refuses_them() {
        let (mut ttl, now) = (AttributeTtl::default(), Instant::now());
        let entry = ReplyKind::Entry { name_expires_soon: true };
        assert_eq!(ttl.grant(entry, false, now), Ttl::For(WRITERS_TTL));
        assert!(!ttl.revoke(false, now) && ttl.revoke(true, now));
        assert_eq!(ttl.grant(ReplyKind::Stat, true, now), Ttl::For(Duration::ZERO));
        assert_eq!(ttl.grant(ReplyKind::Admitted, true, now), Ttl::For(INDEFINITE_TTL));
        assert!(ttl.revoke(true, now));
        assert_eq!(ttl.grant(ReplyKind::Stat, true, now), Ttl::Disregarded);
        assert!(!ttl.is_given());
    }
}
