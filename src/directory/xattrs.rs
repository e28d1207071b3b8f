//! The extended attributes of a tree that is about to become a store, or has been one.

use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::placeholder::{ROLE_XATTR, role_of, set_role};
use crate::console::{interrupt, quoted};
use crate::format::{Marker, resembles_backing_file};
use crate::pack::POOL_NAME;
use crate::storage::MARK_XATTR;
use crate::store::{Access, RULE_XATTR, STORE_XATTR, own_xattrs, shown_xattr};
use crate::sys::{self, Dir, xattr};
use crate::transfer::{DirTree, Name, Tree, walk};

/// Prefixed to a placeholder's tag once our xattrs have been removed from all files.
const CLEARED: &[u8] = b"cleared";

/// Whether `name` belongs to another user or, if it cannot be `stat`ed, its parent does.
fn is_or_is_in_foreign(tree: &dyn Tree, name: &Name) -> bool {
    let entry = tree.stat(name).or_else(|_| tree.stat(&name.split().unwrap_or_default().0));
    entry.is_ok_and(|meta| !sys::has_rights_of(meta.uid))
}

/// Calls `visit` with each file and directory at and below `tops` that we can get at, its
/// descriptor, and [`own_xattrs`] of it.
fn visit_all(
    tree: &DirTree,
    tops: Vec<Name>,
    mut visit: impl FnMut(&Name, &OwnedFd, Vec<Vec<u8>>) -> Result<()>,
) -> Result<()> {
    for (name, meta) in tops.into_iter().flat_map(|top| walk(tree, top)) {
        let mut look = || {
            let kind = meta.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?.kind;
            if !matches!(kind, FileType::RegularFile | FileType::Directory) {
                return Ok(());
            }
            let inode = tree.pin(&name)?;
            visit(&name, &inode, own_xattrs(&inode))
        };
        // Skip another user's entries that we cannot read: our daemon cannot read them either.
        let is_closed = || {
            is_or_is_in_foreign(tree, &name)
                && (meta.is_err()
                    || tree.open(&name, Access::Read).is_err_and(|it| it.is(Errno::ACCESS)))
        };
        look()
            .or_else(|error| if is_closed() { Ok(()) } else { Err(error) })
            .with_context(|| quoted(&Path::new(".").join(name.as_path())))?;
    }
    Ok(())
}

/// The files of a tree that a mount would take for backing files or packs.
pub(super) struct LookAlikes(DirTree, Vec<Name>);

impl LookAlikes {
    /// Changes nothing. Fails if the tree holds xattrs that a mount would misread.
    pub fn find(tree: DirTree, tops: Vec<Name>) -> Result<Self> {
        let mut found = Vec::new();
        visit_all(&tree, tops, |name, inode, attributes| {
            interrupt::check()?;
            let is_harmless = |attribute: &[u8]| {
                [RULE_XATTR, STORE_XATTR, ROLE_XATTR].map(str::as_bytes).contains(&attribute)
                    || (attribute == MARK_XATTR.as_bytes()
                        && Marker::of_inode(inode).is_ok_and(Marker::is_plain))
            };
            if let Some(attribute) = attributes.iter().find(|it| !is_harmless(it)) {
                bail!(
                    "it has the attribute {}, as in a store; move it out, or use `pleatfs mount` on a store",
                    String::from_utf8_lossy(attribute)
                );
            }
            if name.as_path() == Path::new(POOL_NAME) {
                bail!("it has packs, as a store does; use `pleatfs mount` on a store");
            }
            let stat = sys::stat(inode)?;
            if sys::is_regular(&stat) && attributes.is_empty() {
                let storage = tree.open(name, Access::Read)?.storage;
                found.extend(
                    (resembles_backing_file(&*storage, stat.st_size as u64)? || tree.is_pack(name))
                        .then(|| name.clone()),
                );
            }
            Ok(())
        })?;
        Ok(Self(tree, found))
    }

    /// Takes the marks off again, from a tree that has not become a store after all.
    pub fn unmark(&self) {
        let Self(tree, names) = self;
        for opened in names.iter().filter_map(|name| tree.open(name, Access::Read).ok()) {
            _ = Marker::default().remove(&*opened.storage);
        }
    }

    pub fn mark_plain(&self) -> Result<()> {
        let Self(tree, names) = self;
        for name in names {
            let mark = || {
                let storage = tree.open(name, Access::Read)?.storage;
                anyhow::Ok(
                    Marker::default().set_plain(&*storage).and_then(|()| storage.sync_all())?,
                )
            };
            mark().with_context(|| format!("cannot mark {} as plain", quoted(name.as_path())))?;
        }
        Ok(())
    }
}

/// The temporary prefix for a user's xattr that looks like ours, while it is renamed from its escaped
/// name to its own. Its own name may be another xattr's escaped name, so without this step a rerun
/// could not tell the two apart.
fn tagged(tag: &[u8]) -> Vec<u8> {
    [MARK_XATTR.as_bytes(), b"-", tag].concat()
}

fn rename(inode: &OwnedFd, old: &[u8], new: &[u8]) -> rustix::io::Result<()> {
    sys::with_mode_lifted(inode, || {
        xattr::set(inode, new, &xattr::get(inode, old)?)?;
        xattr::remove(inode, old)
    })
}

/// Removes our xattrs from a tree in which every file is plain, and puts `tag` into the names of the user's
/// xattrs that look like ours. Safe to repeat. Returns whether there are any of those.
fn remove_ours(tree: &DirTree, tag: &[u8]) -> Result<bool> {
    let (tagged, mut has_users) = (tagged(tag), false);
    visit_all(tree, vec![Name::default()], |_, inode, mut attributes| {
        has_users |=
            attributes.iter().any(|it| it.starts_with(&tagged) || shown_xattr(it).is_some());
        attributes.retain(|name| !name.starts_with(&tagged));
        // Ours are removed first, since renaming an xattr needs space.
        for ours in attributes.iter().filter(|name| shown_xattr(name).is_none()) {
            sys::with_mode_lifted(inode, || xattr::remove(inode, ours))?;
        }
        for stored in &attributes {
            if let Some(shown) = shown_xattr(stored) {
                rename(inode, stored, &[&tagged, &shown[MARK_XATTR.len()..]].concat())?;
            }
        }
        Ok(())
    })?;
    Ok(tree.commit().map(|()| has_users)?)
}

/// Gives the attributes that have `tag` their own names again. It can be repeated.
fn restore_users(tree: &DirTree, tag: &[u8]) -> Result<()> {
    let tagged = tagged(tag);
    visit_all(tree, vec![Name::default()], |_, inode, attributes| {
        for name in &attributes {
            if let Some(rest) = name.strip_prefix(&tagged[..]) {
                rename(inode, name, &[MARK_XATTR.as_bytes(), rest].concat())?;
            }
        }
        Ok(())
    })?;
    Ok(tree.commit()?)
}

/// Gives a tree in which every file is plain exactly the xattrs that a mount showed. Safe to repeat, since
/// the [`ROLE_XATTR`] of `placeholder` records the progress.
pub(super) fn clear(top: &Path, placeholder: &Dir) -> Result<()> {
    let Some(role) = role_of(placeholder) else { return Ok(()) };
    let (tree, tag) = (DirTree::open(top)?, role.strip_prefix(CLEARED).unwrap_or(&role));
    if !role.starts_with(CLEARED) {
        if !remove_ours(&tree, tag)? {
            return Ok(());
        }
        set_role(placeholder, &[CLEARED, tag].concat())?;
    }
    restore_users(&tree, tag)
}
