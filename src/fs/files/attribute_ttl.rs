//! Keeping the kernel from taking writes into its cache that could not be stored.
//!
//! Before a write the kernel asks for the file's attributes if they are marked as outdated, and
//! passes an error on to the program. Before a read at the end of the file it asks only if their
//! time has run out, in a request that looks the same. So the attributes of a file with writers are
//! given for ever, and are marked as outdated whenever the daemon wants a say.

use std::time::{Duration, Instant};

/// How long the kernel may take writes to a sound file before it has to ask again.
const LEAVE_TO_WRITE: Duration = Duration::from_secs(1);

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
    ForEver,
    /// Mark them as outdated before the reply, so that the kernel shows them and does not keep them.
    Disregarded,
    RunOut,
}

#[derive(Default)]
pub(super) struct AttributeTtl {
    /// Since when the kernel has had attributes with which it takes writes without asking.
    since: Option<Instant>,
    /// Whether their time may run out, so that a request could also be for a read.
    pub may_run_out: bool,
}

impl AttributeTtl {
    /// A writer has come, and goes by the attributes that the kernel has.
    pub fn assume(&mut self) {
        self.since.get_or_insert_with(Instant::now);
    }

    pub fn grant(&mut self, reply: ReplyKind, is_refusing: bool) -> Ttl {
        match reply {
            ReplyKind::Entry { .. } | ReplyKind::Stat if is_refusing && self.may_run_out => {
                return Ttl::RunOut;
            }
            ReplyKind::Entry { .. } | ReplyKind::Stat if is_refusing => return Ttl::Disregarded,
            _ => {}
        }
        self.assume();
        self.may_run_out = reply == ReplyKind::Entry { name_expires_soon: true };
        Ttl::ForEver
    }

    /// True if the attributes are to be marked as outdated now.
    pub fn withdraw(&mut self, at_once: bool) -> bool {
        self.since.take_if(|since| at_once || since.elapsed() >= LEAVE_TO_WRITE).is_some()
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
        let mut trust = AttributeTtl::default();
        assert_eq!(trust.grant(ReplyKind::Entry { name_expires_soon: true }, false), Ttl::ForEver);
        assert!(!trust.withdraw(false) && trust.withdraw(true));
        assert_eq!(trust.grant(ReplyKind::Stat, true), Ttl::RunOut);
        assert_eq!(trust.grant(ReplyKind::Admitted, true), Ttl::ForEver);
        assert!(trust.withdraw(true));
        assert_eq!(trust.grant(ReplyKind::Stat, true), Ttl::Disregarded);
        assert!(!trust.is_given());
    }
}
