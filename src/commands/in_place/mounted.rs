//! A compressed directory that is mounted, and getting one mounted.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use super::nested::{HOME, STORE};
use super::others::{check_no_mount_inside, check_not_bound, check_unused};
use super::sibling::Sibling;
use super::store::Store;
use crate::commands::common::client::report_of;
use crate::commands::common::mount_options::long_option;
use crate::commands::common::output::{self, quoted, shell_word};
use crate::commands::unmount::stop_at;
use crate::store::live_mount_at;
use crate::sys::MountEntry;

pub(in crate::commands) struct Mounted {
    pub directory: PathBuf,
    pub store: Store,
    /// The options that the daemon runs with.
    pub options: Vec<String>,
}

/// Whether a mount is that of a compressed directory, judged by the last components of its source and target.
/// A directory above it may have been renamed since it was mounted.
pub(in crate::commands) fn is_in_place(mount: &MountEntry) -> bool {
    let is_sibling = |it: Sibling| it.hidden.file_name() == mount.source.file_name();
    let is_nested = |name| mount.source.ends_with(Path::new(name).join(HOME).join(STORE));
    Sibling::of(&mount.target).is_some_and(is_sibling)
        || mount.target.file_name().is_some_and(is_nested)
}

/// Runs `pleatfs mount DIRECTORY`, with `options` overriding the stored ones. It takes a new process, since
/// the daemon must be forked from a single-threaded one.
pub(in crate::commands) fn mount_in_child(directory: &Path, options: &[String]) -> Result<()> {
    let mut mount = Command::new(std::env::current_exe()?);
    mount.arg("mount").args(options.iter().map(|word| long_option(word))).arg(directory);
    // In its own process group, the child does not get Ctrl-C.
    let is_done = mount.process_group(0).status()?.success();
    // Another run may have mounted the directory first.
    if !is_done && live_mount_at(directory).is_none() {
        bail!("the mount failed");
    }
    Ok(())
}

impl Mounted {
    /// `None` if `mount` is of a store that lies elsewhere.
    pub fn of(mount: &MountEntry) -> Result<Option<Self>> {
        let directory = mount.target.clone();
        let top = File::open(&directory)
            .with_context(|| format!("cannot enter the mount at {}", quoted(&directory)))?;
        let report = report_of(&top)?;
        let path = report.store_path(mount);
        let is_sibling = Sibling::of(&directory).is_some_and(|it| it.hidden == path);
        let is_nested = report.store.as_ref().is_some_and(|it| it.is_nested);
        let is_own_store = is_sibling || (is_nested && is_in_place(mount));
        if !is_own_store {
            return Ok(None);
        }
        let store = Store::served(mount, &report)?;
        Ok(Some(Self { directory, store, options: report.options }))
    }

    pub fn is_read_only(&self) -> bool {
        self.options.iter().any(|word| word == "read_only")
    }

    /// Fails if anything would keep the directory from being unmounted.
    pub fn check_unused(&self) -> Result<()> {
        let mounts = crate::sys::mounts();
        if mounts.iter().any(|it| it.target == self.directory && it.is_automount()) {
            bail!("it has an automount, which would mount it again at once; stop that first");
        }
        check_no_mount_inside(&self.directory)?;
        check_not_bound(&self.directory).and_then(|()| check_unused(&self.directory))
    }

    /// Unmounts the directory and runs `work`. On failure, mounts it again.
    pub fn unmount_for<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        stop_at(&self.directory).and_then(|()| work()).inspect_err(|_| {
            if let Err(error) = self.mount_again() {
                output::complain(format_args!("{error:#}"));
            }
        })
    }

    /// Mounts the directory with the options that it had.
    pub fn mount_again(&self) -> Result<()> {
        let is_as_stored =
            self.store.config().is_ok_and(|it| it.is_some_and(|it| it.options == self.options));
        let options = if is_as_stored { &[] } else { &self.options[..] };
        mount_in_child(&self.directory, options).with_context(|| {
            let at = shell_word(&self.directory);
            format!("it is not mounted now; `pleatfs status {at}` says what to do")
        })
    }
}
