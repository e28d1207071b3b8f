//! Copying a file or a whole tree from one [`Tree`] to another.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::fs::FileType;
use rustix::io::Errno;

use super::tree::{Naming, NewEntry};
use super::{Meta, Name, Tree, walk};
use crate::error::{Error, Result};
use crate::storage::Storage;
use crate::store::{Access, Pace, map_files};

/// Fills a new file from an old one. It is told the new file's name.
pub(crate) type CopyFile<'a> =
    &'a (dyn Fn(Arc<dyn Storage>, Arc<dyn Storage>, &Name) -> Result<()> + Sync);

/// This many files are gathered, and then copied side by side.
const BATCH: usize = 1024;

/// A file's old name, its new one and its attributes.
type Pending = (Name, Name, Meta);

pub(crate) struct Transfer<'a> {
    pub from: &'a dyn Tree,
    pub to: &'a dyn Tree,
    pub replace: bool,
    /// Vets each new name.
    pub accept: fn(&Name) -> Result<()>,
    pub copy_file: CopyFile<'a>,
}

/// Makes `name` a directory unless it is one. Returns whether it is new.
fn ensure_dir(tree: &dyn Tree, name: &Name) -> Result<bool> {
    match tree.stat(name) {
        Ok(meta) if meta.kind == FileType::Directory => Ok(false),
        Ok(meta) if meta.kind == FileType::Symlink => Err(Error::Invalid(format!(
            "{:?} is a symbolic link, which could lead out of the store",
            name.as_path()
        ))),
        Ok(_) => Err(Errno::NOTDIR.into()),
        Err(_) => tree.make_dir(name).map(|()| true),
    }
}

/// Makes the directories above `name` that are missing.
pub(crate) fn make_parents(tree: &dyn Tree, name: &Name) -> Result<()> {
    let mut at = Name::default();
    for part in name.as_path().parent().into_iter().flatten() {
        at = at.join(part);
        if tree.stat(&at).is_err() {
            at.check_prefix()?;
        }
        if ensure_dir(tree, &at)? {
            tree.set_meta(&at, &Meta::fresh(FileType::Directory, 0o777))?;
        }
    }
    Ok(())
}

impl Transfer<'_> {
    /// Copies `source` to `target` with modes, times, xattrs and hard links. A directory is merged into one that
    /// exists. `failed` is called for each entry that cannot be copied, and returns whether to go on.
    pub fn run(&self, source: &Name, target: &Name, failed: &mut dyn FnMut(&Name, Error) -> bool) {
        let (mut first_names, mut new_dirs) = (HashMap::new(), Vec::new());
        // In an image, files that are written side by side would be interleaved.
        let (mut batch, may_batch) = (Vec::new(), self.to.usage().is_none());
        // Listed in advance, in case the target lies inside the source.
        for (name, meta) in walk(self.from, source.clone()).collect::<Vec<_>>() {
            let new_name = name.rebased(source, target);
            let naming = Naming { replace: self.replace, sync: name == *source };
            let copied = meta.and_then(|meta| {
                (self.accept)(&new_name)?;
                let meta = match self.from.xattrs(&name) {
                    Ok(xattrs) => Meta { xattrs, ..meta },
                    // It may have had an ACL.
                    Err(error) if error.is_disk_error() => {
                        failed(
                            &name,
                            Error::damaged(format!("its copy lacks its xattrs: {error}")),
                        );
                        Meta { mode: meta.mode & !0o077, ..meta }
                    }
                    Err(error) => return Err(error),
                };
                if meta.kind == FileType::Directory {
                    new_dirs.extend(ensure_dir(self.to, &new_name)?.then(|| (name.clone(), meta)));
                    return Ok(());
                }
                if may_batch
                    && meta.kind == FileType::RegularFile
                    && meta.links <= 1
                    && !naming.sync
                {
                    batch.push((name.clone(), new_name, meta));
                    return Ok(());
                }
                let first_name = meta.identity.and_then(|identity| first_names.get(&identity));
                if !first_name
                    .map_or(Ok(false), |first_name| self.to.link(first_name, &new_name, naming))?
                {
                    self.copy(&name, &new_name, &meta, naming)?;
                    first_names.extend(meta.identity.map(|identity| (identity, new_name)));
                }
                Ok(())
            });
            if copied.is_err_and(|error| !failed(&name, error))
                || (batch.len() == BATCH && !self.copy_all(&std::mem::take(&mut batch), failed))
            {
                break;
            }
        }
        self.copy_all(&batch, failed);
        // Last, since filling a directory changes its time and may need rights that its mode lacks.
        for (name, meta) in new_dirs.iter().rev() {
            if let Err(error) = self.to.set_meta(&name.rebased(source, target), meta) {
                failed(name, error);
            }
        }
    }

    /// Returns whether to go on.
    fn copy_all(&self, batch: &[Pending], failed: &mut dyn FnMut(&Name, Error) -> bool) -> bool {
        let (naming, is_full) =
            (Naming { replace: self.replace, sync: false }, AtomicBool::new(false));
        let copy = |(name, new_name, meta): &Pending| {
            if is_full.load(Relaxed) {
                return Err(Errno::NOSPC.into());
            }
            let copied = self.copy(name, new_name, meta, naming);
            copied.inspect_err(|error| _ = is_full.fetch_or(error.is_disk_full(), Relaxed))
        };
        let pace = if self.replace { Pace::Syncing(Duration::MAX) } else { Pace::Busy };
        let results = map_files(batch, |(.., meta)| meta.len, pace, copy);
        batch
            .iter()
            .zip(results)
            .all(|((name, ..), copied)| copied.err().is_none_or(|error| failed(name, error)))
    }

    fn copy(&self, name: &Name, new_name: &Name, meta: &Meta, naming: Naming) -> Result<()> {
        let mut fill =
            |new| (self.copy_file)(self.from.open(name, Access::Read)?.storage, new, new_name);
        let content = match meta.kind {
            FileType::RegularFile => NewEntry::File(&mut fill),
            FileType::Symlink => NewEntry::Symlink(self.from.read_link(name)?),
            _ => NewEntry::Special,
        };
        self.to.make(new_name, meta, content, naming)
    }
}
