//! `pleatfs rm`, `pleatfs truncate` and `pleatfs new-disk`.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, bail};
use rustix::fs::FileType;

use super::Status;
use super::coding::fresh_file;
use super::links::Links;
use super::options::parse_size;
use super::output::quoted;
use super::place::Place;
use super::stream;
use super::target::Sink;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::offline::image::Image;
use crate::offline::{Name, Opened, walk};
use crate::store::{Access, Policy, StoreLock, Wishes, own_prefix};
use crate::sys;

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

pub(crate) fn rm(args: &RmArgs) -> anyhow::Result<Status> {
    let place = Place::store(&args.store, Access::Write)?;
    let name = Name::parse(&args.name)?;
    if name.is_root() {
        bail!("NAME is the store itself; name something in it");
    }
    let doomed: Vec<_> = walk(&*place.tree, name.clone())
        .take(if args.recursive { usize::MAX } else { 2 })
        .collect();
    if doomed.len() > 1 && !args.recursive {
        bail!(
            "{} is a directory that is not empty; use -r to remove it all",
            quoted(&place.show(&name))
        );
    }
    for (name, meta) in doomed.into_iter().rev() {
        meta.and_then(|_| place.tree.remove(&name)).with_context(|| quoted(&place.show(&name)))?;
    }
    place.tree.commit()?;
    Ok(Status::Done)
}

pub(crate) fn truncate(args: &TruncateArgs) -> anyhow::Result<Status> {
    let place = Place::store(&args.store, Access::Write)?;
    let name = Name::parse(&args.name)?;
    let resize = || -> Result<()> {
        let (meta, links) =
            (place.tree.stat(&name)?, Links::within(std::slice::from_ref(&args.store)));
        if meta.kind != FileType::RegularFile {
            return Err(Error::Invalid("not a regular file".into()));
        }
        place.check_image_unshared(&links)?;
        let (Opened { storage, file: inode }, cache) =
            (place.tree.open(&name, Access::Write)?, Cache::default());
        inode
            .iter()
            .try_for_each(|file| links.sharing(&meta).check(file.file(), false).map(drop))?;
        let prefix = name.as_path().iter().rev().find_map(own_prefix);
        let by_name = Policy::default().settings(Wishes::of_prefix(prefix));
        let mut file = match BackingFile::open_or(storage.clone(), &cache, || by_name) {
            Err(Error::Damaged(_)) if args.size == 0 => {
                BackingFile::create(storage, by_name, &cache)
            }
            other => other,
        }?;
        file.set_size(args.size)?;
        file.set_modified(SystemTime::now())?;
        file.settle()?;
        if let Some(inode) = inode {
            file.summarize(inode.file(), sys::ctime(&sys::stat(inode.file())?));
        }
        place.tree.commit()
    };
    resize().with_context(|| quoted(&place.show(&name)))?;
    Ok(Status::Done)
}

pub(crate) fn new_disk(args: &NewDiskArgs) -> anyhow::Result<Status> {
    let exists = args.image.exists();
    if exists && (!args.image.is_file() || Sink::at(&args.image).is_some()) {
        bail!("{} is not a regular file, so it cannot be an image", quoted(&args.image));
    }
    if exists && !args.force {
        bail!("{} exists; use --force to overwrite it", quoted(&args.image));
    }
    let make = || {
        let _lock = exists.then(|| StoreLock::acquire(&args.image, Access::Write)).transpose()?;
        stream::make_file(&args.image, &fresh_file(), args.force, &mut |storage| {
            Image::format(storage, args.size)
        })
    };
    make().with_context(|| format!("cannot make {}", quoted(&args.image)))?;
    Ok(Status::Done)
}
