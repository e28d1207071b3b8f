//! Other users' files in a directory, and the programs that use it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::commands::common::output::quoted;
use crate::commands::common::place::Found;
use crate::offline::{Meta, Tree};
use crate::sys::{self, Program};

/// A program that merely passes through is gone after this many pauses.
const LOOKS: u32 = 4;
const PAUSE: Duration = Duration::from_millis(100);

/// Whether only another user, or root, could convert what was found.
pub(super) fn is_foreign(meta: &Meta) -> bool {
    !sys::has_rights_of(meta.uid)
}

/// Drops the files and the closed directories of other users, unless they are ones to `keep`.
/// Returns how many.
pub(super) fn drop_foreign(
    files: &mut Vec<Found>,
    tree: &dyn Tree,
    keep: impl Fn(&Found) -> bool,
) -> usize {
    let count = files.len();
    files.retain(|found| {
        let meta = found.1.as_ref().cloned().or_else(|_| tree.stat(&found.0));
        !meta.is_ok_and(|meta| is_foreign(&meta)) || keep(found)
    });
    count - files.len()
}

pub(super) fn name_programs(programs: &[Program]) -> String {
    let name = |it: &Program| format!("{} (process {}) uses {}", it.name, it.pid, quoted(&it.uses));
    programs.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// Fails if a program has a file open in `directory`, or stands in it.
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
