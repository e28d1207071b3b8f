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
#[derive(Clone, Copy, Default)]
struct Sizes {
    files: usize,
    logical: u64,
    stored: u64,
    /// The disk space, counted in whole blocks, that the files would take if plain, and that they take now.
    disk_before: u64,
    disk_after: u64,
}

impl Sizes {
    fn add(&mut self, other: Self) {
        self.files += other.files;
        self.logical = self.logical.saturating_add(other.logical);
        self.stored = self.stored.saturating_add(other.stored);
        self.disk_before = self.disk_before.saturating_add(other.disk_before);
        self.disk_after = self.disk_after.saturating_add(other.disk_after);
    }

    fn saving(self) -> String {
        saving(self.disk_before, self.disk_after)
    }
}

/// A damaged file is still listed, with what is known of it.
fn measure(place: &Place, name: &Name, meta: &Meta, sizes: &mut Sizes) -> Result<()> {
    let on_disk = if place.is_image() { meta.len } else { meta.on_disk };
    *sizes =
        Sizes { files: 1, logical: 0, stored: meta.len, disk_before: on_disk, disk_after: on_disk };
    let file = BackingFile::open(place.tree.open(name, Access::Read)?.storage, &Cache::new(0))?;
    sizes.logical = file.size();
    if let Some(member) = file.member() {
        (sizes.stored, sizes.disk_after) = (member.share(), on_disk + member.share());
    }
    if file.settings().is_some() {
        sizes.disk_before = file.plain_disk_size().unwrap_or(file.size());
    }
    Ok(())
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

    let (mut total, mut seen, mut failed, mut objects) =
        (Sizes::default(), HashSet::new(), false, Vec::new());
    if !args.json && entries.is_ok() {
        output::print(format_args!("{:>14} {:>14} {:>8}  name", "logical", "stored", "saving"))?;
    }
    for entry in entries.with_context(|| quoted(&place.show(&top)))? {
        let (mut sizes, mut kind) = (Sizes::default(), None);
        for (name, meta) in walk(&*place.tree, entry.clone()) {
            let counted = meta.and_then(|meta| {
                kind.get_or_insert(meta.kind);
                if meta.kind != FileType::RegularFile {
                    return Ok(());
                }
                let mut own = Sizes::default();
                let measured = measure(&place, &name, &meta, &mut own);
                sizes.add(own);
                if meta.identity.is_none_or(|identity| seen.insert(identity)) {
                    total.add(own);
                }
                measured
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
            objects.push(output::with_path(name, json!({"type": kind_name(kind), "logical_size": sizes.logical, "stored_size": sizes.stored,
                "disk_before": sizes.disk_before, "disk_after": sizes.disk_after})));
        } else {
            let columns =
                format!("{:>14} {:>14} {:>8}  ", sizes.logical, sizes.stored, sizes.saving());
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
        total.saving(),
        count(files, "file")
    ))?;
    usage.map_or(Ok(()), |(used, capacity)| {
        output::print(format_args!("{} of {} used", size(used), size(capacity)))
    })
}
