//! A compressed directory that is mounted.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::home::store_in;
use super::in_use::{check_can_unmount, or_at_boot};
use super::reach::Request;
use super::{Facts, Nested, Reach};
use crate::client::{check_not_bound, check_unused, mount_in_child, report_of, unmount_at};
use crate::console::{quoted, shell_word};
use crate::fs::{Action, ControlReply, ControlRequest, Report};
use crate::fuse::ask_daemon;
use crate::sys::MountEntry;
use crate::{client, console};

pub(crate) struct Mounted {
    pub directory: PathBuf,
    /// The options that the daemon runs with.
    pub options: Vec<String>,
}

/// Whether a mount is that of a compressed directory, judged by the last components of its source and target.
/// A directory above it may have been renamed since it was mounted.
pub(crate) fn is_in_place(mount: &MountEntry) -> bool {
    mount.target.file_name().is_some_and(|name| mount.source.ends_with(store_in(name.as_ref())))
}

impl Mounted {
    /// `None` if `mount` is of a store that lies elsewhere.
    pub fn of(mount: &MountEntry) -> Result<Option<Self>> {
        let directory = mount.target.clone();
        let top = File::open(&directory)
            .with_context(|| format!("cannot enter the mount at {}", quoted(&directory)))?;
        let report = report_of(&top)?;
        let is_own_store = report.store.is_some_and(|it| it.is_nested) && is_in_place(mount);
        Ok(is_own_store.then_some(Self { directory, options: report.options }))
    }

    pub fn is_read_only(&self) -> bool {
        self.options.iter().any(|word| word == "read_only")
    }

    pub fn check_unused(&self) -> Result<()> {
        let directory = &self.directory;
        check_can_unmount(directory)?;
        let in_use = check_not_bound(directory).and_then(|()| check_unused(directory));
        in_use.map_err(|error| or_at_boot(error, "uncompress", directory))
    }

    /// Unmounts the directory and runs `work`. On failure, mounts it again.
    pub fn unmount_for<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        unmount_at(&self.directory).and_then(|()| work()).inspect_err(|_| {
            if let Err(error) = self.mount_again() {
                console::complain(format_args!("{error:#}"));
            }
        })
    }

    /// Mounts the directory with the options that it had.
    pub fn mount_again(&self) -> Result<()> {
        let stored = || Nested::at(&self.directory).ok()?.home().ok()?.config().ok()?;
        let is_as_stored = stored().is_some_and(|config| config.options == self.options);
        let options = if is_as_stored { &[] } else { &self.options[..] };
        mount_in_child(None, &self.directory, options).with_context(|| {
            let at = shell_word(&self.directory);
            format!("it is not mounted now; `pleatfs status {at}` says what to do")
        })
    }
}

impl Reach for Mounted {
    fn ask(&self, request: Request) -> Result<Facts> {
        let request = ControlRequest::Home(serde_json::to_value(request)?);
        match ask_daemon(&File::open(&self.directory)?, &request)? {
            ControlReply::Home(facts) => Ok(serde_json::from_value(facts)?),
            other => Err(other.unexpected().into()),
        }
    }

    fn run(&self, action: Action) -> Result<Report> {
        Ok(client::run_served(&self.directory, action)?)
    }
}
