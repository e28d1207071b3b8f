//! Who has the turn to rewrite an open file, and what serves the file meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::stand_in::StandIn;

/// How many files of the process have a stand-in.
static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(super) struct Rewriting {
    pub turn: Mutex<()>,
    pub waiting: AtomicUsize,
    /// What the holder of the turn is doing.
    pub work: Mutex<Option<&'static str>>,
    stand_in: Mutex<Option<Arc<StandIn>>>,
}

impl Rewriting {
    pub fn any() -> bool {
        UNDER_WAY.load(SeqCst) > 0
    }

    /// There is one for as long as a long rewrite has the content.
    pub fn stand_in(&self) -> Option<Arc<StandIn>> {
        Self::any().then(|| self.stand_in.lock().clone()).flatten()
    }

    pub fn set(&self, stand_in: Option<Arc<StandIn>>) {
        let added = usize::from(stand_in.is_some());
        let removed =
            usize::from(std::mem::replace(&mut *self.stand_in.lock(), stand_in).is_some());
        UNDER_WAY.fetch_add(added.wrapping_sub(removed), SeqCst);
    }
}
