//! Serving requests: one file for each kind.

pub(super) mod data;
pub(super) mod export;
pub(super) mod flags;
pub(super) mod listings;
pub(super) mod metadata;
pub(super) mod names;
pub(super) mod xattr;
