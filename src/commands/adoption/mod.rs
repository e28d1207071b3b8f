//! A directory that is a mount of its own content.
//!
//! Adopting `NAME` makes an empty *placeholder* called `.NAME.pleatfs` beside it, and exchanges the
//! two in one step. The directory is then the store, and the placeholder its mount point. An
//! attribute on the placeholder tells which is which, so each command can go on from any moment.

mod adopt;
mod boot;
mod leave;
mod marks;
mod strays;

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

pub(crate) use self::adopt::{AdoptArgs, adopt};
pub(crate) use self::leave::{LeaveArgs, leave};
use super::mount::resolve;
use super::output::{quoted, shell_word};
use super::place::Found;
use crate::offline::{Meta, Tree};
use crate::store::live_mounts;
use crate::sys::{self, Dir, Program, xattr};

/// Marks the placeholder.
const ROLE_XATTR: &str = "user.pleatfs.placeholder";
/// Its value while the files may have attributes of ours.
const IN_USE: &[u8] = b"1";
/// Its value once all that look like ours are the user's.
const CLEARED: &[u8] = b"cleared";
/// A program that merely passes through is gone after this many pauses.
const LOOKS: u32 = 4;
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// There is nothing under the hidden name.
    Ordinary,
    /// The placeholder has the hidden name: before the exchange, or after the one back.
    Beside,
    /// The store has it.
    Adopted,
}

/// A directory's path, and the hidden one beside it.
pub(super) struct Pair {
    directory: PathBuf,
    hidden: PathBuf,
}

fn role_of(path: &Path) -> Option<Vec<u8>> {
    xattr::get(Dir::open(path).ok()?, ROLE_XATTR).ok()
}

fn set_role(path: &Path, role: &[u8]) -> Result<()> {
    let dir = Dir::open(path)?;
    match sys::as_owner_of_attributes(&dir, || xattr::set(&dir, ROLE_XATTR, role)) {
        Err(Errno::OPNOTSUPP) => bail!("its filesystem has no extended attributes, which it needs"),
        other => Ok(other.and_then(|()| dir.sync())?),
    }
}

fn has_entries(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some())
}

/// Whether only another user, or root, could convert what was found.
fn is_foreign(meta: &Meta) -> bool {
    ![0, meta.uid].contains(&rustix::process::geteuid().as_raw())
}

/// Drops the files and the closed directories of other users, unless they are ones to `keep`.
/// Returns how many.
fn drop_foreign(files: &mut Vec<Found>, tree: &dyn Tree, keep: impl Fn(&Found) -> bool) -> usize {
    let count = files.len();
    files.retain(|found| {
        let meta = found.1.as_ref().cloned().or_else(|_| tree.stat(&found.0));
        !meta.is_ok_and(|meta| is_foreign(&meta)) || keep(found)
    });
    count - files.len()
}

fn name_programs(programs: &[Program]) -> String {
    let name = |it: &Program| format!("{} (process {}) uses {}", it.name, it.pid, quoted(&it.uses));
    programs.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// Fails if a program has a file open in `directory`, or stands in it.
fn check_unused(directory: &Path) -> Result<()> {
    let mut programs = sys::programs_using(directory);
    for _ in 1..if programs.is_empty() { 0 } else { LOOKS } {
        std::thread::sleep(PAUSE);
        programs = sys::programs_using(directory);
    }
    if !programs.is_empty() {
        bail!("it is in use: {}; stop them, or have them leave it", name_programs(&programs));
    }
    Ok(())
}

/// The store of `directory`, if that is adopted and not mounted.
pub(super) fn store_of(directory: &Path) -> Option<PathBuf> {
    let pair = Pair::of(directory).ok()?;
    (pair.stage().ok()? == Stage::Adopted).then_some(pair.hidden)
}

impl Pair {
    fn of(path: &Path) -> Result<Self> {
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

    fn parent(&self) -> &Path {
        self.directory.parent().unwrap_or(&self.directory)
    }

    fn is_mounted(&self) -> bool {
        live_mounts().iter().any(|it| it.target == self.directory && it.source == self.hidden)
    }

    fn stage(&self) -> Result<Stage> {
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

    fn exchange(&self) -> Result<()> {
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
    fn clear_away(&self) -> Result<()> {
        let role = role_of(&self.hidden);
        if role.as_deref().is_some_and(|role| role != CLEARED) {
            marks::remove_ours(&self.directory)?;
            set_role(&self.hidden, CLEARED)?;
        }
        if role.is_some() {
            marks::restore_users(&self.directory)?;
            strays::merge(&self.hidden, &self.directory)?;
        }
        fs::remove_dir(&self.hidden)
            .with_context(|| format!("cannot remove {}", quoted(&self.hidden)))
    }
}
