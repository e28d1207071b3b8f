//! Which directories of a tree are the ones to compress.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ignore::WalkBuilder;

use crate::fs::{Report, Saving};

/// Compressing makes a directory a mount point, which is worth it only if it frees both a tenth of the space
/// and a megabyte: (divisor, bytes).
const LEAST_GAIN: (u64, u64) = (10, 1_000_000);
/// A candidate frees at least this part of what the whole tree does.
const LEAST_PART: u64 = 20;
const MOST_CANDIDATES: usize = 5;
/// Tools replace the directories inside these, which a mount point would not let them.
const UNITS: [&str; 6] = ["node_modules", "target", ".git", ".venv", "venv", "vendor"];
/// The search for hard links gives up after this many entries.
const MOST_SEARCHED: usize = 2_000_000;

pub(crate) fn is_worth_it(space: Saving) -> bool {
    space.freed() >= (space.before / LEAST_GAIN.0).max(LEAST_GAIN.1)
}

/// A directory by its path below the top, which is empty for the top itself.
pub(crate) type Candidate = (PathBuf, Saving);

/// The directory `own`, unless some of the candidates `within` it free nearly as much with far less.
fn choose(own: Candidate, within: Vec<Candidate>, forecast: &Report) -> Vec<Candidate> {
    let is_unit = |path: &Path| UNITS.iter().any(|unit| path.ends_with(unit));
    let mut sum = Saving::default();
    within.iter().for_each(|(_, space)| sum += *space);
    let is_focused = within.len() == 1
        || sum.before <= own.1.before / 2
        || within.iter().all(|(path, _)| is_unit(path));
    let is_better = !is_unit(&own.0) && is_focused && sum.freed() >= own.1.freed() / 5 * 4;
    let has_mount = forecast.mounts.iter().any(|mount| Path::new(mount).starts_with(&own.0));
    if is_better || has_mount || !is_worth_it(own.1) { within } else { vec![own] }
}

/// The best directories at or below `top`, the best first. None lies in another.
pub(crate) fn candidates(top: &Path, forecast: &Report) -> Vec<Candidate> {
    let (below, least) = (&forecast.below, forecast.space.freed() / LEAST_PART);
    let path_of = |at: usize| {
        let above = Vec::from_iter(std::iter::successors(Some(at), |&at| below[at].parent));
        PathBuf::from_iter(above.iter().rev().map(|&at| &below[at].name))
    };
    let mut chosen = HashMap::<_, Vec<Candidate>>::new();
    for (at, dir) in below.iter().enumerate().rev() {
        let mut within = chosen.remove(&Some(at)).unwrap_or_default();
        if dir.space.freed() >= least.max(LEAST_GAIN.1) {
            within = choose((path_of(at), dir.space), within, forecast);
        }
        if !within.is_empty() {
            chosen.entry(dir.parent).or_default().extend(within);
        }
    }
    let mut within = chosen.remove(&None).unwrap_or_default();
    within.retain(|_| !UNITS.iter().any(|unit| top.ends_with(unit)));
    let mut best = choose((PathBuf::new(), forecast.space), within, forecast);
    best.sort_by_key(|(_, space)| Reverse(space.freed()));
    best.truncate(MOST_CANDIDATES);
    best
}

/// The lowest directory above `top` that has all names of most of the files in [`Report::linked_outside`].
pub(crate) fn holder_of_links(top: &Path, forecast: &Report) -> Option<PathBuf> {
    let mut lacking = HashMap::<_, _>::from_iter(forecast.linked_outside.iter().copied());
    let (enough, device) = (lacking.len() / 10, top.metadata().ok()?.dev());
    let (mut holder, mut budget) = (None, MOST_SEARCHED);
    for (done, above) in top.ancestors().zip(top.ancestors().skip(1)) {
        if lacking.len() <= enough || !above.metadata().is_ok_and(|it| it.dev() == device) {
            break;
        }
        let (done, mut walk) = (done.to_owned(), WalkBuilder::new(above));
        walk.standard_filters(false).same_file_system(true);
        for entry in walk.filter_entry(move |it| it.path() != done).build().take(budget).flatten() {
            budget -= 1;
            if let Some(inode) =
                entry.ino().filter(|_| entry.file_type().is_some_and(|it| it.is_file()))
                && let Some(names) = lacking.get_mut(&inode)
            {
                *names -= 1;
                if *names == 0 {
                    lacking.remove(&inode);
                    holder = Some(above);
                }
            }
            if lacking.is_empty() {
                break;
            }
        }
    }
    holder.map(Into::into)
}
