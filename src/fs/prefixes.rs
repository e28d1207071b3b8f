//! What the prefixes of a node's name and of its directories' names ask for.

use std::ffi::OsStr;

use rustix::fs::XattrFlags;

use super::inodes::Namespace;
use super::{NodeId, Shared};
use crate::format::{Algorithm, Settings};
use crate::storage::MARK_XATTR;
use crate::store::own_prefix;
use crate::sys::{self, Dir};

/// The settings for a new file at or in node `id`, whose own name asks for `prefix`.
pub(super) fn settings_for(shared: &Shared, id: NodeId, prefix: Option<Algorithm>) -> Settings {
    let inherited = || shared.inodes.ancestry(id, own_prefix).into_iter().find_map(|(_, own)| own);
    shared.options.policy.settings(prefix.or_else(inherited))
}

/// The nearest prefix of directory `dir`, counting those that `--strip-prefix` took off a name.
pub(super) fn stripped<Guard>(
    shared: &Shared,
    names: &Namespace<Guard>,
    dir: NodeId,
) -> Option<Algorithm> {
    let kept = |id| {
        let mut hint = [0; 16];
        let path = names.dir(id).ok()?;
        let len = rustix::fs::getxattr(sys::proc_path(&*path), MARK_XATTR, &mut hint[..]).ok()?;
        std::str::from_utf8(&hint[..len]).ok()?.parse().ok()
    };
    shared
        .inodes
        .ancestry(dir, own_prefix)
        .into_iter()
        .find_map(|(id, own)| own.or_else(|| kept(id)))
}

/// Gives a directory whose name has lost its `prefix` the attribute that stands in for it.
pub(super) fn keep_stripped(dir: &Dir, name: &OsStr, prefix: Option<Algorithm>) {
    if let Some(prefix) = prefix.filter(|_| own_prefix(name).is_none())
        && let Ok(child) = dir.child(name)
        && let Err(errno) = rustix::fs::setxattr(
            sys::proc_path(&child),
            MARK_XATTR,
            prefix.to_string().as_bytes(),
            XattrFlags::empty(),
        )
    {
        log::warn!("files in {name:?} will not inherit its prefix: {errno}");
    }
}
