//! `pleatfs new-disk`.

use std::path::PathBuf;

use anyhow::{Context, bail};

use super::Exit;
use super::common::options::parse_size;
use super::common::output::quoted;
use super::common::sink::Sink;
use super::common::stream;
use super::common::stream::fresh_file;
use crate::offline::image::Image;
use crate::store::{Access, StoreLock};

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

pub(crate) fn new_disk(args: &NewDiskArgs) -> anyhow::Result<Exit> {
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
    Ok(Exit::Done)
}
