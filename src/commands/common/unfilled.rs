//! Files that a restore has made and then failed to fill.
//!
//! Without root, GNU tar makes a read-only file, cannot give it its mark, and leaves it empty. A file that
//! was empty in the archive has been given its time or its mark, and so has been touched since it was made.

use crate::error::{Error, Result};
use crate::file::Damage;
use crate::format::Marker;
use crate::offline::{Meta, Name, Tree};
use crate::store::Access;

const REASON: &str = "it is empty, read-only and untouched since it was made, as tar without root leaves a file that it fails to extract";

/// Whether the entry `name` of an unmounted store looks like such a file.
pub(crate) fn is_unfilled(tree: &dyn Tree, name: &Name, meta: &Meta) -> Result<bool> {
    if !meta.kind.is_file() || meta.len > 0 || meta.mode & libc::S_IWUSR != 0 {
        return Ok(false);
    }
    let storage = tree.open(name, Access::Read)?.storage;
    let Some(stat) = storage.inode().map(|inode| inode.stat()).transpose()? else {
        return Ok(false);
    };
    Ok(stat.changed == stat.modified && Marker::read(&*storage)?.is_absent())
}

pub(crate) fn damage() -> Damage {
    Damage { is_length_unknown: true, ..Damage::new(None, &Error::damaged(REASON)) }
}
