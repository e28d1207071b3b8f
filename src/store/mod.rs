//! What all users of a store know about it: what names mean, who may use
//! it at a time, and how one of its files is inspected or rewritten.

mod batch;
mod exclusions;
mod gain;
mod hidden;
mod lock;
mod lock_file;
mod name;
mod operation;
mod own_xattrs;
mod removed;
mod report;
mod rule;
mod sharing;
mod space;
mod store_mark;
mod target;
pub(crate) mod unfilled;

pub(crate) use batch::{LARGE_FILE, Pace, UNDER_WAY, map_files};
pub(crate) use exclusions::Exclusions;
pub(crate) use gain::{MUST_SHRINK_FROM, compressed_len, is_gain, likeness};
pub(crate) use hidden::{clear_hidden, is_hidden};
pub(crate) use lock::{Access, StoreLock, is_locked_for_writing, live_mount_at, live_mounts};
pub(crate) use name::{KEPT_SUFFIX, own_prefix, parse_prefix};
pub(crate) use operation::{Operation, Rewritten};
pub(crate) use own_xattrs::{own_xattrs, shown_xattr, stored_xattr};
pub(crate) use removed::{Removed, SpareName};
pub(crate) use report::{FileReport, MAP_LEGEND};
pub(crate) use rule::{InheritedPolicy, LIVE_RULE_XATTR, RULE_XATTR, Rule};
pub(crate) use sharing::{Sharing, claim_for_writing, release_claim};
pub(crate) use space::{NEGLIGIBLE_WASTE, estimate, free_space, is_worth_rewriting};
pub(crate) use store_mark::{STORE_XATTR, StoreMark};
pub(crate) use target::Target;
