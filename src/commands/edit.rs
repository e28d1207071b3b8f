//! `pleatfs rm` and `pleatfs truncate`.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, bail};
use rustix::fs::FileType;

use super::Exit;
use super::common::links::Links;
use super::common::options::parse_size;
use super::common::output::quoted;
use super::common::packing::reclaim;
use super::common::place::Place;
use super::common::policy_finder::PolicyFinder;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::offline::{Name, Opened, walk};
use crate::store::{Access, Packing, Policy};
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

fn reclaim_beside(place: &Place, name: &Name) {
    reclaim(place, &name.split().map(|it| it.0).unwrap_or_default(), &Packing::default());
}

pub(crate) fn rm(args: &RmArgs) -> anyhow::Result<Exit> {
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
    reclaim_beside(&place, &name);
    Ok(Exit::Done)
}

pub(crate) fn truncate(args: &TruncateArgs) -> anyhow::Result<Exit> {
    let place = Place::store(&args.store, Access::Write)?;
    let name = Name::parse(&args.name)?;
    let resize = || -> Result<()> {
        let (meta, links) = (place.tree.stat(&name)?, Links::within(&[place.route().into()]));
        if meta.kind != FileType::RegularFile {
            return Err(Error::Invalid("not a regular file".into()));
        }
        place.check_image_unshared(&links)?;
        let (Opened { storage, file: inode, .. }, cache) =
            (place.tree.open(&name, Access::Write)?, Cache::default());
        inode
            .iter()
            .try_for_each(|file| links.sharing(&meta).check(file.file(), false).map(drop))?;
        let inherited =
            PolicyFinder::below(Some(place.locate(&place.top))).for_file(&place.locate(&name));
        let by_name = Policy::default().settings(inherited);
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
            file.summarize(sys::ctime(&sys::stat(inode.file())?));
        }
        place.tree.commit()
    };
    resize().with_context(|| quoted(&place.show(&name)))?;
    reclaim_beside(&place, &name);
    Ok(Exit::Done)
}
