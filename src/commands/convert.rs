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
use super::common::packing::{pack, try_to_reclaim};
use super::common::place::{Found, Place};
use super::in_place::{Store, locate};
use crate::error::{Error, Result};
use crate::format::{Marker, Verdict, identify};
use crate::store::{Access, Cold, InheritedPolicy, Operation, Packed, Packing, Target};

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
    /// Pack the small files of each directory, with zstd:9 or --codec; other files are converted as usual
    #[arg(long, conflicts_with_all = ["algorithm", "plain", "dry_run"])]
    pack: bool,
    /// Convert only files that were last modified at least this long ago, like 30s, 12h or 7d
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    older_than: Option<Duration>,
    /// Make the files plain again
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
        packing: Packing { is_thorough: true, is_recursive: true, ..Packing::default() },
    };
    run.over(args, &|_| Some(Operation::Compact))
}

impl ConvertArgs {
    fn target(&self, inherited: InheritedPolicy) -> Option<Target> {
        let mut given = self.settings.rule();
        if !self.cold {
            let target =
                Target::following(InheritedPolicy { rule: given.or(inherited.rule), ..inherited });
            return Some(Target { plain: self.plain, ..target });
        }
        let cold = Cold { codec: given.codec.take().map(|codec| codec.to_string()) };
        inherited.allow_cooling().then(|| Target::cooled(given.or(inherited.rule), cold))
    }
}

pub(crate) fn convert(args: &ConvertArgs) -> anyhow::Result<Exit> {
    let ConvertArgs { dry_run, plain: to_plain, older_than, .. } = *args;
    let verb = if dry_run { "would be converted" } else { "converted" };
    let choice =
        |inherited| args.target(inherited).map(|target| Operation::Convert { target, dry_run });
    let packing = Packing {
        adds: args.pack,
        older_than,
        codec: args.settings.rule().codec.filter(|_| args.pack).map(|codec| codec.to_string()),
        is_recursive: true,
        ..Packing::default()
    };
    Run { verb, dry_run, to_plain, compresses: !to_plain, older_than, packing }
        .over(&args.common, &choice)
}

struct Run {
    verb: &'static str,
    dry_run: bool,
    to_plain: bool,
    /// Whether the run turns plain files into backing files.
    compresses: bool,
    older_than: Option<Duration>,
    packing: Packing,
}

/// Whether `files` is not empty, and none of them is a backing file.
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
        // Keep this alive: the route to an unmounted compressed directory's store is valid only that long.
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
        tally.before = tally.before.saturating_sub(tally.counted_twice);
        let Tally { files, changed, failed, before, after, disk_before, disk_after, .. } = tally;
        if args.json {
            output::print_json(&json!({
                "files": files, "changed": changed, "failed": failed, "before": before, "after": after,
                "disk_before": disk_before, "disk_after": disk_after, "dry_run": dry_run,
            }))?;
        } else {
            let about = if dry_run { "about " } else { "" };
            let failures = if failed > 0 { format!("; {failed} failed") } else { String::new() };
            output::print(format_args!(
                "{changed} of {} {verb}: {disk_before} bytes ({}) on disk before, {about}{disk_after} bytes ({}) after{failures}",
                count(files, "file"),
                size(disk_before),
                size(disk_after)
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
        let (disk_before, stored_before) =
            (place.disk_usage(), (tally.blocks_before, tally.blocks_after));
        if self.packing.adds {
            self.pack(place, tally)?;
        }
        rewrite_files(place, files, links, !self.dry_run, choice, tally);
        let disk_after = if self.dry_run {
            let (from, to) =
                (tally.blocks_before - stored_before.0, tally.blocks_after - stored_before.1);
            (disk_before.bytes + to).saturating_sub(from)
        } else {
            let packing = Packing { adds: false, ..self.packing.clone() };
            if let Err(failure) = try_to_reclaim(place, &place.top, &packing) {
                output::complain(format_args!("{failure}"));
                tally.failed += 1;
            }
            place.disk_usage().since(disk_before)
        };
        (tally.disk_before, tally.disk_after) =
            (tally.disk_before + disk_before.bytes, tally.disk_after + disk_after);
        // `syncfs` on a mount does not reach its daemon, and would report the errors of other files.
        if self.dry_run || place.is_in_mount() { Ok(()) } else { place.tree.commit() }
    }

    /// Packs the small files. The conversion that follows counts each new member again, with its share of the
    /// pack as its size before. `counted_twice` corrects for that.
    fn pack(&self, place: &Place, tally: &mut Tally) -> Result<()> {
        if place.is_image() || !place.tree.stat(&place.top)?.kind.is_dir() {
            return Err(Error::Invalid(
                "--pack takes a directory, whose files then share storage".into(),
            ));
        }
        let inherited = place.policy_finder().in_directory(place.route());
        if !inherited.allow_cooling() {
            return Ok(());
        }
        let codec =
            self.packing.codec.clone().or(inherited.rule.codec.map(|codec| codec.to_string()));
        let Packed { files, before, after, failure } =
            pack(place, &place.top, &Packing { codec, ..self.packing.clone() })?;
        (tally.changed, tally.before) = (tally.changed + files as usize, tally.before + before);
        tally.counted_twice += after;
        if let Some(failure) = failure {
            output::complain(format_args!(
                "cannot pack all of {}: {failure}",
                quoted(&place.show(&place.top))
            ));
            tally.failed += 1;
        }
        Ok(())
    }
}
