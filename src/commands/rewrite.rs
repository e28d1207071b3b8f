//! `pleatfs compact` and `pleatfs convert`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::json;

use super::Status;
use super::links::Links;
use super::options::LayoutArgs;
use super::output::{self, count, size};
use super::place::{Place, for_each, total_len};
use crate::error::{Error, Result};
use crate::file::Observer;
use crate::offline::{Meta, Name};
use crate::store::{Access, Operation, Outcome, Target, nearest_prefix};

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
    layout: LayoutArgs,
    /// Undo de-duplication
    #[arg(long, conflicts_with = "dedup")]
    no_dedup: bool,
    /// Turn the files back into ordinary ones
    #[arg(long, conflicts_with_all = ["algorithm", "codec", "block_size", "dedup", "no_dedup"])]
    plain: bool,
    /// Change nothing, and estimate the result from samples
    #[arg(long)]
    dry_run: bool,
}

#[derive(Default)]
struct Tally {
    files: usize,
    changed: usize,
    failed: usize,
    before: u64,
    after: u64,
}

pub(crate) fn compact(args: &CompactArgs) -> anyhow::Result<Status> {
    rewrite(args, "compacted", false, &|_| Operation::Compact)
}

pub(crate) fn convert(args: &ConvertArgs) -> anyhow::Result<Status> {
    let LayoutArgs { algorithm, codec, block_size, dedup } = args.layout;
    let operation = |path: &Path| {
        let prefix = nearest_prefix(&std::path::absolute(path).unwrap_or_default());
        let target = Target {
            plain: args.plain,
            algorithm: algorithm.map(|algorithm| algorithm.to_string()),
            codec: codec.map(|codec| codec.to_string()),
            block_size,
            dedup: (dedup || args.no_dedup).then_some(dedup),
            prefix: prefix.map(|prefix| prefix.to_string()),
        };
        Operation::Convert { target, dry_run: args.dry_run }
    };
    rewrite(
        &args.common,
        if args.dry_run { "would be converted" } else { "converted" },
        args.dry_run,
        &operation,
    )
}

fn rewrite(
    args: &CompactArgs,
    verb: &str,
    dry_run: bool,
    operation: &(dyn Fn(&Path) -> Operation + Sync),
) -> anyhow::Result<Status> {
    let (mut tally, mut seen) = (Tally::default(), HashSet::new());
    let links = Links::within(&args.paths);
    for path in &args.paths {
        let access = if dry_run { Access::Read } else { Access::Write };
        let done = Place::any(path, access).and_then(|place| {
            if !dry_run {
                place.check_image_unshared(&links)?;
            }
            rewrite_place(&place, &links, &mut seen, &mut tally, operation)?;
            if dry_run { Ok(()) } else { place.tree.commit() }
        });
        if let Err(error) = done {
            output::complain_about(path, &error);
            tally.failed += 1;
        }
    }
    let Tally { files, changed, failed, before, after } = tally;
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
    Ok(Status::failed_if(failed > 0))
}

fn rewrite_place(
    place: &Place,
    links: &Links,
    seen: &mut HashSet<(u64, u64)>,
    tally: &mut Tally,
    operation: &(dyn Fn(&Path) -> Operation + Sync),
) -> Result<()> {
    if place.is_image()
        && matches!(
            operation(Path::new("")),
            Operation::Convert { target: Target { plain: true, .. }, .. }
        )
    {
        return Err(Error::Invalid(
            "an image holds backing files only; take them out with `pleatfs get`".into(),
        ));
    }
    let files = place.files(seen);
    let bar = output::progress(Some(total_len(&files)));
    let run = |name: &Name, meta: &Meta| {
        // The bar counts the lengths that a listing gives, which offline are stored ones.
        let (len, shown, own_bar) = (meta.len, Arc::new(AtomicU64::new(0)), bar.clone());
        let size = place.logical_size(name, meta).max(1);
        let progress: Observer = Arc::new(move |done| {
            let share = (u128::from(done.min(size)) * u128::from(len) / u128::from(size)) as u64;
            own_bar.inc(share.saturating_sub(shown.fetch_max(share, Relaxed)));
            Ok(())
        });
        let outcome = place.run(
            name,
            meta,
            &operation(&place.show(name)),
            links.sharing(meta),
            progress.clone(),
        );
        progress(size).and(outcome)
    };
    let outcomes = for_each(files, place.pace(operation(Path::new("")).writes()), run);
    drop(bar);
    for (name, outcome) in outcomes {
        tally.files += 1;
        match outcome {
            Ok(Outcome::Rewritten { before, after, changed }) => {
                (tally.before, tally.after) =
                    (tally.before + before, tally.after.saturating_add(after));
                tally.changed += usize::from(changed);
            }
            Ok(Outcome::Inspected(_)) => {}
            Err(error) => {
                output::complain_about(&place.show(&name), &error);
                tally.failed += 1;
            }
        }
    }
    Ok(())
}
