//! `pleatfs compact` and `pleatfs convert`.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::Exit;
use super::common::bulk::{Choice, Tally, rewrite_files};
use super::common::links::Links;
use super::common::options::{SettingArgs, parse_age};
use super::common::output::{self, count, quoted, size};
use super::common::place::{Found, Place};
use super::in_place::{Store, locate};
use crate::error::{Error, Result};
use crate::format::{Marker, Verdict, identify};
use crate::store::{Access, Cold, Operation, Target, Wishes};

#[derive(clap::Args)]
pub(crate) struct CompactArgs {
    /// Files, directories or images, in a live mount or an unmounted store
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct ConvertArgs {
    #[command(flatten)]
    common: CompactArgs,
    #[command(flatten)]
    settings: SettingArgs,
    /// Store the data in chunks of 1 MiB with zstd:9, or with --codec; files with a prefix stay as they are
    #[arg(long, conflicts_with_all = ["algorithm", "block_size", "plain"])]
    cold: bool,
    /// Take only files that were last modified this long ago, like 30s, 12h or 7d
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    older_than: Option<Duration>,
    /// Turn the files back into ordinary ones
    #[arg(long, conflicts_with_all = ["algorithm", "codec", "block_size", "dedup", "no_dedup"])]
    plain: bool,
    /// Change nothing, and estimate the result from samples
    #[arg(long)]
    dry_run: bool,
}

pub(crate) fn compact(args: &CompactArgs) -> anyhow::Result<Exit> {
    let run = Run {
        verb: "compacted",
        dry_run: false,
        to_plain: false,
        compresses: false,
        older_than: None,
    };
    run.over(args, &|_| Some(Operation::Compact))
}

impl ConvertArgs {
    fn target(&self, wishes: Wishes) -> Option<Target> {
        let mut given = self.settings.rule();
        if !self.cold {
            let target = Target::following(Wishes { rule: given.or(wishes.rule), ..wishes });
            return Some(Target { plain: self.plain, ..target });
        }
        let cold = Cold { codec: given.codec.take().map(|codec| codec.to_string()) };
        wishes.allow_cooling().then(|| Target::cooled(given.or(wishes.rule), cold))
    }
}

pub(crate) fn convert(args: &ConvertArgs) -> anyhow::Result<Exit> {
    let ConvertArgs { dry_run, plain: to_plain, older_than, .. } = *args;
    let verb = if dry_run { "would be converted" } else { "converted" };
    let choice = |wishes| args.target(wishes).map(|target| Operation::Convert { target, dry_run });
    Run { verb, dry_run, to_plain, compresses: !to_plain, older_than }.over(&args.common, &choice)
}

struct Run {
    verb: &'static str,
    dry_run: bool,
    to_plain: bool,
    /// Whether it makes backing files of plain ones.
    compresses: bool,
    older_than: Option<Duration>,
}

/// Whether there are some, and none of them is a backing file.
fn are_ordinary(place: &Place, files: &[Found]) -> bool {
    let is_plain = |(name, meta): &Found| {
        let storage = place.tree.open(name, Access::Read).ok()?.storage;
        let len = meta.as_ref().ok()?.len;
        let verdict = Marker::read(&*storage).and_then(|marker| identify(&*storage, len, marker));
        Some(matches!(verdict, Ok(Verdict::Plain(_))))
    };
    !files.is_empty() && files.iter().filter_map(is_plain).all(|is_plain| is_plain)
}

impl Run {
    fn over(&self, args: &CompactArgs, choice: Choice) -> anyhow::Result<Exit> {
        let Self { verb, dry_run, .. } = *self;
        let (mut tally, mut seen) = (Tally::default(), HashSet::new());
        // The store of an unmounted compressed directory is reached for as long as this is kept.
        let located: Vec<_> =
            args.paths.iter().map(|it| locate(it, Access::Read).ok().flatten()).collect();
        let route = |(path, located): (&PathBuf, &Option<(Store, PathBuf)>)| {
            located.as_ref().map_or(path.clone(), |(store, below)| store.route_to(below))
        };
        let links = Links::within(&args.paths.iter().zip(&located).map(route).collect::<Vec<_>>());
        for path in &args.paths {
            let access = if dry_run { Access::Read } else { Access::Write };
            let done = Place::any(path, access)
                .and_then(|place| self.in_place(&place, &links, &mut seen, &mut tally, choice));
            if let Err(error) = done {
                output::complain_about(path, &error);
                tally.failed += 1;
            }
        }
        let Tally { files, changed, failed, before, after, .. } = tally;
        if args.json {
            output::print_json(
                &json!({"files": files, "changed": changed, "failed": failed, "before": before, "after": after, "dry_run": dry_run}),
            )?;
        } else {
            let about = if dry_run { "about " } else { "" };
            let failures = if failed > 0 { format!("; {failed} failed") } else { String::new() };
            output::print(format_args!(
                "{changed} of {} {verb}: {before} bytes ({}) before, {about}{after} bytes ({}) after{failures}",
                count(files, "file"),
                size(before),
                size(after)
            ))?;
        }
        Ok(Exit::failed_if(failed > 0))
    }

    fn in_place(
        &self,
        place: &Place,
        links: &Links,
        seen: &mut HashSet<(u64, u64)>,
        tally: &mut Tally,
        choice: Choice,
    ) -> Result<()> {
        if !self.dry_run {
            place.check_image_unshared(links)?;
        }
        if place.is_image() && self.to_plain {
            return Err(Error::Invalid(
                "an image holds backing files only; take them out with `pleatfs get`".into(),
            ));
        }
        let mut files = place.files(seen);
        if let Some(age) = self.older_than {
            let is_young =
                |modified: std::time::SystemTime| modified.elapsed().unwrap_or_default() < age;
            files.retain(|(_, meta)| !meta.as_ref().is_ok_and(|meta| is_young(meta.modified)));
        }
        if self.compresses
            && !self.dry_run
            && !place.is_known_store()
            && are_ordinary(place, &files)
        {
            output::complain(format_args!(
                "warning: {} is not a store yet. Other programs will see compressed bytes there, and the content only through `pleatfs mount`. `pleatfs convert --plain` undoes this; `pleatfs compress DIR` keeps a directory readable",
                quoted(&place.show(&place.top))
            ));
        }
        rewrite_files(place, files, links, !self.dry_run, choice, tally);
        // A sync of a mount does not reach its daemon, and would report the errors of other files.
        if self.dry_run || place.is_in_mount() { Ok(()) } else { place.tree.commit() }
    }
}
