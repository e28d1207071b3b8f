//! The disk space that a tree takes, as `df` counts it.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use rustix::fs::FileType;

use super::{Directory, Meta, Name, Tree, walk};
use crate::store::{Access, shared_extents};
use crate::sys::FilesystemKind;

#[derive(Clone, Copy, Default)]
pub(crate) struct DiskUsage {
    pub bytes: u64,
    /// The part of `bytes` that is shared with a copy or a snapshot outside the tree, and so stays
    /// allocated when the tree releases it.
    held_elsewhere: u64,
}

/// Counts each inode once, and each extent that files share.
#[derive(Default)]
pub(crate) struct UsageCounter {
    linked: HashSet<(u64, u64)>,
    /// By device and physical offset: each shared extent's length, and whether it has been seen twice.
    shared: HashMap<(u64, u64), (u64, bool)>,
    /// By device, whether its files can share extents.
    can_share: HashMap<u64, bool>,
    bytes: u64,
}

impl UsageCounter {
    /// Returns the bytes that the entry adds, and whether it shares any extents.
    pub fn add(&mut self, tree: &Directory, name: &Name, meta: &Meta) -> (u64, bool) {
        let (is_file, identity) =
            (meta.kind == FileType::RegularFile, meta.identity.unwrap_or_default());
        if is_file && meta.links > 1 && !self.linked.insert(identity) {
            return (0, false);
        }
        let can_share = || {
            tree.pin(name)
                .is_ok_and(|it| FilesystemKind::of(it).is_ok_and(FilesystemKind::can_share_extents))
        };
        let may_share = is_file
            && meta.on_disk > 0
            && *self.can_share.entry(identity.0).or_insert_with(can_share);
        let file = may_share.then(|| tree.open(name, Access::Read).ok()?.file).flatten();
        let (extents, mut bytes) =
            (file.map_or(Vec::new(), |it| shared_extents(it.file())), meta.on_disk);
        for extent in &extents {
            let len = extent.end - extent.start;
            let known = self.shared.entry((identity.0, extent.start));
            known
                .and_modify(|it| (it.1, bytes) = (true, bytes.saturating_sub(len.min(it.0))))
                .or_insert((len, false));
        }
        self.bytes += bytes;
        (bytes, !extents.is_empty())
    }

    /// Adds what can be seen at and below `path`, in a store or among ordinary files.
    pub fn add_all(&mut self, path: &Path) {
        let Ok((tree, top)) = Directory::around(path) else { return };
        let mut is_first = true;
        for (name, meta) in walk(&tree, top) {
            let Ok(meta) = meta else { continue };
            // If `path` is a single packed file, the walk does not reach its pack, so add its share.
            if std::mem::take(&mut is_first)
                && let Ok(Some(member)) = tree.member(&name)
            {
                self.bytes += member.share();
            }
            self.add(&tree, &name, &meta);
        }
    }

    pub fn total(&self) -> DiskUsage {
        let held_elsewhere = self.shared.values().filter(|it| !it.1).map(|it| it.0).sum();
        DiskUsage { bytes: self.bytes, held_elsewhere }
    }
}

impl DiskUsage {
    pub fn of(path: &Path) -> Self {
        let mut counter = UsageCounter::default();
        counter.add_all(path);
        counter.total()
    }

    /// This usage, plus the bytes that the tree has released since `before` but a copy or a
    /// snapshot still holds.
    pub fn since(self, before: Self) -> u64 {
        self.bytes + before.held_elsewhere.saturating_sub(self.held_elsewhere)
    }
}
