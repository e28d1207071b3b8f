//! `pleatfs compress` and `pleatfs uncompress`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;

use super::estimate::print_estimates;
use super::left_out::{complain_of_failures, print_left_out};
use crate::autostart::REMINDER;
use crate::cli::output::{print, saving};
use crate::cli::{Exit, output};
use crate::console::{count, quoted, size};
use crate::directory::{Compressed, Compression, put_off_uncompressing, uncompress_at_boot};
use crate::fs::{Report, Saving};
use crate::mount_options::MountOptions;
use crate::paths::resolve;
use crate::sys;

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct CompressArgs {
    /// The directory to compress
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Do not have systemd mount it at boot or login
    #[arg(long)]
    no_autostart: bool,
    /// Leave the move to the next boot, for a directory that is always in use; this takes root and systemd
    #[arg(long, conflicts_with_all = ["no_autostart", "all", "dry_run", "json"])]
    at_boot: bool,
    #[arg(long, hide = true)]
    from_unit: bool,
    /// Also convert the files that would not shrink, for the checksums
    #[arg(long)]
    all: bool,
    /// Change nothing, and say what it would free, as `pleatfs estimate` does
    #[arg(long)]
    dry_run: bool,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
    /// Forget the mount options of earlier runs, instead of adding the given ones to them
    #[arg(long)]
    clear_options: bool,
    #[command(flatten)]
    options: MountOptions,
}

#[derive(clap::Args)]
pub(crate) struct UncompressArgs {
    /// A compressed directory, mounted or not
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Make the files plain now, and end the mount at the next boot; this takes root and systemd
    #[arg(long, conflicts_with = "json")]
    at_boot: bool,
    #[arg(long, hide = true)]
    from_unit: bool,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn compress(args: &CompressArgs) -> Result<Exit> {
    let &CompressArgs { ref directory, ref options, clear_options, all, from_unit, .. } = args;
    if args.dry_run {
        return print_estimates(std::slice::from_ref(directory), &options.criteria(), args.json);
    }
    let wants_autostart = !args.no_autostart;
    let compression = Compression {
        directory: resolve(directory)?,
        options,
        clear_options,
        wants_autostart,
        all,
        from_unit,
    };
    let context = || format!("cannot compress {}", quoted(directory));
    if from_unit {
        return compression.run_at_boot().map(|()| Exit::Done).with_context(context);
    } else if args.at_boot && compression.put_off().with_context(context)? {
        let when = " is mounted at the next boot, and then compressed in the background";
        return Ok(output::print_named("", directory, when).map(|()| Exit::Done)?);
    }
    let Compressed { mounted, store, boot, report } = compression.run().with_context(context)?;
    let (directory, Saving { before, after }) = (&mounted.directory, report.space);
    let failed = complain_of_failures(directory, &report);
    if args.json {
        let fields = json!({
            "store": output::with_path(&store, json!({})),
            "files": report.files + failed, "changed": report.changed, "failed": failed,
            "skipped": report.left_plain.values().sum::<usize>(), "skipped_by_reason": report.left_plain,
            "disk_before": before, "disk_after": after,
            "logical_size": report.logical_size, "stored_size": report.stored_size,
            "boot": {"kind": boot.kind, "text": boot.text},
        });
        output::print_json(&output::with_path(directory, fields))?;
        return Ok(Exit::failed_if(failed > 0));
    }
    let totals = format!(
        " is compressed: {}, from {} to {} on disk, a saving of {}",
        count(report.files, "file"),
        size(before),
        size(after),
        saving(before, after)
    );
    output::print_named("", directory, totals)?;
    print_left_out(directory, &report)?;
    if failed > 0 {
        let files = count(failed, "file");
        let is_full = report.failures.iter().any(|(_, error)| error.is_disk_full());
        let first = if is_full { "free 2 MiB or more, and " } else { "" };
        print(format_args!("{files} could not be compressed; {first}run this again to retry."))?;
    }
    print_differences(&mounted.options)?;
    print(format_args!("\n{}", boot.instruction))?;
    if boot.is_to_paste {
        print(format_args!("\n{}", boot.text))?;
    }
    Ok(Exit::failed_if(failed > 0))
}

/// `options` are the daemon's.
fn print_differences(options: &[String]) -> Result<()> {
    print("\nIt is now a mount point, so:")?;
    print("- it cannot be removed or renamed while it is mounted")?;
    print("- moving a file into or out of it makes a copy")?;
    print(
        "- backups that stay on one filesystem (rsync -x, restic -x, tar --one-file-system) skip it",
    )?;
    let has = |option: &str| options.iter().any(|word| word == option);
    Ok(print(match (has("allow_other"), has("allow_root") || sys::is_root()) {
        (true, _) if sys::is_root() => "Nobody has lost access.",
        (true, _) => "Other users and root keep their access, but cannot make new files in it.",
        (false, true) => "Other users than root have lost access; --allow-other lets them in.",
        (false, false) => {
            "Other users have lost access, and so has root: sudo, Docker and system backups.\n--allow-root or --allow-other lets them in, given user_allow_other in /etc/fuse.conf."
        }
    })?)
}

pub(crate) fn uncompress(args: &UncompressArgs) -> Result<Exit> {
    let directory = resolve(&args.directory)?;
    let context = || format!("cannot uncompress {}", quoted(&args.directory));
    if args.from_unit {
        return uncompress_at_boot(&directory).map(|()| Exit::Done).with_context(context);
    } else if args.at_boot && put_off_uncompressing(&directory).with_context(context)? {
        let when = " has plain files now, and is an ordinary directory from the next boot on";
        return Ok(output::print_named("", &directory, when).map(|()| Exit::Done)?);
    }
    let Report { files, changed, space: Saving { before, after }, .. } =
        crate::directory::uncompress(&directory).with_context(context)?;
    if args.json {
        let fields =
            json!({"files": files, "changed": changed, "disk_before": before, "disk_after": after});
        output::print_json(&output::with_path(&directory, fields))?;
        return Ok(Exit::Done);
    }
    let sizes = format!(
        "{} made plain, from {} to {} on disk",
        count(changed, "file"),
        size(before),
        size(after)
    );
    output::print_named("", &directory, format_args!(" is an ordinary directory again: {sizes}"))?;
    print(REMINDER)?;
    Ok(Exit::Done)
}
