//! Rewriting many files, with a progress bar and a tally.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::links::Links;
use super::place::{Found, Place, for_each, total_len};
use super::{interrupt, output};
use crate::file::Observer;
use crate::format::PAGE;
use crate::offline::{Meta, Name};
use crate::store::{InheritedPolicy, Operation, Outcome};

/// The operation, if any, for a file that inherits this policy from name prefixes and directory rules.
pub(crate) type Choice<'a> = &'a (dyn Fn(InheritedPolicy) -> Option<Operation> + Sync);

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub files: usize,
    pub changed: usize,
    pub failed: usize,
    /// The files that an interrupt has left undone.
    pub left: usize,
    /// The sum of `st_size` over the files that did not fail.
    pub listed: u64,
    pub before: u64,
    pub after: u64,
    /// The bytes by which `before` is too high, because files that were packed first are counted twice.
    pub counted_twice: u64,
    /// In a dry run: like `before` and `after` for the files that would change, each in whole disk blocks.
    pub blocks_before: u64,
    pub blocks_after: u64,
    /// The disk space of all paths that the command was given, including directories and packs.
    pub disk_before: u64,
    pub disk_after: u64,
}

/// Rewrites `files`. A file that fails is reported on standard error, and the work goes on.
pub(crate) fn rewrite_files(
    place: &Place,
    files: Vec<Found>,
    links: &Links,
    writes: bool,
    choice: Choice,
    tally: &mut Tally,
) {
    let (bar, finder) = (output::progress(Some(total_len(&files))), place.policy_finder());
    let run = |name: &Name, meta: &Meta| {
        interrupt::check()?;
        // The bar counts `st_size`, which without a mount is the stored length, so progress is scaled.
        let (len, shown, own_bar) = (meta.len, Arc::new(AtomicU64::new(0)), bar.clone());
        let size = place.logical_size(name, meta).max(1);
        let progress: Observer = Arc::new(move |done| {
            let share = (u128::from(done.min(size)) * u128::from(len) / u128::from(size)) as u64;
            own_bar.inc(share.saturating_sub(shown.fetch_max(share, Relaxed)));
            Ok(interrupt::check()?)
        });
        let operation = choice(finder.for_file(&place.locate(name)));
        let operation = operation.unwrap_or(Operation::Inspect { map: false });
        let outcome = place.run(name, meta, &operation, links.sharing(meta), progress.clone());
        _ = progress(size);
        outcome.map(|outcome| (len, outcome))
    };
    let outcomes = for_each(files, place.pace(writes), run);
    drop(bar);
    for (name, outcome) in outcomes {
        tally.listed = tally.listed.saturating_add(outcome.as_ref().map_or(0, |(len, _)| *len));
        let (before, after, changed) = match outcome.map(|(_, outcome)| outcome) {
            Ok(Outcome::Rewritten { before, after, changed }) => (before, after, changed),
            Ok(Outcome::Inspected(report)) => (report.stored_size, report.stored_size, false),
            Ok(_) => continue,
            Err(error) if place.has_lost(&name, &error) => continue,
            Err(_) if interrupt::has_come() => {
                tally.left += 1;
                continue;
            }
            Err(error) => {
                output::complain_about(&place.show(&name), &error);
                tally.failed += 1;
                (0, 0, false)
            }
        };
        (tally.files, tally.changed) = (tally.files + 1, tally.changed + usize::from(changed));
        if changed && !writes {
            // A sparse file takes less than its length.
            let has =
                place.tree.stat(&name).ok().filter(|_| !place.is_image()).map(|meta| meta.on_disk);
            tally.blocks_before += has.unwrap_or(before.next_multiple_of(PAGE as u64));
            tally.blocks_after =
                tally.blocks_after.saturating_add(after.next_multiple_of(PAGE as u64));
        }
        (tally.before, tally.after) = (tally.before + before, tally.after.saturating_add(after));
    }
}
