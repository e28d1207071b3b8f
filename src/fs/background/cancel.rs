//! The one way in which long work on a file is called off: its observer fails, before the next chunk.

use std::sync::Arc;

use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::file::Observer;
use crate::fs::Shared;
use crate::fs::files::OpenFile;
use crate::fs::freeze::Stage;

/// All work stops for a freeze, and once its file is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Urgency {
    /// Nobody is waiting for it. It also gives way to anybody who wants the file, and to an unmount.
    Idle,
    /// It holds nobody up, or is needed to go on.
    Due,
    /// A command has asked for it. The command's own handle does not keep a removed file.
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
