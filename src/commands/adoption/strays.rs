//! What programs have put into an adopted directory while it was not mounted.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, RenameFlags};
use rustix::io::Errno;

use crate::commands::common::output::{self, count, quoted};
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
