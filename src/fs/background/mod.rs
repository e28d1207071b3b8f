//! Work that no request waits for.

pub(super) mod cancel;
mod checkpoints;
mod cleaner;
pub(super) mod cooler;
pub(super) mod janitor;
pub(super) mod packer;
pub(super) mod scheduler;
pub(super) mod syncing;
