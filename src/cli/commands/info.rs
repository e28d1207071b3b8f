//! `pleatfs info`.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Value, json};

use super::left_out::{complain_of_failures, print_left_out};
use super::set::rule_json;
use crate::cli::output::{print, saving};
use crate::cli::{Exit, output};
use crate::console;
use crate::console::{count, quoted, size};
use crate::fs::{Action, Inspection, Report, Totals};
use crate::store::{Access, FileReport, MAP_LEGEND};
use crate::subject::Subject;

const MAP_WIDTH: usize = 64;

#[derive(clap::Args)]
pub(crate) struct InfoArgs {
    /// Files, directories or images, in a live mount or an unmounted store
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print a JSON array with an object for each path
    #[arg(long)]
    json: bool,
    /// Draw where a file's chunks lie
    #[arg(long)]
    map: bool,
}

/// A job's report, and an image's bytes in use and its capacity.
type Found = (Report, Option<(u64, u64)>);

fn inspect(path: &Path, map: bool) -> anyhow::Result<Found> {
    let subject = Subject::any(path, Access::Read).with_context(|| quoted(path))?;
    let mut report = subject.run(Action::Inspect { map }, None).with_context(|| quoted(path))?;
    // Add what is no file. It takes the same space either way, except for the dead data in packs.
    let total = &mut report.inspected.total;
    total.disk_before = total.disk_before.saturating_add(report.inspected.others);
    total.disk_after = report.space.after;
    Ok((report, if subject.is_image() { subject.tree()?.tree.usage() } else { None }))
}

pub(crate) fn info(args: &InfoArgs) -> anyhow::Result<Exit> {
    let (mut failed, mut objects) = (false, Vec::new());
    for path in &args.paths {
        let found =
            inspect(path, args.map).map_err(|error| console::complain(format_args!("{error:#}")));
        failed |= found.as_ref().map_or(true, |(report, _)| complain_of_failures(path, report) > 0);
        let is_shown = |(report, _): &Found| {
            report.failures.first().is_none_or(|it| !it.0.is_empty()) || report.files > 0
        };
        let Some((report, usage)) = found.ok().filter(is_shown) else { continue };
        if args.json {
            objects.push(output::with_path(path, to_json(&report.inspected, usage)));
            continue;
        }
        output::print_named("", path, "")?;
        match &report.inspected.file {
            Some(file) => print_file(file),
            None => {
                print_summary(&report.inspected, usage).and_then(|()| print_left_out(path, &report))
            }
        }?;
    }
    if args.json {
        output::print_json(&objects.into())?;
    }
    Ok(Exit::failed_if(failed))
}

/// Each layout and codec, with its totals.
fn groups(summary: &Inspection) -> impl Iterator<Item = (&str, &str, &Totals)> {
    let by_layout = summary.groups.iter();
    by_layout.flat_map(|(layout, by_codec)| {
        by_codec.iter().map(|(codec, totals)| (&**layout, &**codec, totals))
    })
}

fn to_json(summary: &Inspection, usage: Option<(u64, u64)>) -> Value {
    if let Some(file) = &summary.file {
        let mut object = json!(file);
        object["type"] = "file".into();
        return object;
    }
    let group = |(layout, codec, totals): (&str, &str, &Totals)| {
        let mut object = json!(totals);
        (object["layout"], object["codec"]) = (layout.into(), codec.into());
        object
    };
    let mut object = json!(summary.total);
    object["groups"] = groups(summary).map(group).collect();
    object["rule"] = rule_json(summary.rule);
    object["type"] = if usage.is_some() { "image" } else { "directory" }.into();
    if let Some((used, capacity)) = usage {
        (object["used"], object["capacity"]) = (used.into(), capacity.into());
    }
    object
}

fn print_file(report: &FileReport) -> io::Result<()> {
    let row = |label: &str, value: String| print(format_args!("  {label:<14}{value}"));
    let bytes = |count: u64| {
        if count < 1000 {
            format!("{count} bytes")
        } else {
            format!("{count} bytes ({})", size(count))
        }
    };
    row(
        "layout",
        report.algorithm.map_or(report.layout.clone(), |number| {
            format!("{} (algorithm {number})", report.layout)
        }),
    )?;
    let yes_or_no = |is_so| if is_so { "yes" } else { "no" }.to_owned();
    if !report.packed {
        row("codec", report.codec.clone())?;
    }
    row("packed", yes_or_no(report.packed))?;
    if let Some(block_size) = report.block_size.filter(|_| !report.packed) {
        row("cold", yes_or_no(report.cold))?;
        row("block size", format!("{block_size} bytes"))?;
        row("forced space", format!("{} bytes", report.forced_space))?;
        row("dedup", yes_or_no(report.dedup))?;
    }
    row("logical size", bytes(report.logical_size))?;
    row("stored size", bytes(report.stored_size))?;
    row("on disk", bytes(report.disk_after))?;
    row("saving", saving(report.disk_before, report.disk_after))?;
    row("chunks", report.chunks.to_string())?;
    row("fragments", report.fragments.to_string())?;
    row("waste", bytes(report.waste))?;
    if let Some(map) = &report.map {
        row("map", MAP_LEGEND.into())?;
        map.as_bytes()
            .chunks(MAP_WIDTH)
            .try_for_each(|line| row("", String::from_utf8_lossy(line).into()))?;
    }
    Ok(())
}

fn print_summary(summary: &Inspection, usage: Option<(u64, u64)>) -> io::Result<()> {
    let row = |[layout, codec, files, logical, stored, saving, waste]: [&str; 7]| {
        print(format_args!(
            "  {layout:<20}{codec:<9}{files:>8}{logical:>10}{stored:>10}{saving:>9}{waste:>9}"
        ))
    };
    row(["layout", "codec", "files", "logical", "on disk", "saving", "waste"])?;
    for (layout, codec, totals) in groups(summary).chain([("total", "", &summary.total)]) {
        row([
            layout,
            codec,
            &totals.files.to_string(),
            &size(totals.logical_size),
            &size(totals.disk_after),
            &saving(totals.disk_before, totals.disk_after),
            &size(totals.waste),
        ])?;
    }
    let Totals { packed_files, cold_files, .. } = summary.total;
    if packed_files + cold_files > 0 {
        print(format_args!(
            "  {} packed, {cold_files} cold",
            count(packed_files as usize, "file")
        ))?;
    }
    if !summary.rule.is_empty() {
        print(format_args!("  new files get {}", summary.rule))?;
    }
    usage.map_or(Ok(()), |(used, capacity)| {
        print(format_args!("  {} of {} used", size(used), size(capacity)))
    })
}
