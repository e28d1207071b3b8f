//! `pleatfs ls`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::FileType;
use serde_json::{Value, json};

use super::Exit;
use super::common::output::{self, count, quoted, saving, size};
use super::common::place::Place;
use crate::error::Result;
use crate::file::{BackingFile, Cache};
use crate::offline::{Meta, Name, walk};
use crate::store::Access;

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

/// The regular files at or below one entry.
#[derive(Default)]
struct Sizes {
    files: usize,
    logical: u64,
    stored: u64,
}

impl Sizes {
    fn add(&mut self, logical: u64, stored: u64) {
        *self = Self {
            files: self.files + 1,
            logical: self.logical.saturating_add(logical),
            stored: self.stored.saturating_add(stored),
        };
    }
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
    let place = Place::store(&args.store, Access::Read)?;
    let top = Name::parse(args.dir.as_deref().unwrap_or(Path::new("")))?;
    let entries = place.tree.stat(&top).and_then(|meta| match meta.kind {
        FileType::Directory => {
            Ok(place.tree.list(&top)?.iter().map(|entry| top.join(entry)).collect())
        }
        _ => Ok(vec![top.clone()]),
    });
    let logical_size = |name: &Name| -> Result<u64> {
        Ok(BackingFile::open(place.tree.open(name, Access::Read)?.storage, &Cache::new(0))?.size())
    };

    let (mut total, mut seen, mut failed, mut objects) =
        (Sizes::default(), HashSet::new(), false, Vec::new());
    if !args.json && entries.is_ok() {
        output::print(format_args!("{:>14} {:>14} {:>8}  name", "logical", "stored", "saving"))?;
    }
    for entry in entries.with_context(|| quoted(&place.show(&top)))? {
        let (mut sizes, mut kind) = (Sizes::default(), None);
        for (name, meta) in walk(&*place.tree, entry.clone()) {
            let counted = meta.and_then(|Meta { kind: its_kind, len, identity, .. }| {
                kind.get_or_insert(its_kind);
                if its_kind != FileType::RegularFile {
                    return Ok(());
                }
                // A damaged file is still listed, with what is known of it.
                let logical = logical_size(&name);
                let known = logical.as_ref().map_or(0, |size| *size);
                sizes.add(known, len);
                if identity.is_none_or(|identity| seen.insert(identity)) {
                    total.add(known, len);
                }
                logical.map(drop)
            });
            if let Err(error) = counted {
                output::complain_about(&place.show(&name), &error);
                failed = true;
            }
        }
        let (name, kind) = (
            Path::new(entry.as_path().file_name().unwrap_or_default()),
            kind.unwrap_or(FileType::Unknown),
        );
        if args.json {
            objects.push(output::with_path(name, json!({"type": kind_name(kind), "logical_size": sizes.logical, "stored_size": sizes.stored})));
        } else {
            let columns = format!(
                "{:>14} {:>14} {:>8}  ",
                sizes.logical,
                sizes.stored,
                saving(sizes.logical, sizes.stored)
            );
            output::print_named(columns, name, if kind == FileType::Directory { "/" } else { "" })?;
        }
    }
    print_total(args.json.then_some(objects), &total, place.tree.usage())?;
    Ok(Exit::failed_if(failed))
}

/// With `entries`, prints the whole listing as JSON.
fn print_total(
    entries: Option<Vec<Value>>,
    total: &Sizes,
    usage: Option<(u64, u64)>,
) -> std::io::Result<()> {
    let Sizes { files, logical, stored } = *total;
    if let Some(entries) = entries {
        let (used, capacity) = usage.unzip();
        return output::print_json(
            &json!({"entries": entries, "files": files, "logical_size": logical, "stored_size": stored, "used": used, "capacity": capacity}),
        );
    }
    output::print(format_args!(
        "{logical:>14} {stored:>14} {:>8}  total, in {}",
        saving(logical, stored),
        count(files, "file")
    ))?;
    usage.map_or(Ok(()), |(used, capacity)| {
        output::print(format_args!("{} of {} used", size(used), size(capacity)))
    })
}
