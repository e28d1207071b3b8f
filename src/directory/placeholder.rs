//! The empty directory that stands in for one whose files lie beside it, and the xattr that identifies it.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::io::Errno;

use crate::console::quoted;
use crate::sys::{self, Dir, xattr};

/// Marks the placeholder. Its value is a random *tag*, which is unlikely to occur in any xattr's name.
pub(super) const ROLE_XATTR: &str = "user.pleatfs.placeholder";

/// With a longer tag, the longest xattr name that a store can hold would be too long once tagged.
const TAG_LEN: usize = 4;
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

pub(super) fn mark_as_placeholder(dir: &Dir) -> Result<()> {
    set_role(dir, &[(); TAG_LEN].map(|()| fastrand::alphanumeric() as u8))
}

pub(super) fn is_placeholder(path: &Path) -> bool {
    Dir::open(path).is_ok_and(|dir| role_of(&dir).is_some())
}

pub(super) fn role_of(dir: &Dir) -> Option<Vec<u8>> {
    xattr::get(dir, ROLE_XATTR).ok()
}

pub(super) fn set_role(dir: &Dir, role: &[u8]) -> Result<()> {
    match sys::with_mode_lifted(dir, || xattr::set(dir, ROLE_XATTR, role)) {
        Err(Errno::OPNOTSUPP) => bail!("its filesystem has no extended attributes, which it needs"),
        other => Ok(other.and_then(|()| dir.sync())?),
    }
}

/// Makes a placeholder with the owner, mode and ACLs of `model`, so that programs have the same access.
pub(super) fn make_placeholder(path: &Path, model: &Path) -> Result<()> {
    fs::DirBuilder::new()
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot make {}", quoted(path)))?;
    let fit = || {
        let (like, from, to) = (model.metadata()?, Dir::open(model)?, Dir::open(path)?);
        // Without root, `chown` fails for a group that we are not in. The group's
        // permissions are then dropped.
        let has_group = std::os::unix::fs::chown(path, Some(like.uid()), Some(like.gid())).is_ok();
        for name in ACLS.iter().filter(|_| has_group) {
            _ = xattr::get(&from, name).map(|acl| xattr::set(&to, name, &acl));
        }
        let mode = like.mode() & if has_group { 0o7777 } else { 0o1707 } | 0o700;
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
        mark_as_placeholder(&to)
    };
    fit().inspect_err(|_| _ = fs::remove_dir(path))
}
