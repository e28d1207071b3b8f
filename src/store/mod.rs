//! What the daemon and the offline commands both know about a store: what names mean, who may use
//! it at a time, and how one of its files is inspected or rewritten.

mod exclusions;
mod gain;
mod hidden;
mod lock;
mod lock_file;
mod name;
mod operation;
mod own_xattrs;
mod policy;
mod removed;
mod report;
mod rule;
mod sharing;
mod space;
mod target;

pub(crate) use exclusions::Exclusions;
pub(crate) use gain::{MUST_SHRINK_FROM, compressed_len, is_gain, likeness, shared_extents};
pub(crate) use hidden::{clear_hidden, is_hidden};
pub(crate) use lock::{Access, StoreLock, is_locked_for_writing, live_mount_at, live_mounts};
pub(crate) use name::{own_prefix, parse_prefix};
pub(crate) use operation::{Operation, Outcome, Packed, Packing};
pub(crate) use own_xattrs::{shown_xattr, stored_xattr};
pub(crate) use policy::Policy;
pub(crate) use removed::{Removed, SpareName};
pub(crate) use report::{FileReport, MAP_LEGEND};
pub(crate) use rule::{InheritedPolicy, LIVE_RULE_XATTR, RULE_XATTR, Rule};
pub(crate) use sharing::{Sharing, claim_for_writing, release_claim};
pub(crate) use space::{NEGLIGIBLE_WASTE, estimate, free_space, is_worth_rewriting};
pub(crate) use target::{Cold, Target, parse_codec};
