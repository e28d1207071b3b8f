//! Serving requests: one file for each kind.

pub(super) mod cached_listings;
pub(super) mod data;
mod dispatch;
pub(super) mod flags;
pub(super) mod gate;
pub(super) mod listings;
pub(super) mod metadata;
pub(super) mod names;
mod offsets;
pub(super) mod serving;
pub(super) mod xattr;
