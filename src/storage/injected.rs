//! Hooks with which unit tests fail the writes to real files, and count their syncs.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

type Hook = Box<dyn FnMut() -> io::Result<()>>;

thread_local! {
    /// Runs before each write of this thread, and may fail it.
    pub(crate) static BEFORE_WRITE: RefCell<Option<Hook>> = const { RefCell::new(None) };
}

static SYNCED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

pub(super) fn before_write() -> io::Result<()> {
    BEFORE_WRITE.with_borrow_mut(|hook| hook.as_mut().map_or(Ok(()), |hook| hook()))
}

pub(super) fn count_sync(file: &File) {
    SYNCED.lock().extend(crate::sys::path_of(file));
}

/// How often a file below `top` has made a sync of its own.
pub(crate) fn syncs_below(top: &Path) -> usize {
    SYNCED.lock().iter().filter(|path| path.starts_with(top)).count()
}
