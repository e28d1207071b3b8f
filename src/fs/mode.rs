//! What a remount can change.

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::Shared;
use super::files::OpenFiles;
use super::janitor::Janitor;
use crate::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Atime {
    /// A read moves it if the file has changed since the last, or after a day.
    Relative,
    Strict,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MountMode {
    pub read_only: bool,
    pub atime: Atime,
    /// Whether listing a directory moves its access time.
    pub dir_atime: bool,
}

/// Before it goes read-only, the kernel has seen to it that no file is open for writing.
pub(super) fn remount(
    shared: &Shared,
    files: &OpenFiles,
    janitor: &Janitor,
    mode: MountMode,
    options: Vec<String>,
) -> Result<()> {
    let change = || *shared.remounted.lock() = (mode, options);
    match (shared.mode().read_only, mode.read_only) {
        (false, true) => {
            janitor.settle_and_sync()?;
            janitor.save_all()?;
            change();
            // Upkeep may have begun another step.
            files.all().for_each(|open| _ = open.update(|_| Ok(())));
            files.detach_all();
            shared.disks.sync()?;
        }
        (true, false) => {
            shared
                .options
                .store_lock
                .upgrade()
                .ok_or(Errno::NOTCONN)?
                .lock()
                .claim_for_writing()?;
            change();
            janitor.note_change();
        }
        _ => change(),
    }
    Ok(())
}
