//! `pleatfs put`, `get`, `rm`, `truncate`, `encode`, `decode` and `new-disk`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::io::Errno;

use crate::cli::Exit;
use crate::console::{self, quoted};
use crate::error::Result;
use crate::file::Damage;
use crate::paths::real;
use crate::store::{Access, Rule, live_mount_at};
use crate::subject::{Subject, to_salvage};
use crate::transfer;
use crate::transfer::{DirTree, Get, Name, Put};
use crate::units::parse_size;

#[derive(clap::Args)]
pub(crate) struct PutArgs {
    /// An unmounted store, made if missing, or an image
    store: PathBuf,
    /// A file, a directory, or - for standard input
    source: PathBuf,
    /// The name in the store; by default the source's own. A name that ends in / is a directory to put it in
    name: Option<PathBuf>,
    #[command(flatten)]
    layout: Rule,
    /// Overwrite files that exist
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// A compressed directory, a mount, an unmounted store or an image
    store: PathBuf,
    /// A file or directory in it; . is all of it
    name: PathBuf,
    /// Where to put it, or - for standard output; by default its own name in this directory
    dest: Option<PathBuf>,
    /// Copy each file as it is stored, without decompressing it
    #[arg(long)]
    raw: bool,
    /// Copy all that can be read, also from a damaged copy or lost+found; list what is lost, and fill it with zeros
    #[arg(long, conflicts_with = "raw")]
    salvage: bool,
    /// Overwrite files that exist
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub(crate) struct RmArgs {
    /// An unmounted store or an image
    store: PathBuf,
    /// A file or an empty directory in it
    name: PathBuf,
    /// Remove a directory with all that is in it
    #[arg(long, short)]
    recursive: bool,
}

#[derive(clap::Args)]
pub(crate) struct TruncateArgs {
    /// An unmounted store or an image
    store: PathBuf,
    /// A file in it
    name: PathBuf,
    /// Its new logical size, such as 0, 1500 or 10M
    #[arg(value_parser = parse_size)]
    size: u64,
}

#[derive(clap::Args)]
pub(crate) struct DecodeArgs {
    /// The file to read, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to make, or - for standard output
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// Overwrite OUT if it exists
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub(crate) struct EncodeArgs {
    #[command(flatten)]
    files: DecodeArgs,
    #[command(flatten)]
    layout: Rule,
}

#[derive(clap::Args)]
pub(crate) struct NewDiskArgs {
    /// The file to make
    image: PathBuf,
    /// Its size, a multiple of 4K
    #[arg(long, default_value = "32M", value_parser = parse_size)]
    size: u64,
    /// Overwrite IMAGE if it exists
    #[arg(long, short)]
    force: bool,
}

impl DecodeArgs {
    fn finish(&self, verb: &str, result: Result<()>) -> anyhow::Result<Exit> {
        if result.as_ref().is_err_and(|error| error.is(Errno::EXIST)) {
            anyhow::bail!("{} exists; use --force to overwrite it", quoted(&self.output));
        }
        result.with_context(|| {
            format!("cannot {verb} {} to {}", quoted(&self.input), quoted(&self.output))
        })?;
        Ok(Exit::Done)
    }
}

pub(crate) fn put(args: &PutArgs) -> anyhow::Result<Exit> {
    let put = Put::new(&args.source, args.name.as_deref(), args.layout, args.force)?;
    let store = Subject::new_store(&args.store)?;
    let is_done = match args.force {
        true => store.edit(&Name::default(), |tree| put.run(tree)),
        false => put.run(&store.tree()?),
    }?;
    Ok(Exit::failed_if(!is_done))
}

fn complain_of_losses(path: &Path, lost: &[Damage]) {
    for damage in lost {
        let more = if damage.is_length_unknown { "; its copy may be too short" } else { "" };
        console::complain(format_args!(
            "{}: {}{more}",
            quoted(path),
            damage.describe("zero-filled")
        ));
    }
}

pub(crate) fn get(args: &GetArgs) -> anyhow::Result<Exit> {
    let &GetArgs { ref store, ref name, raw, force, .. } = args;
    let salvage = args.salvage.then_some(&complain_of_losses as _);
    let get = Get { name, dest: args.dest.as_deref(), raw, force, salvage };
    // Any other directory in a mount may be a copy of a store.
    let is_done = match live_mount_at(&real(store)).is_some() {
        true if raw => Subject::store(store, Access::Read).map(|_| false),
        true => get.run(&DirTree::open(store).with_context(|| quoted(store))?, store, true),
        false if args.salvage && store.is_dir() => {
            get.run(&to_salvage(store).with_context(|| quoted(store))?, store, false)
        }
        false => get.run(&*Subject::store_anywhere(store)?.tree()?.tree, store, false),
    }?;
    Ok(Exit::failed_if(!is_done))
}

pub(crate) fn rm(args: &RmArgs) -> anyhow::Result<Exit> {
    let (subject, name) = (Subject::store(&args.store, Access::Write)?, Name::parse(&args.name)?);
    subject.edit(&name, |store| transfer::remove(store, &name, args.recursive))?;
    Ok(Exit::Done)
}

pub(crate) fn truncate(args: &TruncateArgs) -> anyhow::Result<Exit> {
    let (subject, name) = (Subject::store(&args.store, Access::Write)?, Name::parse(&args.name)?);
    subject.edit(&name, |store| transfer::truncate(store, &name, args.size))?;
    Ok(Exit::Done)
}

pub(crate) fn encode(args: &EncodeArgs) -> anyhow::Result<Exit> {
    let DecodeArgs { input, output, force } = &args.files;
    args.files.finish("encode", transfer::encode(input, output, args.layout, *force))
}

pub(crate) fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
    args.finish("decode", transfer::decode(&args.input, &args.output, args.force))
}

pub(crate) fn new_disk(args: &NewDiskArgs) -> anyhow::Result<Exit> {
    transfer::new_disk(&args.image, args.size, args.force).map(|()| Exit::Done)
}
