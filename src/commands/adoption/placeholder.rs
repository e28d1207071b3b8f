//! The attribute that tells the placeholder from the store.

use std::path::Path;

use anyhow::{Result, bail};
use rustix::io::Errno;

use crate::sys::{self, Dir, xattr};

/// Marks the placeholder.
pub(super) const ROLE_XATTR: &str = "user.pleatfs.placeholder";

/// Its value while the files may have attributes of ours.
pub(super) const IN_USE: &[u8] = b"1";

/// Its value once all that look like ours are the user's.
pub(super) const CLEARED: &[u8] = b"cleared";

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
