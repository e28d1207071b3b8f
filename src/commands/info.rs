//! `pleatfs info`.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;
use serde::Serialize;
use serde_json::{Value, json};

use super::Exit;
use super::common::output::{self, count, print, saving, size};
use super::common::place::{Place, for_each};
use super::common::policy_finder::rule_json;
use crate::error::{Error, Result};
use crate::fs::ControlReply;
use crate::offline::{Meta, walk};
use crate::store::{Access, FileReport, MAP_LEGEND, Operation, Outcome, Rule, Sharing};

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

#[derive(Clone, Copy, Default, Serialize)]
struct Totals {
    files: u64,
    logical_size: u64,
    stored_size: u64,
    fragments: u64,
    waste: u64,
    packed_files: u64,
    cold_files: u64,
    /// The disk space, counted in whole blocks, that the files would take if plain, and that they take now.
    disk_before: u64,
    disk_after: u64,
}

impl Totals {
    fn add(&mut self, report: &FileReport, on_disk: u64) {
        self.packed_files += u64::from(report.packed);
        self.cold_files += u64::from(report.cold);
        self.disk_before = self.disk_before.saturating_add(report.disk_before);
        self.disk_after += on_disk;
        self.files += 1;
        self.logical_size = self.logical_size.saturating_add(report.logical_size);
        self.stored_size += report.stored_size;
        self.fragments += report.fragments;
        self.waste += report.waste;
    }
}

#[derive(Default)]
struct Summary {
    /// By layout and codec.
    groups: BTreeMap<(String, String), Totals>,
    total: Totals,
    /// An image's bytes in use, and its capacity.
    usage: Option<(u64, u64)>,
    /// What `pleatfs set` has asked for new files, here and above.
    rule: Rule,
}

enum Findings {
    /// A file's report, and the disk space that the file takes.
    File(FileReport, u64),
    Tree(Summary),
}

pub(crate) fn info(args: &InfoArgs) -> anyhow::Result<Exit> {
    let (mut failed, mut objects) = (false, Vec::new());
    let mut fail = |path: &Path, error: &Error| {
        output::complain_about(path, error);
        failed = true;
    };
    for path in &args.paths {
        match inspect(path, args.map, &mut fail) {
            Err(error) => fail(path, &error),
            Ok(findings) if args.json => objects.push(output::with_path(path, findings.to_json())),
            Ok(findings) => {
                output::print_named("", path, "")?;
                match findings {
                    Findings::File(report, on_disk) => print_file(&report, on_disk)?,
                    Findings::Tree(summary) => print_summary(&summary)?,
                }
            }
        }
    }
    if args.json {
        output::print_json(&objects.into())?;
    }
    Ok(Exit::failed_if(failed))
}

fn inspect(path: &Path, map: bool, fail: &mut dyn FnMut(&Path, &Error)) -> Result<Findings> {
    let place = Place::any(path, Access::Read)?;
    let report = |name: &_, meta: &Meta, map| {
        let inspect = Operation::Inspect { map };
        let mut report =
            match place.run(name, meta, &inspect, Sharing::Unknown, Arc::new(|_| Ok(())))? {
                Outcome::Inspected(report) => report,
                other => return Err(ControlReply::File(other).unexpected()),
            };
        let on_disk = match (place.is_image(), report.packed) {
            (true, _) => report.stored_size,
            // The inspection made the daemon store its buffered writes, so `meta` is out of date.
            _ if place.is_live(meta) => place.tree.stat(name)?.on_disk,
            (_, true) => meta.on_disk + report.stored_size,
            _ => meta.on_disk,
        };
        if report.algorithm.is_none() {
            report.disk_before = on_disk;
        }
        Ok((report, on_disk))
    };
    let top = place.tree.stat(&place.top)?;
    match top.kind {
        FileType::RegularFile => {
            return report(&place.top, &top, map).map(|(it, on_disk)| Findings::File(it, on_disk));
        }
        FileType::Directory => {}
        _ => return Err(Error::Invalid("neither a regular file nor a directory".into())),
    }
    let mut summary = Summary { usage: place.tree.usage(), ..Summary::default() };
    if !place.is_image() {
        summary.rule = place.policy_finder().in_directory(place.route()).rule;
    }
    for (name, report) in
        for_each(place.files(&mut HashSet::new()), place.pace(false), |name, meta| {
            report(name, meta, false)
        })
    {
        match report {
            Ok((report, on_disk)) => {
                let layout = if report.dedup {
                    format!("{}+dedup", report.layout)
                } else {
                    report.layout.clone()
                };
                summary
                    .groups
                    .entry((layout, report.codec.clone()))
                    .or_default()
                    .add(&report, on_disk);
                summary.total.add(&report, on_disk);
            }
            Err(error) => fail(&place.show(&name), &error),
        }
    }
    if !place.is_image() {
        // Add directories, which take the same space either way. Measure the total: packs may hold dead data.
        let others = walk(&*place.tree, place.top.clone()).filter_map(|(_, meta)| meta.ok());
        summary.total.disk_before +=
            others.filter(|meta| !meta.kind.is_file()).map(|meta| meta.on_disk).sum::<u64>();
        summary.total.disk_after = place.disk_usage().bytes;
    }
    Ok(Findings::Tree(summary))
}

impl Findings {
    fn to_json(&self) -> Value {
        let (mut object, kind) = match self {
            Self::File(report, on_disk) => {
                let mut object = json!(report);
                object["disk_after"] = json!(on_disk);
                (object, "file")
            }
            Self::Tree(summary) => {
                let group = |((layout, codec), totals): (&(String, String), &Totals)| {
                    let mut object = json!(totals);
                    (object["layout"], object["codec"]) = (json!(layout), json!(codec));
                    object
                };
                let mut object = json!(summary.total);
                object["groups"] = summary.groups.iter().map(group).collect();
                object["rule"] = rule_json(summary.rule);
                if let Some((used, capacity)) = summary.usage {
                    (object["used"], object["capacity"]) = (used.into(), capacity.into());
                }
                (object, if summary.usage.is_some() { "image" } else { "directory" })
            }
        };
        object["type"] = kind.into();
        object
    }
}

fn print_file(report: &FileReport, on_disk: u64) -> io::Result<()> {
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
    row("on disk", bytes(on_disk))?;
    row("saving", saving(report.disk_before, on_disk))?;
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

fn print_summary(summary: &Summary) -> io::Result<()> {
    let row = |[layout, codec, files, logical, stored, saving, waste]: [&str; 7]| {
        print(format_args!(
            "  {layout:<20}{codec:<9}{files:>8}{logical:>10}{stored:>10}{saving:>9}{waste:>9}"
        ))
    };
    row(["layout", "codec", "files", "logical", "on disk", "saving", "waste"])?;
    let groups =
        summary.groups.iter().map(|((layout, codec), totals)| (&**layout, &**codec, totals));
    for (layout, codec, totals) in groups.chain([("total", "", &summary.total)]) {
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
    summary.usage.map_or(Ok(()), |(used, capacity)| {
        print(format_args!("  {} of {} used", size(used), size(capacity)))
    })
}
