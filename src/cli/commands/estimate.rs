//! `pleatfs estimate`.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::advice::{self, Advice};
use super::left_out::print_left_out;
use crate::cli::output::saving;
use crate::cli::{Exit, output};
use crate::console::{quoted, size};
use crate::fs::{Criteria, Report, Saving};
use crate::mount_options::parse_glob;
use crate::paths::below;
use crate::subject::is_worth_it;
use crate::{console, subject};

const BAR_WIDTH: u64 = 20;
/// The most subdirectories that get a line of their own.
const MAX_LINES: usize = 20;

#[derive(clap::Args)]
pub(crate) struct EstimateArgs {
    /// Any directories; mounts inside them are not entered
    #[arg(value_name = "PATH", default_value = ".")]
    paths: Vec<PathBuf>,
    /// As for compress: do not pack small files
    #[arg(long)]
    no_pack: bool,
    /// As for compress: leave alone what matches; may be repeated
    #[arg(long, value_name = "GLOB", value_parser = parse_glob)]
    exclude: Vec<String>,
    /// Print a JSON array with an object for each path
    #[arg(long)]
    json: bool,
}

pub(crate) fn estimate(args: &EstimateArgs) -> anyhow::Result<Exit> {
    let criteria =
        Criteria { exclude: args.exclude.clone(), packs: !args.no_pack, ..Criteria::default() };
    print_estimates(&args.paths, &criteria, args.json)
}

pub(super) fn print_estimates(
    paths: &[PathBuf],
    criteria: &Criteria,
    as_json: bool,
) -> anyhow::Result<Exit> {
    let (mut failed, mut objects) = (false, Vec::new());
    for path in paths {
        match subject::estimate(path, criteria.clone()) {
            Err(error) => {
                console::complain_about(path, &error);
                failed = true;
            }
            Ok((forecast, is_compressed)) => {
                let advice = (!is_compressed).then(|| Advice::of(path, &forecast, criteria));
                if let Some((first, error)) = forecast.failures.first() {
                    let (unread, first) = (forecast.failures.len(), quoted(&below(path, first)));
                    console::complain(format_args!(
                        "{first}: {error}; what could not be read ({unread} in all) counts as no saving"
                    ));
                    failed = true;
                }
                if as_json {
                    objects.push(to_json(path, &forecast, &advice.unwrap_or_default()))
                } else if let Some(advice) = advice {
                    print(path, &forecast).and_then(|()| advice.print(path))?
                } else {
                    let after = " is compressed already; `pleatfs info` shows what that saves";
                    output::print_named("", path, after)?
                }
            }
        }
    }
    if as_json {
        output::print_json(&objects.into())?;
    }
    Ok(Exit::failed_if(failed))
}

/// The subdirectories of the top, the best first.
fn ranked(forecast: &Report) -> Vec<(&OsStr, Saving)> {
    let highest = forecast.below.iter().filter(|it| it.parent.is_none());
    let mut ranked = Vec::from_iter(highest.map(|it| (&*it.name, it.space)));
    ranked.sort_by_key(|(_, space)| Reverse((space.freed(), space.before)));
    ranked
}

fn to_json(path: &Path, forecast: &Report, advice: &Advice) -> Value {
    let object = |path: &Path, space: Saving| {
        let fields = json!({"disk_before": space.before, "disk_after": space.after, "worth_it": is_worth_it(space)});
        output::with_path(path, fields)
    };
    let mut top = object(path, forecast.space);
    top["subdirectories"] =
        ranked(forecast).iter().map(|(name, space)| object(&path.join(name), *space)).collect();
    top["mounts"] = forecast
        .mounts
        .iter()
        .map(|mount| output::with_path(&path.join(mount), json!({})))
        .collect();
    top["skipped_by_reason"] = json!(forecast.left_plain);
    top["best"] = advice.best.iter().map(|(path, space)| object(path, *space)).collect();
    top["links_within"] = json!(advice.holder.as_ref().map(|it| output::with_path(it, json!({}))));
    top["command"] = json!(advice.command);
    top
}

fn print(path: &Path, forecast: &Report) -> std::io::Result<()> {
    let (total, below) = (&forecast.space, ranked(forecast));
    let verdict = |space| if is_worth_it(space) { "" } else { "  (not worth it)" };
    let totals = format!(
        ": from {} to about {} on disk, a saving of {}{}",
        size(total.before),
        size(total.after),
        saving(total.before, total.after),
        verdict(*total)
    );
    output::print_named("", path, totals)?;
    let most = below.first().map_or(0, |(_, space)| space.freed()).max(1);
    let columns = |space: Saving| {
        let bar = "#".repeat(
            (u128::from(space.freed().min(most)) * u128::from(BAR_WIDTH)).div_ceil(most.into())
                as usize,
        );
        format!("{}  {bar:<1$}  ", advice::columns(space), BAR_WIDTH as usize)
    };
    if !below.is_empty() {
        output::print(format_args!("  {:>8} {:>8} {:>7}", "frees", "of", "saving"))?;
    }
    let (shown, rest) = below.split_at(below.len().min(MAX_LINES));
    shown.iter().try_for_each(|(name, space)| {
        output::print_named(columns(*space), &path.join(name), verdict(*space))
    })?;
    if !rest.is_empty() {
        let mut space = Saving::default();
        rest.iter().for_each(|(_, other)| space += *other);
        output::print(format_args!("{}{} more", columns(space), rest.len()))?;
    }
    print_left_out(path, forecast)
}
