//! What the daemon and the offline commands both know about a store: what names mean, who may use
//! it at a time, and how one of its files is inspected or rewritten.

mod lock;
mod lock_file;
mod maintain;
mod name;
mod policy;
mod report;
mod sharing;

pub(crate) use lock::{Access, StoreLock, is_locked_for_writing, live_mounts};
pub(crate) use lock_file::{LOCK_FILE, remove_unused_lock_file};
pub(crate) use maintain::{
    NEGLIGIBLE_WASTE, Operation, Outcome, Target, is_worth_rewriting, preserving_attributes,
};
pub(crate) use name::{nearest_prefix, own_prefix, parse_prefix};
pub(crate) use policy::Policy;
pub(crate) use report::{FileReport, MAP_LEGEND};
pub(crate) use sharing::{Sharing, claim_for_writing, release_claim};
