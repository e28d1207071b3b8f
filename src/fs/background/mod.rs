//! Work that no request waits for.

pub(super) mod cleaner;
pub(super) mod cooler;
pub(super) mod crew;
pub(super) mod janitor;
pub(super) mod timer;
