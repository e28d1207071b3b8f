//! Work that no request waits for.

pub(super) mod cancel;
mod checkpoints;
mod cleaner;
pub(super) mod janitor;
pub(super) mod syncing;
