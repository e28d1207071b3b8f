//! The attribute that tells the placeholder from the store.

use std::path::Path;

use anyhow::{Result, bail};
use rustix::io::Errno;

use crate::sys::{self, Dir, xattr};

/// Marks the placeholder. Its value is a random *tag*, which no attribute's name is likely to hold.
pub(super) const ROLE_XATTR: &str = "user.pleatfs.placeholder";

/// Goes before the tag once the files have no attributes of ours.
pub(super) const CLEARED: &[u8] = b"cleared";

/// With a longer one, the longest name that a store can hold could not be tagged.
const TAG_LEN: usize = 4;

pub(super) fn mark_as_placeholder(path: &Path) -> Result<()> {
    set_role(path, &[(); TAG_LEN].map(|()| fastrand::alphanumeric() as u8))
}

pub(super) fn role_of(path: &Path) -> Option<Vec<u8>> {
    xattr::get(Dir::open(path).ok()?, ROLE_XATTR).ok()
}

pub(super) fn set_role(path: &Path, role: &[u8]) -> Result<()> {
    let dir = Dir::open(path)?;
    match sys::as_owner_of_attributes(&dir, || xattr::set(&dir, ROLE_XATTR, role)) {
        Err(Errno::OPNOTSUPP) => bail!("its filesystem has no extended attributes, which it needs"),
        other => Ok(other.and_then(|()| dir.sync())?),
    }
}
