//! Having a daemon hand its mount to this program.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::ask::open_mount;
use crate::error::Error;
use crate::fs::{ControlReply, ControlRequest};
use crate::fuse::ask_daemon;

/// The daemon's threads stop one by one, each after a request, so the polls are what stops an idle one.
const POLL_EVERY: Duration = Duration::from_millis(1);

/// What [`ControlRequest::Reload`] carries. It goes to the daemon of an earlier release, so it never changes.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReloadRequest {
    /// Tells this reload from others.
    pub token: u32,
    /// `None` asks how it is going.
    pub order: Option<ReloadOrder>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ReloadOrder {
    pub program: OsString,
    /// `None` keeps them.
    pub options: Option<Vec<String>>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ReloadOutcome {
    UnderWay,
    Done,
    Failed(String),
}

/// Reloads the mount that `path` is in, with new `options` if there are any.
pub(crate) fn reload(path: &Path, options: Option<Vec<String>>) -> Result<()> {
    let ((mount, top), program) = (open_mount(path)?, std::env::current_exe()?);
    if program.starts_with(&mount.target) {
        bail!("this program lies inside it, and could not be run while it waits");
    }
    let (token, mut order) =
        (fastrand::u32(..), Some(ReloadOrder { program: program.into(), options }));
    loop {
        let request = serde_json::to_value(ReloadRequest { token, order: order.take() })?;
        let outcome = match ask_daemon(&top, &ControlRequest::Reload(request)) {
            Ok(ControlReply::Reload(outcome)) => serde_json::from_value(outcome)?,
            Err(Error::OtherVersion) => {
                bail!(
                    "its daemon is of a release that cannot hand over; unmount it and mount it again"
                )
            }
            other => return Err(other?.unexpected().into()),
        };
        match outcome {
            ReloadOutcome::UnderWay => std::thread::sleep(POLL_EVERY),
            ReloadOutcome::Done => return Ok(()),
            ReloadOutcome::Failed(reason) => bail!("{reason}; the old daemon goes on"),
        }
    }
}
