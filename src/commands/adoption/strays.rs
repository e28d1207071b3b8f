//! What programs have put into an adopted directory while it was not mounted.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, RenameFlags};
use rustix::io::Errno;

use super::marks::LookAlikes;
use super::{Pair, has_entries, name_programs};
use crate::commands::output::{self, count, quoted};
use crate::offline::names_beside;
use crate::sys::{self, Dir};

/// Ends the name that a stray gets if its own is taken.
const SUFFIX: &str = ".pleatfs-stray";

#[derive(Default)]
struct Merger {
    moved: usize,
    clashes: Vec<String>,
}

impl Merger {
    fn merge(&mut self, from: &Dir, to: &Dir, path: &Path) -> Result<()> {
        for name in from.names()? {
            let path = path.join(&name);
            self.take(from, to, &name, &path).with_context(|| quoted(&path))?;
        }
        Ok(to.sync()?)
    }

    fn take(&mut self, from: &Dir, to: &Dir, name: &OsStr, path: &Path) -> Result<()> {
        let move_as = |new: &OsStr| {
            let rename = || rustix::fs::renameat_with(from, name, to, new, RenameFlags::NOREPLACE);
            sys::as_owner_of_attributes(to, rename)
        };
        match (move_as(name), from.child(name), to.child(name)) {
            (Err(Errno::EXIST), Ok(inner), Ok(known)) => {
                self.merge(&inner, &known, path)?;
                return Ok(rustix::fs::unlinkat(from, name, AtFlags::REMOVEDIR)?);
            }
            (Err(Errno::EXIST), ..) => {
                let mut tries = names_beside(name, SUFFIX).map(|new| move_as(&new).map(|()| new));
                let new = tries.find(|tried| *tried != Err(Errno::EXIST)).ok_or(Errno::EXIST)??;
                self.clashes.push(format!(
                    "{} was also written while it was not mounted; that one is now {}",
                    quoted(path),
                    quoted(&path.with_file_name(new))
                ));
            }
            (moved, ..) => moved?,
        }
        self.moved += 1;
        Ok(())
    }
}

/// Moves all that is in `from` into `to`, and says so. Returns a line for each name that was taken.
pub(super) fn merge(from: &Path, to: &Path) -> Result<Vec<String>> {
    let mut merger = Merger::default();
    let merged = merger.merge(&Dir::open(from)?, &Dir::open(to)?, Path::new(""));
    if merger.moved > 0 {
        output::complain(format_args!(
            "took in {} written while nothing was mounted",
            count(merger.moved, "name")
        ));
    }
    merger.clashes.iter().for_each(output::complain);
    merged.map(|()| merger.clashes)
}

impl Pair {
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
            merge(&self.directory, &self.hidden)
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
