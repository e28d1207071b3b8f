//! `pleatfs ls`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::FileType;
use serde_json::{Value, json};

use crate::cli::output::saving;
use crate::cli::{Exit, output};
use crate::console;
use crate::console::{count, quoted, size};
use crate::store::Access;
use crate::subject::Subject;
use crate::transfer::{Listed, Name, Sizes, list};

#[derive(clap::Args)]
pub(crate) struct LsArgs {
    /// An unmounted store or an image
    store: PathBuf,
    /// A directory or file in it
    dir: Option<PathBuf>,
    /// Print the entries and totals as JSON
    #[arg(long)]
    json: bool,
}

fn kind_name(kind: FileType) -> &'static str {
    match kind {
        FileType::RegularFile => "file",
        FileType::Directory => "directory",
        FileType::Symlink => "symlink",
        _ => "special",
    }
}

pub(crate) fn ls(args: &LsArgs) -> anyhow::Result<Exit> {
    let subject = Subject::store(&args.store, Access::Read)?;
    let (store, top) =
        (subject.tree()?, Name::parse(args.dir.as_deref().unwrap_or(Path::new("")))?);
    let Listed { entries, total, failures } =
        list(&store, &top).with_context(|| quoted(&store.show(&top)))?;
    failures.iter().for_each(|(path, error)| console::complain_about(path, error));
    let mut objects = Vec::new();
    if !args.json {
        output::print(format_args!("{:>14} {:>14} {:>8}  name", "logical", "stored", "saving"))?;
    }
    for (name, kind, Sizes { logical, stored, disk_before, disk_after, .. }) in entries {
        if args.json {
            objects.push(output::with_path(
                name.as_ref(),
                json!({"type": kind_name(kind), "logical_size": logical,
                "stored_size": stored, "disk_before": disk_before, "disk_after": disk_after}),
            ));
        } else {
            let columns =
                format!("{logical:>14} {stored:>14} {:>8}  ", saving(disk_before, disk_after));
            output::print_named(columns, name.as_ref(), if kind.is_dir() { "/" } else { "" })?;
        }
    }
    print_total(args.json.then_some(objects), &total, store.tree.usage())?;
    Ok(Exit::failed_if(!failures.is_empty()))
}

/// With `entries`, prints the whole listing as JSON.
fn print_total(
    entries: Option<Vec<Value>>,
    total: &Sizes,
    usage: Option<(u64, u64)>,
) -> std::io::Result<()> {
    let Sizes { files, logical, stored, disk_before, disk_after } = *total;
    if let Some(entries) = entries {
        let (used, capacity) = usage.unzip();
        return output::print_json(
            &json!({"entries": entries, "files": files, "logical_size": logical, "stored_size": stored,
                "disk_before": disk_before, "disk_after": disk_after, "used": used, "capacity": capacity}),
        );
    }
    output::print(format_args!(
        "{logical:>14} {stored:>14} {:>8}  total, in {}",
        saving(disk_before, disk_after),
        count(files, "file")
    ))?;
    usage.map_or(Ok(()), |(used, capacity)| {
        output::print(format_args!("{} of {} used", size(used), size(capacity)))
    })
}
