//! Keeping the kernel from taking writes into its cache that could not be stored.
//!
//! Before a write the kernel asks for the file's attributes if they were invalidated or their TTL has
//! expired, and passes an error on to the program. So the daemon invalidates them whenever it wants
//! to vet the next write, and keeps the TTL short in case it dies. Before a read at the end of the
//! file the kernel asks only if the TTL has expired, in a request that looks the same.

use std::time::{Duration, Instant};

/// How long the kernel may take writes to a sound file before the daemon invalidates its attributes.
const REVOKE_AFTER: Duration = Duration::from_secs(1);
/// The TTL for a file with writers, which limits that time if the daemon has died.
const WRITERS_TTL: Duration = Duration::from_secs(4);
/// Allows for the kernel counting a TTL from its own starting point, and in clock ticks.
const MARGIN: Duration = Duration::from_millis(100);
/// The TTL for a file that refuses writes. Its attributes are invalidated at the next tick and never
/// expire, so every later request for them comes from a write.
const INDEFINITE_TTL: Duration = Duration::from_secs(1 << 30);

/// The kind of reply that carries the attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum ReplyKind {
    /// A reply with a directory entry. It may have a single TTL for the name and the attributes.
    Entry {
        name_expires_soon: bool,
    },
    Stat,
    /// The reply to a `getattr` through a writer's handle that has been admitted.
    Admitted,
    /// The reply to a `setattr`. Invalidating the attributes meanwhile would make their TTL expire.
    Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Ttl {
    For(Duration),
    /// Invalidate the attributes before the reply, so that the kernel shows them but does not cache them.
    Disregarded,
}

#[derive(Default)]
pub(super) struct AttributeTtl {
    /// Since when the kernel has had attributes with which it takes writes without asking.
    since: Option<Instant>,
    /// When the attributes expire, if they are known to have a writer's short TTL.
    runs_out: Option<Instant>,
    /// Whether the TTL may have expired already, because it is shared with a name or was never given.
    pub is_unknown: bool,
}

impl AttributeTtl {
    /// Notes a new writer. True if the attributes must be invalidated, since their TTL may be long.
    pub fn assume(&mut self, now: Instant) -> bool {
        let is_short = self.runs_out.is_some();
        if is_short {
            self.since.get_or_insert(now);
        }
        !is_short
    }

    /// Notes that the kernel gets attributes with a long TTL, since the file has no writers.
    pub fn lengthen(&mut self) {
        self.runs_out = None;
    }

    /// Whether the TTL may have expired, so that a request for the attributes could also come from a read.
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

    /// Has the kernel ask before every write, and before every read at the end of the file.
    pub fn withhold(&mut self) -> Ttl {
        *self = Self { is_unknown: true, ..Self::default() };
        Ttl::For(Duration::ZERO)
    }

    /// True if the attributes are to be invalidated now.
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
