//! Strays: what programs have put into a compressed directory while it was not mounted.
//!
//! Strays are never mixed with the store's files, even under a name that is free: a new database's
//! write-ahead log would be replayed into the real database.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, FileType, Mode};
use rustix::io::Errno;

use super::manifest::Manifest;
use super::xattrs::LookAlikes;
use crate::client::name_programs;
use crate::console;
use crate::console::{count, quoted};
use crate::file::{BackingFile, Cache};
use crate::store::Access;
use crate::sys::{self, Dir, Program};
use crate::transfer::stream::Stored;
use crate::transfer::{DirTree, Meta, Name, Tree, names_beside, stream, walk};

/// Strays are moved to the store's directory `STEM` + `SUFFIX`, with a number between if that name is taken.
const STEM: &str = "unmounted";
const SUFFIX: &str = ".pleatfs-stray";

/// Why the mount point is being emptied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clearing {
    /// What cannot be moved may stay hidden under the mount.
    ForMount,
    ForReadOnlyMount,
    /// The store's entries, or the store itself, are about to replace the mount point's content.
    Completely,
}

fn is_identical(strays: &DirTree, store: &DirTree, name: &Name, meta: &Meta) -> Result<bool> {
    let known = store.stat(name)?;
    Ok(known.kind == meta.kind
        && match meta.kind {
            FileType::RegularFile => {
                let stored = store.open(name, Access::Read)?.storage;
                let stray = strays.open(name, Access::Read)?.storage;
                stream::are_equal(&Stored(&*stray), &BackingFile::open(stored, &Cache::default())?)?
            }
            FileType::Symlink => strays.read_link(name)? == store.read_link(name)?,
            _ => known.rdev == meta.rdev,
        })
}

/// Removes the strays at and below `top` that are identical in the store. Returns how many, not
/// counting directories.
fn drop_identical(strays: &DirTree, store: &DirTree, top: &Name) -> usize {
    let drop_one = |(name, meta): &(Name, crate::error::Result<Meta>)| {
        let (meta, (parent, entry)) = (meta.as_ref().ok()?, name.split()?);
        let (parent, is_dir) = (strays.pin(&parent).ok()?, meta.kind.is_dir());
        let flags = if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        is_identical(strays, store, name, meta).ok().filter(|&is_identical| is_identical)?;
        sys::with_mode_lifted(&parent, || rustix::fs::unlinkat(&parent, entry, flags)).ok()?;
        (!is_dir).then_some(())
    };
    walk(strays, top.clone()).collect::<Vec<_>>().iter().rev().filter_map(drop_one).count()
}

/// Moves the `entries` into a new directory of the store, and returns its name.
fn set_aside(from: &Dir, entries: &Manifest, store: &Dir) -> Result<OsString> {
    // Mode 0700, since the strays may have been protected only by the directory that they were in.
    let make = |name: OsString| {
        let made = || rustix::fs::mkdirat(store, &name, Mode::RWXU);
        sys::with_mode_lifted(store, made).map(|()| name.clone())
    };
    let mut tries = names_beside(STEM.as_ref(), SUFFIX).map(make);
    let aside_name = tries.find(|tried| *tried != Err(Errno::EXIST)).ok_or(Errno::EXIST)??;
    let (aside, owner) = (store.child(&aside_name)?, sys::stat(store)?);
    _ = std::os::unix::fs::chown(sys::proc_path(&aside), Some(owner.st_uid), Some(owner.st_gid));
    entries
        .move_all(from, &aside)
        .inspect_err(|_| _ = rustix::fs::unlinkat(store, &aside_name, AtFlags::REMOVEDIR))?;
    aside.sync_disk()?;
    Ok(aside_name)
}

fn move_into(
    from: &Dir,
    names: &[OsString],
    store: &Dir,
    clearing: Clearing,
) -> Result<Vec<String>> {
    let (strays, stored) = (DirTree::of(from.try_clone()?), DirTree::of(store.try_clone()?));
    let name_of = |name: &OsString| Name::default().join(name);
    // A store that has just been restored may not be on the disk yet.
    store.sync_disk()?;
    let dropped = names.iter().map(|name| drop_identical(&strays, &stored, &name_of(name))).sum();
    if dropped > 0 {
        let files = count(dropped, "file");
        console::complain(format_args!(
            "dropped {files} under the mount point that the store has too"
        ));
    }
    let left = names.iter().filter(|name| from.stat(name).is_ok());
    let (mut left, mut notices) = (Manifest::of(from, left.cloned().collect())?, Vec::new());
    match left.drop_immovable(from) {
        Some(obstacle) if clearing == Clearing::Completely => bail!(obstacle),
        Some(obstacle) => notices.push(format!(
            "something that was written while it was not mounted stays hidden until root mounts it: {obstacle}"
        )),
        None => {}
    }
    if left.names().next().is_some() {
        LookAlikes::find(strays, left.names().map(name_of).collect())?.mark_plain()?;
        notices.push(format!(
            "{} written while it was not mounted went to {}; take from there what you need",
            count(left.names().count(), "name"),
            quoted(set_aside(from, &left, store)?.as_ref())
        ));
    }
    notices.iter().for_each(console::complain);
    Ok(notices)
}

/// Moves the strays `names` out of the mount point `from`, which is at `path`, before a mount hides them. The
/// caller holds the lock of `store`. Returns the notices that `status` shows about the strays that are kept.
pub(super) fn take_in(
    path: &Path,
    from: &Dir,
    names: &[OsString],
    store: &Dir,
    clearing: Clearing,
) -> Result<Vec<String>> {
    let (standing, mut inside): (Vec<_>, Vec<_>) =
        sys::programs_using(path).into_iter().partition(|it| it.uses == path);
    let standing: Vec<_> = standing.into_iter().filter(|it| !it.is_this_program()).collect();
    if !standing.is_empty() {
        console::complain(format_args!(
            "warning: {}; it will not see the mount until it enters the directory again",
            name_programs(&standing)
        ));
    }
    if names.is_empty() {
        return Ok(Vec::new());
    }
    inside.retain(|it: &Program| names.iter().any(|name| it.uses.starts_with(path.join(name))));
    let take_in = || {
        if clearing == Clearing::ForReadOnlyMount {
            bail!("a read-only mount cannot take them in; mount it for writing once");
        }
        if !inside.is_empty() {
            bail!("{}; stop them, and mount again", name_programs(&inside));
        }
        move_into(from, names, store, clearing)
    };
    take_in().with_context(|| {
        format!("{} has files that were written while it was not mounted", quoted(path))
    })
}
