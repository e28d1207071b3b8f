//! Compressing in place: a directory becomes the mount point of a store that holds its own content.
//!
//! The store has one of two placements: *nested* in the directory, under the mount, as `compress` makes it,
//! or a hidden *sibling*, as `adopt` does. Only the steps that move the files there and back differ. Each
//! step leaves a state that can be recognized on the disk, so a rerun resumes from it.

mod autostart;
mod boot;
mod compress;
mod config;
mod manifest;
mod marks;
mod mounted;
mod nested;
mod others;
mod placeholder;
mod placement;
mod preflight;
mod registry;
mod seal;
mod shrink;
mod sibling;
mod store;
mod strays;
mod summary;
mod top_attributes;
mod uncompress;

pub(super) use self::autostart::start_unit;
pub(crate) use self::compress::{AdoptArgs, CompressArgs, adopt, compress};
pub(super) use self::mounted::{Mounted, is_in_place, mount_in_child};
pub(super) use self::placement::{Placement, State, interrupted, locate};
pub(super) use self::registry::{forget, register, registrations};
pub(super) use self::store::Store;
pub(super) use self::strays::Clearing;
pub(crate) use self::uncompress::{UncompressArgs, uncompress};
