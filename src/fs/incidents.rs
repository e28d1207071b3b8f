//! What has gone wrong since the mount, or since somebody cleared the list.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsString;
use std::path::PathBuf;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::sys;

const MAX_ERRORS: usize = 20;
const MAX_DAMAGED: usize = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Troubles {
    pub error_count: u64,
    /// The last errors that were logged, each with its Unix time in seconds.
    pub errors: VecDeque<(u64, String)>,
    /// The first damaged files that were found, by their paths below the mount point.
    pub damaged: BTreeSet<OsString>,
}

#[derive(Default)]
pub(crate) struct Incidents(Mutex<Troubles>);

impl Incidents {
    pub fn note_error(&self, message: String) {
        let mut troubles = self.0.lock();
        troubles.error_count += 1;
        troubles.errors.retain(|(_, earlier)| *earlier != message);
        if troubles.errors.len() == MAX_ERRORS {
            troubles.errors.pop_front();
        }
        troubles.errors.push_back((sys::second_now(), message));
    }

    pub(super) fn note_damage(&self, path: PathBuf) {
        let damaged = &mut self.0.lock().damaged;
        if damaged.len() < MAX_DAMAGED {
            damaged.insert(path.into());
        }
    }

    /// A check has found no damage in a file.
    pub(super) fn note_sound(&self, path: impl FnOnce() -> PathBuf) {
        if !self.0.lock().damaged.is_empty() {
            let path = path();
            self.0.lock().damaged.remove(path.as_os_str());
        }
    }

    /// Returns the errors and damaged files. With `clear`, they are then forgotten.
    pub(super) fn list(&self, clear: bool) -> Troubles {
        let mut troubles = self.0.lock();
        if clear { std::mem::take(&mut troubles) } else { troubles.clone() }
    }
}
