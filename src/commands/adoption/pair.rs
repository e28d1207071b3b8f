//! A directory and the hidden one beside it: which stage they are at, and the steps between stages.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::marks::{self, LookAlikes};
use super::others::name_programs;
use super::placeholder::{CLEARED, role_of, set_role};
use super::strays;
use crate::commands::common::output::{self, quoted, shell_word};
use crate::commands::common::paths::resolve;
use crate::store::live_mounts;
use crate::sys::{self, Dir};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// There is nothing under the hidden name.
    Ordinary,
    /// The placeholder has the hidden name: before the exchange, or after the one back.
    Beside,
    /// The store has it.
    Adopted,
}

pub(in crate::commands) struct Pair {
    pub(super) directory: PathBuf,
    pub(super) hidden: PathBuf,
}

fn has_entries(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some())
}

/// The store of `directory`, if that is adopted and not mounted.
pub(in crate::commands) fn store_of(directory: &Path) -> Option<PathBuf> {
    let pair = Pair::of(directory).ok()?;
    (pair.stage().ok()? == Stage::Adopted).then_some(pair.hidden)
}

impl Pair {
    pub(super) fn of(path: &Path) -> Result<Self> {
        let directory = resolve(path)?;
        let mut name = OsString::from(".");
        name.extend([directory.file_name().context("it is the root")?, ".pleatfs".as_ref()]);
        Ok(Self { hidden: directory.with_file_name(name), directory })
    }

    /// The pair that `store` and `mountpoint` are, if they are an adopted one. It fails where a
    /// forgotten line in /etc/fstab would hide the files of a directory that has been left.
    pub fn to_mount(store: &Path, mountpoint: &Path) -> Result<Option<Self>> {
        let Some(pair) = Self::of(mountpoint).ok().filter(|pair| pair.hidden == store) else {
            return Ok(None);
        };
        match role_of(mountpoint) {
            Some(_) => pair.stage().map(|_| Some(pair)),
            None if role_of(store).is_none() && !has_entries(mountpoint) => Ok(None),
            None => bail!(
                "{} is not adopted, and a mount would hide its files; run `pleatfs adopt {}`",
                quoted(mountpoint),
                shell_word(mountpoint)
            ),
        }
    }

    pub(super) fn parent(&self) -> &Path {
        self.directory.parent().unwrap_or(&self.directory)
    }

    pub(super) fn is_mounted(&self) -> bool {
        live_mounts().iter().any(|it| it.target == self.directory && it.source == self.hidden)
    }

    pub(super) fn stage(&self) -> Result<Stage> {
        if self.is_mounted() {
            return Ok(Stage::Adopted);
        }
        let (is_placeholder, hidden) = (role_of(&self.directory).is_some(), quoted(&self.hidden));
        let found = match self.hidden.symlink_metadata() {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                return Err(error).context(hidden);
            }
            Err(_) if is_placeholder => bail!("the store {hidden} is missing; put it back"),
            Err(_) => return Ok(Stage::Ordinary),
            Ok(found) => found,
        };
        // In a directory like /tmp anybody could have put it there.
        let is_strangers = self.directory.metadata().is_ok_and(|own| own.uid() != found.uid())
            && found.uid() != rustix::process::geteuid().as_raw();
        if !found.is_dir() || (is_strangers && !is_placeholder) {
            bail!("{hidden} is in the way");
        }
        let is_store =
            is_placeholder || (role_of(&self.hidden).is_none() && has_entries(&self.hidden));
        Ok(if is_store { Stage::Adopted } else { Stage::Beside })
    }

    pub(super) fn exchange(&self) -> Result<()> {
        match rustix::fs::renameat_with(
            CWD,
            &self.directory,
            CWD,
            &self.hidden,
            RenameFlags::EXCHANGE,
        ) {
            Err(Errno::INVAL | Errno::XDEV) => {
                bail!("its filesystem cannot exchange it with another directory")
            }
            other => Ok(other.and_then(|()| Dir::open(self.parent())?.sync())?),
        }
    }

    /// From [`Stage::Beside`], goes to [`Stage::Ordinary`].
    pub(super) fn clear_away(&self) -> Result<()> {
        if let Some(role) = role_of(&self.hidden) {
            let tag = role.strip_prefix(CLEARED).unwrap_or(&role);
            if !role.starts_with(CLEARED) {
                marks::remove_ours(&self.directory, tag)?;
                set_role(&self.hidden, &[CLEARED, tag].concat())?;
            }
            marks::restore_users(&self.directory, tag)?;
            strays::merge(&self.hidden, &self.directory)?;
        }
        fs::remove_dir(&self.hidden)
            .with_context(|| format!("cannot remove {}", quoted(&self.hidden)))
    }

    /// Moves the strays into the store, whose lock the caller holds, before a mount hides them.
    pub fn take_in_strays(&self, read_only: bool) -> Result<Vec<String>> {
        let (at, programs) = (quoted(&self.directory), sys::programs_using(&self.directory));
        let (inside, standing): (Vec<_>, _) =
            programs.into_iter().partition(|it| it.uses != self.directory);
        let take_in = || {
            if read_only {
                bail!("a read-only mount cannot take them in; mount it for writing once");
            }
            if !inside.is_empty() {
                bail!("{}; stop them, and mount again", name_programs(&inside));
            }
            LookAlikes::find(&self.directory)?.mark_plain()?;
            strays::merge(&self.directory, &self.hidden)
        };
        let clashes = has_entries(&self.directory).then(take_in).transpose();
        let clashes = clashes.with_context(|| {
            format!("{at} has files that were written while it was not mounted")
        })?;
        if !standing.is_empty() {
            output::complain(format_args!(
                "warning: {}; what is written from there shows only at the next mount",
                name_programs(&standing)
            ));
        }
        Ok(clashes.unwrap_or_default())
    }
}
