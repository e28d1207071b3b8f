//! The programs and mounts that use a directory.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::console::quoted;
use crate::sys::{self, BindMount, Namespace, Program};

/// How often to look: a program that uses the directory only briefly is gone by the last look.
const LOOKS: u32 = 4;
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) fn name_programs(programs: &[Program]) -> String {
    let name = |it: &Program| format!("{} (process {}) uses {}", it.name, it.pid, quoted(&it.uses));
    programs.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// Fails if a program has an open file or its working directory in `directory`.
pub(crate) fn check_unused(directory: &Path) -> Result<()> {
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
pub(crate) fn check_not_bound(directory: &Path) -> Result<()> {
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
