//! `pleatfs estimate`.

mod forecast;

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use self::forecast::{Forecast, Forecaster, Space};
use super::Exit;
use super::common::mount_options::{MountOptions, parse_glob};
use super::common::output::{self, saving, size};

const BAR_WIDTH: u64 = 20;
/// The most subdirectories that get a line of their own.
const MAX_LINES: usize = 20;
/// Compressing makes a directory a mount point, which is worth it only if it frees both a tenth of the space
/// and a megabyte: (divisor, bytes).
const LEAST_GAIN: (u64, u64) = (10, 1_000_000);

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
    let mut options = MountOptions::from_words(&[])?;
    (options.no_pack, options.exclude) = (args.no_pack, args.exclude.clone());
    print_estimates(&args.paths, &options, args.json)
}

pub(super) fn print_estimates(
    paths: &[PathBuf],
    options: &MountOptions,
    as_json: bool,
) -> anyhow::Result<Exit> {
    let (mut failed, mut objects) = (false, Vec::new());
    for path in paths {
        match Forecaster::new(path, options).and_then(Forecaster::run) {
            Err(error) => {
                output::complain_about(path, &error);
                failed = true;
            }
            Ok(mut forecast) => {
                forecast.below.sort_by_key(|(_, space)| Reverse((space.freed(), space.before)));
                if let Some((first, error)) = &forecast.first_unread {
                    let (unread, first) = (forecast.unread, output::quoted(first));
                    output::complain(format_args!(
                        "{first}: {error}; what could not be read ({unread} in all) counts as no saving"
                    ));
                    failed = true;
                }
                if as_json {
                    objects.push(to_json(path, &forecast))
                } else {
                    print(path, &forecast)?
                }
            }
        }
    }
    if as_json {
        output::print_json(&objects.into())?;
    }
    Ok(Exit::failed_if(failed))
}

fn is_worth_it(space: Space) -> bool {
    space.freed() >= (space.before / LEAST_GAIN.0).max(LEAST_GAIN.1)
}

fn to_json(path: &Path, forecast: &Forecast) -> Value {
    let object = |path: &Path, space: Space| {
        let fields = json!({"disk_before": space.before, "disk_after": space.after, "worth_it": is_worth_it(space)});
        output::with_path(path, fields)
    };
    let mut top = object(path, forecast.total);
    top["subdirectories"] =
        forecast.below.iter().map(|(path, space)| object(path, *space)).collect();
    top["mounts"] = forecast.mounts.iter().map(|path| output::with_path(path, json!({}))).collect();
    top["skipped_by_reason"] = forecast.left_plain.to_json();
    top
}

fn print(path: &Path, forecast: &Forecast) -> std::io::Result<()> {
    let Forecast { total, below, mounts, .. } = forecast;
    if forecast.is_compressed {
        return output::print_named(
            "",
            path,
            " is compressed already; `pleatfs info` shows what that saves",
        );
    }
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
    let columns = |space: Space| {
        let bar = "#".repeat(
            (u128::from(space.freed().min(most)) * u128::from(BAR_WIDTH)).div_ceil(most.into())
                as usize,
        );
        let (freed, before, saving) =
            (size(space.freed()), size(space.before), saving(space.before, space.after));
        format!("  {freed:>8} {before:>8} {saving:>7}  {bar:<0$}  ", BAR_WIDTH as usize)
    };
    if !below.is_empty() {
        output::print(format_args!("  {:>8} {:>8} {:>7}", "frees", "of", "saving"))?;
    }
    let (shown, rest) = below.split_at(below.len().min(MAX_LINES));
    shown.iter().try_for_each(|(path, space)| {
        output::print_named(columns(*space), path, verdict(*space))
    })?;
    if !rest.is_empty() {
        let space = rest.iter().fold(Space::default(), |sum, (_, space)| sum + *space);
        output::print(format_args!("{}{} more", columns(space), rest.len()))?;
    }
    forecast.left_plain.print()?;
    mounts
        .iter()
        .try_for_each(|mount| output::print_named("Not counted: ", mount, ", which is a mount."))
}
