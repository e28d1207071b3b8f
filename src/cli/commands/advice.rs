//! What an estimate ends with: the best directories, and the command to run.

use std::cmp::Reverse;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::cli::output::{print, print_named, saving};
use crate::console::{shell_word, size};
use crate::fs::{Criteria, Reason, Report, Saving};
use crate::paths::{below, real};
use crate::subject::{candidates, estimate, holder_of_links, is_worth_it};
use crate::sys;

#[derive(Default)]
pub(super) struct Advice {
    /// The best first, each with what it frees if it is compressed by itself.
    pub best: Vec<(PathBuf, Saving)>,
    /// The directory that has both ends of the hard links which lead out of the tree.
    pub holder: Option<PathBuf>,
    pub command: Option<String>,
}

fn holder(path: &Path, forecast: &Report) -> Option<PathBuf> {
    let is_hindered = forecast.left_plain.contains_key(&Reason::LinkedOutside);
    is_hindered.then(|| holder_of_links(&real(path), forecast))?
}

fn command(verb: &str, directory: &Path, criteria: &Criteria) -> String {
    let exclude = |glob: &String| format!("--exclude={} ", shell_word(glob.as_ref()));
    let excluded = String::from_iter(criteria.exclude.iter().map(exclude));
    let packs = if criteria.packs { "" } else { "--no-pack " };
    let is_option = directory.as_os_str().as_encoded_bytes().starts_with(b"-");
    let end = if is_option { "-- " } else { "" };
    format!("{verb} {packs}{excluded}{end}{}", shell_word(directory))
}

fn compress(directory: &Path, criteria: &Criteria) -> String {
    let is_in_use = |path: &Path| real(path).starts_with(real(directory));
    let owner = directory.metadata().map_or(0, |it| it.uid());
    let is_always_in_use = std::env::home_dir().is_some_and(|home| is_in_use(&home))
        || ["/home", "/var/log"].iter().any(|path| is_in_use(path.as_ref()));
    let needs_root = is_always_in_use || !sys::has_rights_of(owner);
    let sudo = if needs_root && !sys::is_root() { "sudo " } else { "" };
    let when = if is_always_in_use { " --at-boot" } else { "" };
    command(&format!("{sudo}pleatfs compress{when}"), directory, criteria)
}

impl Advice {
    pub fn of(top: &Path, forecast: &Report, criteria: &Criteria) -> Self {
        let (mut best, mut is_linked) = (Vec::new(), false);
        for (path, mut space) in candidates(&real(top), forecast) {
            let path = below(top, path.as_os_str());
            // By itself it shares nothing with the rest, and its hard links may lead there.
            if path != top {
                let Ok((alone, false)) = estimate(&path, criteria.clone()) else { continue };
                let is_cut = alone.left_plain.contains_key(&Reason::LinkedOutside);
                is_linked |= is_cut && alone.space.freed() < space.freed() / 2;
                space = alone.space;
            }
            best.extend((is_worth_it(space) && path.is_dir()).then_some((path, space)));
        }
        best.sort_by_key(|(_, space)| Reverse(space.freed()));
        if is_linked && forecast.mounts.is_empty() && is_worth_it(forecast.space) {
            best = vec![(top.into(), forecast.space)];
        }
        let holder = holder(top, forecast);
        let command = match (best.first(), &holder) {
            (Some((first, _)), _) => Some(compress(first, criteria)),
            (_, holder) => holder.as_ref().map(|it| command("pleatfs estimate", it, criteria)),
        };
        Self { best, holder, command }
    }

    pub fn print(&self, top: &Path) -> io::Result<()> {
        if let Some(holder) = &self.holder {
            print_named("Both ends of those links are in ", holder, "")?;
        }
        if self.best.iter().any(|(path, _)| path != top) {
            print("\nThe best directories, each by itself:")?;
            for (path, space) in &self.best {
                print_named(format_args!("{}  ", columns(*space)), path, "")?;
            }
        }
        match &self.command {
            Some(command) => print(format_args!("\nNext, run:\n  {command}")),
            None => Ok(()),
        }
    }
}

pub(super) fn columns(space: Saving) -> String {
    let (freed, before) = (size(space.freed()), size(space.before));
    format!("  {freed:>8} {before:>8} {:>7}", saving(space.before, space.after))
}
