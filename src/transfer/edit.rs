//! Removing and truncating files in a store or an image.

use std::time::SystemTime;

use anyhow::{Context, bail};
use rustix::fs::FileType;

use super::tree::Opened;
use super::{Name, StoreTree, walk};
use crate::console::quoted;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::store::{Access, Rule};
use crate::sys;

pub(crate) fn remove(store: &StoreTree, name: &Name, is_recursive: bool) -> anyhow::Result<()> {
    if name.is_root() {
        bail!("NAME is the store itself; name something in it");
    }
    let doomed: Vec<_> =
        walk(&*store.tree, name.clone()).take(if is_recursive { usize::MAX } else { 2 }).collect();
    if doomed.len() > 1 && !is_recursive {
        bail!(
            "{} is a directory that is not empty; use -r to remove it all",
            quoted(&store.show(name))
        );
    }
    for (name, meta) in doomed.into_iter().rev() {
        meta.and_then(|_| store.tree.remove(&name)).with_context(|| quoted(&store.show(&name)))?;
    }
    Ok(store.tree.commit()?)
}

pub(crate) fn truncate(store: &StoreTree, name: &Name, size: u64) -> anyhow::Result<()> {
    let resize = || -> Result<()> {
        let (meta, links) = (store.tree.stat(name)?, store.links());
        if meta.kind != FileType::RegularFile {
            return Err(Error::Invalid("not a regular file".into()));
        }
        store.check_image_unshared(&links)?;
        let (Opened { storage, file: inode, .. }, cache) =
            (store.tree.open(name, Access::Write)?, Cache::default());
        inode
            .iter()
            .try_for_each(|file| links.sharing(&meta).check(file.file(), false).map(drop))?;
        let by_name = Rule::default().settings(store.inherited(name));
        let mut file = match BackingFile::open_or(storage.clone(), &cache, || by_name) {
            Err(Error::Damaged(_)) if size == 0 => BackingFile::create(storage, by_name, &cache),
            other => other,
        }?;
        file.set_size(size)?;
        file.set_modified(SystemTime::now())?;
        file.settle()?;
        if let Some(inode) = inode {
            file.summarize(sys::ctime(&sys::stat(inode.file())?));
        }
        store.tree.commit()
    };
    resize().with_context(|| quoted(&store.show(name)))
}
