//! Listing a directory of a store or an image, with the sizes of all that is below each entry.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::PathBuf;

use rustix::fs::FileType;

use super::{Meta, Name, StoreTree, walk};
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::store::Access;

/// The regular files at or below one entry.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sizes {
    pub files: usize,
    pub logical: u64,
    pub stored: u64,
    /// The disk space, counted in whole blocks, that the files would take if plain, and that they take now.
    pub disk_before: u64,
    pub disk_after: u64,
}

#[derive(Default)]
pub(crate) struct Listed {
    pub entries: Vec<(OsString, FileType, Sizes)>,
    /// With hard links counted once.
    pub total: Sizes,
    pub failures: Vec<(PathBuf, Error)>,
}

impl Sizes {
    fn add(&mut self, other: Self) {
        self.files += other.files;
        self.logical = self.logical.saturating_add(other.logical);
        self.stored = self.stored.saturating_add(other.stored);
        self.disk_before = self.disk_before.saturating_add(other.disk_before);
        self.disk_after = self.disk_after.saturating_add(other.disk_after);
    }
}

/// A damaged file is still listed, with what is known of it.
fn measure(store: &StoreTree, name: &Name, meta: &Meta, sizes: &mut Sizes) -> Result<()> {
    let on_disk = if store.is_image() { meta.len } else { meta.on_disk };
    *sizes =
        Sizes { files: 1, logical: 0, stored: meta.len, disk_before: on_disk, disk_after: on_disk };
    let file = BackingFile::open(store.tree.open(name, Access::Read)?.storage, &Cache::new(0))?;
    sizes.logical = file.size();
    if let Some(member) = file.member() {
        (sizes.stored, sizes.disk_after) = (member.share(), on_disk + member.share());
    }
    if file.settings().is_some() {
        sizes.disk_before = file.plain_disk_size().unwrap_or(file.size());
    }
    Ok(())
}

pub(crate) fn list(store: &StoreTree, top: &Name) -> Result<Listed> {
    let entries = match store.tree.stat(top)?.kind {
        FileType::Directory => store.tree.list(top)?.iter().map(|entry| top.join(entry)).collect(),
        _ => vec![top.clone()],
    };
    let (mut listed, mut seen) = (Listed::default(), HashSet::new());
    for entry in entries {
        let (mut sizes, mut kind) = (Sizes::default(), None);
        for (name, meta) in walk(&*store.tree, entry.clone()) {
            let counted = meta.and_then(|meta| {
                kind.get_or_insert(meta.kind);
                let mut own = Sizes::default();
                let measured = meta.kind.is_file().then(|| measure(store, &name, &meta, &mut own));
                sizes.add(own);
                if meta.identity.is_none_or(|identity| seen.insert(identity)) {
                    listed.total.add(own);
                }
                measured.unwrap_or(Ok(()))
            });
            listed.failures.extend(counted.err().map(|error| (store.show(&name), error)));
        }
        let name = entry.as_path().file_name().unwrap_or_default();
        listed.entries.push((name.into(), kind.unwrap_or(FileType::Unknown), sizes));
    }
    Ok(listed)
}
