//! A store beside its directory, which is only ever on its way inside or out.
//!
//! Releases 0.2 and 0.3 left an adopted directory so. It is also the way past an entry that only root could
//! move: an empty *placeholder* called `.NAME.pleatfs` is made beside `NAME`, and the two are exchanged.
//!
//! An xattr on the placeholder tells which of the two names it has.

use std::ffi::OsString;
use std::fs;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{Access, AtFlags, CWD, RenameFlags};
use rustix::io::Errno;

use super::Nested;
use super::home::HOME;
use super::in_use::check_can_unmount;
use super::placeholder::{is_placeholder, make_placeholder, mark_as_placeholder};
use super::strays::{self, Clearing};
use super::xattrs::{self, LookAlikes};
use crate::client::{check_not_bound, check_unused, mount_in_child, report_of, unmount_at};
use crate::console;
use crate::console::quoted;
use crate::store::{StoreLock, live_mount_at};
use crate::sys::{self, Dir, MountEntry};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The placeholder has the hidden name: before the exchange, or after it has been reversed.
    Beside,
    /// The store has the hidden name.
    Adopted,
}

pub(crate) struct Sibling {
    pub(super) directory: PathBuf,
    pub(super) hidden: PathBuf,
}

pub(super) fn has_entries(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some())
}

impl Sibling {
    /// `directory` has no symlinks in it. `None` for `/`, which has no sibling.
    pub(super) fn of(directory: &Path) -> Option<Self> {
        let mut name = OsString::from(".");
        name.extend([directory.file_name()?, ".pleatfs".as_ref()]);
        Some(Self { hidden: directory.with_file_name(name), directory: directory.into() })
    }

    fn parent(&self) -> &Path {
        self.directory.parent().unwrap_or(&self.directory)
    }

    /// Whether `mount` shows the store under its old name, as an old line in /etc/fstab has it.
    pub(super) fn is_source_of(&self, mount: &MountEntry) -> bool {
        mount.source.file_name() == self.hidden.file_name() && self.hidden.is_dir()
    }

    /// From [`Stage::Adopted`], moves the store into the directory. It is left unmounted.
    pub(super) fn move_inside(&self) -> Result<Nested> {
        let Self { directory, hidden } = self;
        if live_mount_at(directory).is_none() {
            return self.nest(Vec::new());
        }
        check_can_unmount(directory).and_then(|()| check_not_bound(directory))?;
        check_unused(directory).and_then(|()| check_not_bound(hidden))?;
        // Only its line in /etc/fstab may have had the options. An earlier release's daemon cannot be asked.
        let options = report_of(&File::open(directory)?).map(|it| it.options).unwrap_or_default();
        unmount_at(directory)?;
        self.nest(options.clone())
            .inspect_err(|_| _ = mount_in_child(Some(hidden), directory, &options))
    }

    fn nest(&self, known: Vec<String>) -> Result<Nested> {
        let lock = StoreLock::acquire(&self.hidden, crate::store::Access::Write)?;
        if self.stage()? != Some(Stage::Adopted) || !lock.is_on(Dir::open(&self.hidden)?)? {
            bail!("another pleatfs process has just moved its store");
        }
        check_not_bound(&self.hidden)?;
        self.ensure_placeholder()?;
        self.move_strays(&self.directory, &self.hidden)?;
        let nested = Nested::at(&self.directory)?;
        nested.take_sibling(&self.hidden, known).map(|()| nested)
    }

    /// `None` if there is nothing of ours under the hidden name.
    pub(super) fn stage(&self) -> Result<Option<Stage>> {
        let (has_role, hidden) = (is_placeholder(&self.directory), quoted(&self.hidden));
        let found = match self.hidden.symlink_metadata() {
            Err(_) if has_role => bail!("the store {hidden} is missing; put it back"),
            Err(_) => return Ok(None),
            Ok(found) => found,
        };
        // In a directory like /tmp, anybody could have made an entry with the hidden name.
        let is_strangers = self.directory.metadata().is_ok_and(|own| own.uid() != found.uid())
            && found.uid() != rustix::process::geteuid().as_raw();
        Ok(match (found.is_dir(), has_role) {
            (false, true) => bail!("{hidden} is in the way"),
            (true, true) => Some(Stage::Adopted),
            _ if is_strangers || !found.is_dir() => None,
            _ if is_placeholder(&self.hidden) || !has_entries(&self.hidden) => Some(Stage::Beside),
            // Restored from a backup: either both directories without their xattrs, or only the store.
            _ => Some(Stage::Adopted),
        })
    }

    /// Fails unless a directory can be made under the hidden name, and be exchanged.
    pub(super) fn check_possible(&self) -> Result<()> {
        if sys::is_disk_mount_point(&self.directory) {
            bail!("it is a mount point, so no store can lie beside it");
        }
        if self.hidden.symlink_metadata().is_ok() {
            bail!("{} is in the way", quoted(&self.hidden));
        }
        rustix::fs::accessat(CWD, self.parent(), Access::WRITE_OK, AtFlags::EACCESS)
            .with_context(|| format!("cannot make {}", quoted(&self.hidden)))
    }

    pub(super) fn exchange(&self) -> Result<()> {
        let (one, other) = (&self.directory, &self.hidden);
        match rustix::fs::renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE) {
            Err(Errno::INVAL | Errno::XDEV) => {
                bail!("its filesystem cannot exchange it with another directory")
            }
            other => Ok(other.and_then(|()| Dir::open(self.parent())?.sync())?),
        }
    }

    /// Takes an ordinary directory, whose lock the caller holds, to [`Stage::Adopted`], or else
    /// leaves it as it was.
    pub(super) fn hide(&self, look_alikes: &LookAlikes) -> Result<()> {
        make_placeholder(&self.hidden, &self.directory)?;
        // Check again afterwards, since a program may have started to use the directory meanwhile.
        let hidden = look_alikes
            .mark_plain()
            .and_then(|()| self.exchange())
            .and_then(|()| check_unused(&self.hidden));
        hidden.inspect_err(|_| {
            let back = if is_placeholder(&self.directory) { self.exchange() } else { Ok(()) };
            if let Err(error) = back.and_then(|()| self.remove_placeholder()) {
                console::complain(format_args!("{error:#}"));
            }
        })
    }

    /// Makes or marks the placeholder of a store that was restored from a backup.
    fn ensure_placeholder(&self) -> Result<()> {
        if !self.directory.exists() {
            make_placeholder(&self.directory, &self.hidden)
        } else if !is_placeholder(&self.directory) {
            mark_as_placeholder(&Dir::open(&self.directory)?)
        } else {
            Ok(())
        }
    }

    fn move_strays(&self, from: &Path, to: &Path) -> Result<Vec<String>> {
        let placeholder = Dir::open(from)?;
        // An interrupted move between sibling and nested placement leaves an empty `HOME` behind.
        _ = rustix::fs::unlinkat(&placeholder, HOME, AtFlags::REMOVEDIR);
        strays::take_in(
            from,
            &placeholder,
            &placeholder.names()?,
            &Dir::open(to)?,
            Clearing::Completely,
        )
    }

    /// From [`Stage::Beside`], makes the directory an ordinary one.
    pub(super) fn remove_placeholder(&self) -> Result<()> {
        if is_placeholder(&self.hidden) {
            self.move_strays(&self.hidden, &self.directory)?;
            xattrs::clear(&self.directory, &Dir::open(&self.hidden)?)?;
        }
        fs::remove_dir(&self.hidden)
            .with_context(|| format!("cannot remove {}", quoted(&self.hidden)))
    }
}
