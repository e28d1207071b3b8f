//! What a command can ask a filesystem to do.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::format::Address;
use crate::store::{InheritedPolicy, Operation, Rule, Target};

pub(crate) const NEEDS_DIRECTORY: &str = "--pack takes a directory, whose files then share storage";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    /// The top of the subtree, relative to the node on which the job is asked for.
    pub path: OsString,
    pub action: Action,
    /// The files, by device and inode number, whose links outside the store lie in what the user has named too.
    pub enclosed: Vec<(u64, u64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Action {
    Inspect {
        map: bool,
    },
    Check {
        /// The store may not have been used since it was restored from a copy.
        may_be_restored: bool,
    },
    Compact {
        /// Also free the packed files that the store lacks.
        prunes: bool,
    },
    Convert(Conversions),
    /// Compress all that is worth it.
    Compress {
        criteria: Criteria,
        /// Also the files that would not shrink.
        all: bool,
    },
    /// The dry run of `Compress`, on a directory that is no store.
    Estimate(Criteria),
    Uncompress {
        phase: Phase,
        /// The files of other users are known to be plain.
        is_owner_only: bool,
    },
    /// Give back the space of files that a command has removed or rewritten by name.
    Reclaim {
        is_recursive: bool,
        /// The members that those had.
        released: Vec<Address>,
        /// Also heal the packs, and set apart those that are lost.
        mends: bool,
    },
}

/// The options of `pleatfs convert`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Conversions {
    pub rule: Rule,
    pub plain: bool,
    pub cold: bool,
    pub pack: bool,
    pub older_than: Option<Duration>,
    pub dry_run: bool,
}

/// The mount options that decide what is compressed, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Criteria {
    pub defaults: Rule,
    pub exclude: Vec<String>,
    pub packs: bool,
    pub cold_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// Find what is in the way, and how much space the plain files need.
    Measure,
    /// Read every compressed file.
    Verify,
    Convert,
}

/// In bytes. The total grows until the walk has ended.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub done: u64,
    pub total: u64,
}

/// Follows a job. An error cancels it.
pub(crate) type Watch = Arc<dyn Fn(Progress) -> Result<()> + Send + Sync>;

impl Job {
    pub fn new(action: Action) -> Self {
        Self { path: OsString::new(), action, enclosed: Vec::new() }
    }
}

impl Action {
    pub fn writes(&self) -> bool {
        match self {
            Self::Inspect { .. } | Self::Check { .. } | Self::Estimate(_) => false,
            Self::Compact { .. } | Self::Compress { .. } | Self::Reclaim { .. } => true,
            Self::Convert(asked) => !asked.dry_run,
            Self::Uncompress { phase, .. } => *phase == Phase::Convert,
        }
    }
}

impl Conversions {
    pub fn is_old_enough(self, modified: SystemTime) -> bool {
        self.older_than.is_none_or(|age| modified.elapsed().unwrap_or_default() >= age)
    }

    /// What to do to a file that inherits this policy.
    pub fn operation(self, inherited: InheritedPolicy) -> Operation {
        let with = |given: Rule| InheritedPolicy { rule: given.or(inherited.rule), ..inherited };
        let target = match self {
            Self { plain: true, .. } => Target::Plain,
            Self { cold: false, rule, .. } => Target::Coded(with(rule)),
            Self { rule, .. } if inherited.allow_cooling() => {
                Target::Cold(with(Rule { codec: None, ..rule }).rule, rule.codec)
            }
            _ => Target::Unchanged,
        };
        Operation::Convert { target, dry_run: self.dry_run }
    }
}
