//! Opening what is left of a store. That takes no lock, and needs no /proc.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use crate::directory::{Nested, Stage};
use crate::pack::{POOL_NAME, Pool, Strays};
use crate::paths::real;
use crate::sys::Dir;
use crate::transfer::DirTree;

/// `path` is a compressed directory that is not mounted, a store, a part of one, or any directory with stubs.
pub(crate) fn to_salvage(path: &Path) -> Result<DirTree> {
    let path = real(path);
    let nested = Nested::at(&path)?;
    // While the entries move, all are plain, and some are outside the store.
    let is_moving = matches!(nested.stage(), Ok(Some(stage)) if stage != Stage::Compressed);
    let (dir, top, below) = match nested.home().and_then(|home| home.open()) {
        Ok(store) if !is_moving => (store.try_clone()?, store, PathBuf::new()),
        _ => {
            let top = path.ancestors().find(|top| top.join(POOL_NAME).is_dir()).unwrap_or(&path);
            (Dir::open(&path)?, Dir::open(top)?, path.strip_prefix(top)?.into())
        }
    };
    let pool = Pool::to_salvage(Arc::new(top), Strays::for_stubs_in(&path));
    Ok(DirTree::to_salvage(dir, pool, below))
}
