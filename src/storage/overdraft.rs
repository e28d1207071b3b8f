//! Letting one thread's changes to files draw on space that has been set aside, once the disk is full.
//!
//! The space is given up only when a call has failed, and only as much as that call needs. Another
//! program then has little time to take it, and little to take.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use crate::sys::Spending;

/// What a call may need beyond its own bytes, for partly used blocks and the filesystem's records.
const OVERHEAD: u64 = 8 << 10;

/// Frees about this many bytes. False if there are no more.
type Draw = Rc<dyn Fn(u64) -> bool>;

thread_local! {
    static DRAW: RefCell<Option<Draw>> = const { RefCell::new(None) };
}

/// While this lives, a [`FileStorage`](super::FileStorage) that meets a full disk on this thread asks
/// for space, and tries again.
pub(crate) struct Overdraft(Option<Draw>);

impl Overdraft {
    pub fn grant(draw: impl Fn(u64) -> bool + 'static) -> Self {
        Self(DRAW.replace(Some(Rc::new(draw))))
    }

    /// While the result lives, nothing is drawn.
    pub fn suspend() -> Self {
        Self(DRAW.take())
    }
}

impl Drop for Overdraft {
    fn drop(&mut self) {
        DRAW.set(self.0.take());
    }
}

/// Runs `change`, which writes `len` bytes and can be repeated.
pub(super) fn covering<T, E: Into<io::Error>>(
    len: u64,
    mut change: impl FnMut() -> Result<T, E>,
) -> io::Result<T> {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    let (mut result, mut overhead) = (change().map_err(Into::into), OVERHEAD);
    while result.as_ref().is_err_and(|error| matches!(error.kind(), StorageFull | QuotaExceeded))
        && DRAW.with_borrow(Clone::clone).is_some_and(|draw| draw(len.saturating_add(overhead)))
    {
        // What was set aside is the daemon's, and comes back among the blocks that only root may take.
        let _as_root = Spending::like(0);
        (result, overhead) = (change().map_err(Into::into), overhead.saturating_mul(2));
    }
    result
}
