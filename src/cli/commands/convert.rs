//! `pleatfs compact` and `pleatfs convert`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use super::left_out::complain_of_failures;
use super::set::SettingArgs;
use crate::cli::{Exit, output};
use crate::console;
use crate::console::{count, quoted, size};
use crate::fs::{Action, Conversions, Reason, Report, Saving};
use crate::paths::below;
use crate::store::Access;
use crate::subject::{Subject, links_within};
use crate::units::parse_age;

#[derive(clap::Args)]
struct Common {
    /// Files, directories or images, in a live mount or an unmounted store
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct CompactArgs {
    #[command(flatten)]
    common: Common,
    /// Also free the bytes of packed files that are missing from the store, even if they are in lost+found
    #[arg(long)]
    prune: bool,
}

#[derive(clap::Args)]
pub(crate) struct ConvertArgs {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    settings: SettingArgs,
    /// Store the data in chunks of 1 MiB with zstd:9, or with --codec; files with a prefix stay as they are
    #[arg(long, conflicts_with_all = ["algorithm", "block_size", "plain"])]
    cold: bool,
    /// Pack small files, and large ones that are a day old or with --cold, with zstd:9 or --codec; others are converted as usual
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
    run(&args.common, &Action::Compact { prunes: args.prune }, "compacted")
}

pub(crate) fn convert(args: &ConvertArgs) -> anyhow::Result<Exit> {
    let ConvertArgs { plain, cold, pack, older_than, dry_run, .. } = *args;
    let asked = Conversions { rule: args.settings.rule(), plain, cold, pack, older_than, dry_run };
    let verb = if dry_run { "would be converted" } else { "converted" };
    run(&args.common, &Action::Convert(asked), verb)
}

/// Says what has gone wrong under `path`, and returns how many files that concerns.
fn complain(path: &Path, report: &Report) -> usize {
    let (at, refused) = (quoted(path), report.left_plain.get(&Reason::NoStore).copied());
    if let Some(files) = refused {
        console::complain(format_args!(
            "{at} is not a store, so no other program could read its {} after a conversion. `pleatfs compress DIR` compresses a directory and keeps it readable. If this is a store, mount it once",
            count(files, "plain file")
        ));
    }
    if let Some(failure) = &report.pack_failure {
        console::complain(format_args!("the packs of {at}: {failure}"));
    }
    for mount in &report.mounts {
        console::complain(format_args!(
            "{}: skipped: it is a mount; name it too",
            quoted(&below(path, mount))
        ));
    }
    complain_of_failures(path, report) + refused.unwrap_or(0)
}

fn run(args: &Common, action: &Action, verb: &str) -> anyhow::Result<Exit> {
    let (dry_run, mut space, [mut files, mut changed, mut failed, mut pools]) =
        (!action.writes(), Saving::default(), [0; 4]);
    let access = if dry_run { Access::Read } else { Access::Write };
    links_within(&args.paths, |links| {
        for path in &args.paths {
            match Subject::any(path, access).and_then(|subject| subject.run(action.clone(), links))
            {
                Ok(report) => {
                    failed += complain(path, &report);
                    (files, changed) =
                        (files + report.files + report.failures.len(), changed + report.changed);
                    pools += usize::from(report.pack_failure.is_some());
                    space += report.space;
                }
                Err(error) => {
                    console::complain_about(path, &error);
                    failed += 1;
                }
            }
        }
    });
    let Saving { before, after } = space;
    if args.json {
        output::print_json(&json!({
            "files": files, "changed": changed, "failed": failed + pools,
            "disk_before": before, "disk_after": after, "dry_run": dry_run,
        }))?;
    } else {
        let about = if dry_run { "about " } else { "" };
        let failures = if failed > 0 { format!("; {failed} failed") } else { String::new() };
        let packs = if pools > 0 { "; the work on the packs is not done" } else { "" };
        output::print(format_args!(
            "{changed} of {} {verb}: {before} bytes ({}) on disk before, {about}{after} bytes ({}) after{failures}{packs}",
            count(files, "file"),
            size(before),
            size(after)
        ))?;
    }
    Ok(Exit::failed_if(failed + pools > 0))
}
