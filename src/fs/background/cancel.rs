//! How long-running work on a file is cancelled: its observer returns an error before the next chunk.

use std::sync::Arc;

use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::file::Observer;
use crate::fs::Shared;
use crate::fs::files::OpenFile;
use crate::fs::freeze::Stage;

/// What may cancel a piece of work. A freeze or the file's deletion cancels all kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Urgency {
    /// Nobody is waiting for the work. It also yields to anybody who wants the file, and to an unmount.
    Idle,
    /// The work blocks nobody, or other work depends on it, so it does not yield.
    Due,
    /// A command has asked for the work. Unlinking the file cancels it, though the command has a handle.
    Command,
}

fn check(shared: &Shared, open: &OpenFile, urgency: Urgency) -> Result<()> {
    shared.freeze.check_before(Stage::Quieting)?;
    match urgency {
        Urgency::Command if open.is_removed() => Err(Errno::NOENT.into()),
        _ if open.is_removed() && !open.has_handles() => Err(Error::Cancelled),
        Urgency::Idle if shared.scheduler.is_quiesced() || open.is_awaited() => {
            Err(Error::Cancelled)
        }
        _ => Ok(()),
    }
}

pub(in crate::fs) fn observer(
    shared: &Arc<Shared>,
    open: &Arc<OpenFile>,
    urgency: Urgency,
) -> Observer {
    let (shared, open) = (shared.clone(), Arc::downgrade(open));
    Arc::new(move |_| check(&shared, &*open.upgrade().ok_or(Error::Cancelled)?, urgency))
}
