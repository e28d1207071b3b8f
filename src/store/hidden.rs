//! The hidden entries that pleatfs keeps in a store on a network filesystem.

use std::ffi::OsStr;

use super::lock_file::{LOCK_FILE, remove_unused_lock_file};
use super::removed::{REMOVED_DIR, clear_removed};
use crate::sys::Dir;

pub(crate) fn is_hidden(name: &OsStr) -> bool {
    name == LOCK_FILE || name == REMOVED_DIR
}

/// Removes the hidden entries that a killed process has left in `dir`, which must lie in a store
/// that we write.
pub(crate) fn clear_hidden(dir: &Dir) {
    clear_removed(dir);
    remove_unused_lock_file(dir);
}
