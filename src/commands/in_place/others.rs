//! Other users' files in a directory, and the programs and mounts that use it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::commands::common::output::quoted;
use crate::commands::common::place::Found;
use crate::offline::{Meta, Name, Tree};
use crate::sys::{self, BindMount, Namespace, Program};

/// How often to look: a program that uses the directory only briefly is gone by the last look.
const LOOKS: u32 = 4;
const PAUSE: Duration = Duration::from_millis(100);

/// Whether only another user, or root, could convert this file.
pub(super) fn is_foreign(meta: &Meta) -> bool {
    !sys::has_rights_of(meta.uid)
}

/// Whether `name` belongs to another user or, if it cannot be `stat`ed, its parent does.
pub(super) fn is_or_is_in_foreign(tree: &dyn Tree, name: &Name) -> bool {
    let entry = tree.stat(name).or_else(|_| tree.stat(&name.split().unwrap_or_default().0));
    entry.is_ok_and(|meta| is_foreign(&meta))
}

/// Drops other users' files and unreadable directories from `files`. Returns how many.
pub(super) fn drop_foreign(files: &mut Vec<Found>, tree: &dyn Tree) -> usize {
    let count = files.len();
    files.retain(|found| {
        let meta = found.1.as_ref().cloned().or_else(|_| tree.stat(&found.0));
        !meta.is_ok_and(|meta| is_foreign(&meta))
    });
    count - files.len()
}

pub(super) fn name_programs(programs: &[Program]) -> String {
    let name = |it: &Program| format!("{} (process {}) uses {}", it.name, it.pid, quoted(&it.uses));
    programs.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// Fails if a program has an open file or its working directory in `directory`.
pub(super) fn check_unused(directory: &Path) -> Result<()> {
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

/// Fails if a bind mount shows `directory` or a part of it, as a container's volume does.
pub(super) fn check_not_bound(directory: &Path) -> Result<()> {
    let describe = |BindMount { target, namespace }: &BindMount| match namespace {
        Namespace::Own => quoted(target),
        Namespace::OfProcess(pid) => {
            format!("{} in the namespace of process {pid}", quoted(target))
        }
        Namespace::PinnedAt(pin) => format!("{} in the namespace {}", quoted(target), quoted(pin)),
    };
    let found: Vec<_> = sys::bind_mounts_into(directory).iter().map(describe).collect();
    if !found.is_empty() {
        bail!(
            "a bind mount leads into it, at {}; unmount that, or stop its container",
            found.join(", and at ")
        );
    }
    Ok(())
}

pub(super) fn check_no_mount_inside(directory: &Path) -> Result<()> {
    let is_inside = |target: &Path| target != directory && target.starts_with(directory);
    match sys::mounts().iter().find(|mount| is_inside(&mount.target)) {
        Some(mount) => bail!("{} is mounted inside it; unmount that first", quoted(&mount.target)),
        None => Ok(()),
    }
}
