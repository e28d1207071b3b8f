//! The extended attributes of a tree that is about to become a store, or has been one.

use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::FileType;

use super::others::is_foreign;
use super::placeholder::ROLE_XATTR;
use crate::commands::common::output::quoted;
use crate::format::{Mark, resembles_backing_file};
use crate::offline::{Directory, Name, Tree, walk};
use crate::storage::MARK_XATTR;
use crate::store::{Access, RULE_XATTR, shown_xattr};
use crate::sys::{self, xattr};

/// Calls `visit` with each file and directory of the tree that we can get at, its descriptor, and
/// the names of its attributes that begin like ours.
fn visit_all(
    top: &Path,
    mut visit: impl FnMut(&Directory, &Name, &OwnedFd, Vec<Vec<u8>>) -> Result<()>,
) -> Result<Directory> {
    let tree = Directory::open(top)?;
    for (name, meta) in walk(&tree, Name::default()) {
        let mut look = || {
            let kind = meta.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?.kind;
            if !matches!(kind, FileType::RegularFile | FileType::Directory) {
                return Ok(());
            }
            let inode = tree.pin(&name)?;
            let names = xattr::list(&inode).unwrap_or_default();
            let ours =
                names.split(|&byte| byte == 0).filter(|it| it.starts_with(MARK_XATTR.as_bytes()));
            visit(&tree, &name, &inode, ours.map(Into::into).collect())
        };
        // What another user has closed to us is closed to our daemon too.
        let is_closed = || {
            let entry =
                tree.stat(&name).or_else(|_| tree.stat(&name.split().unwrap_or_default().0));
            entry.is_ok_and(|meta| is_foreign(&meta))
                && (meta.is_err()
                    || tree.open(&name, Access::Read).is_err_and(|it| it.errno() == libc::EACCES))
        };
        look()
            .or_else(|error| if is_closed() { Ok(()) } else { Err(error) })
            .with_context(|| quoted(&top.join(name.as_path())))?;
    }
    Ok(tree)
}

/// The files of a tree that a mount would take for backing files, and decode.
pub(super) struct LookAlikes(Directory, Vec<Name>);

impl LookAlikes {
    /// It changes nothing, and fails if the tree holds attributes that a mount would misread.
    pub fn find(top: &Path) -> Result<Self> {
        let mut found = Vec::new();
        let tree = visit_all(top, |tree, name, inode, attributes| {
            let is_harmless = |attribute: &[u8]| {
                [RULE_XATTR, ROLE_XATTR].map(str::as_bytes).contains(&attribute)
                    || (attribute == MARK_XATTR.as_bytes()
                        && sys::as_owner(inode, || xattr::get(inode, attribute))
                            .is_ok_and(|it| Mark::parse(&it) == Mark::Plain))
            };
            if let Some(attribute) = attributes.iter().find(|it| !is_harmless(it)) {
                bail!(
                    "it has the attribute {}, as in a store; move it out, or use `pleatfs mount` on a store",
                    String::from_utf8_lossy(attribute)
                );
            }
            let stat = sys::stat(inode)?;
            if sys::is_regular(&stat) && attributes.is_empty() {
                let storage = tree.open(name, Access::Read)?.storage;
                found.extend(
                    resembles_backing_file(&*storage, stat.st_size as u64)?.then(|| name.clone()),
                );
            }
            Ok(())
        })?;
        Ok(Self(tree, found))
    }

    pub fn mark_plain(&self) -> Result<()> {
        let Self(tree, names) = self;
        for name in names {
            let mark = || {
                let storage = tree.open(name, Access::Read)?.storage;
                anyhow::Ok(Mark::Plain.set(&*storage).and_then(|()| storage.sync_all())?)
            };
            mark().with_context(|| format!("cannot mark {} as plain", quoted(name.as_path())))?;
        }
        Ok(())
    }
}

/// How a user's attribute that looks like ours begins on its way back to its own name. That name
/// may be the stored one of another, so a run that is repeated could not tell the two apart.
fn tagged(tag: &[u8]) -> Vec<u8> {
    [MARK_XATTR.as_bytes(), b"-", tag].concat()
}

fn rename(inode: &OwnedFd, old: &[u8], new: &[u8]) -> rustix::io::Result<()> {
    sys::as_owner_of_attributes(inode, || {
        xattr::set(inode, new, &xattr::get(inode, old)?)?;
        xattr::remove(inode, old)
    })
}

/// Takes our attributes off a tree in which every file is plain, and gives `tag` to those of the
/// user's that look like ours. It can be repeated.
pub(super) fn remove_ours(top: &Path, tag: &[u8]) -> Result<()> {
    let tagged = tagged(tag);
    let tree = visit_all(top, |_, _, inode, mut attributes| {
        attributes.retain(|name| !name.starts_with(&tagged));
        // Ours go first, since a renaming needs room.
        for ours in attributes.iter().filter(|name| shown_xattr(name).is_none()) {
            sys::as_owner_of_attributes(inode, || xattr::remove(inode, ours))?;
        }
        for stored in &attributes {
            if let Some(shown) = shown_xattr(stored) {
                rename(inode, stored, &[&tagged, &shown[MARK_XATTR.len()..]].concat())?;
            }
        }
        Ok(())
    })?;
    Ok(tree.commit()?)
}

/// Gives the attributes that have `tag` their own names again. It can be repeated.
pub(super) fn restore_users(top: &Path, tag: &[u8]) -> Result<()> {
    let tagged = tagged(tag);
    let tree = visit_all(top, |_, _, inode, attributes| {
        for name in &attributes {
            if let Some(rest) = name.strip_prefix(&tagged[..]) {
                rename(inode, name, &[MARK_XATTR.as_bytes(), rest].concat())?;
            }
        }
        Ok(())
    })?;
    Ok(tree.commit()?)
}
