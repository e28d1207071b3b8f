//! Files that a restore has made and then failed to fill.
//!
//! Without root, GNU tar makes a read-only file, cannot give it its mark, and leaves it empty. A file that
//! was empty in the archive has been given its time or its mark, and so has been touched since it was made.

use crate::error::{Error, Result};
use crate::file::Damage;
use crate::format::Marker;
use crate::storage::Storage;

const REASON: &str = "it is empty, read-only and untouched since it was made, as tar without root leaves a file that it fails to extract";

/// Whether a file of a store that has not been used since a restore looks like such a one.
pub(crate) fn is_unfilled(storage: &dyn Storage) -> Result<bool> {
    let stat = storage.inode().map(|inode| inode.stat()).transpose()?;
    let Some(stat) = stat.filter(|it| it.len == 0 && it.mode & libc::S_IWUSR == 0) else {
        return Ok(false);
    };
    Ok(stat.changed == stat.modified && Marker::read(storage)?.is_absent())
}

pub(crate) fn damage() -> Damage {
    Damage { is_length_unknown: true, ..Damage::new(None, &Error::damaged(REASON)) }
}
