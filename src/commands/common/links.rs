//! Counting hard links, to find the files that have a link outside the paths that a command was given.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::FileType;

use super::paths::real;
use crate::offline::{Directory, Meta, Tree, walk};
use crate::store::{Sharing, live_mounts};

type Counts = HashMap<(u64, u64), u64>;

/// How many hard links files have within some trees. Counting waits until a file with several is met.
pub(crate) struct Links {
    trees: Vec<PathBuf>,
    counts: OnceLock<Counts>,
}

/// Widens a path in a mount to the whole mount, since all links there lead through one daemon.
fn widened(path: &Path) -> Option<PathBuf> {
    let path = real(path);
    let device = rustix::fs::stat(&path).ok()?.st_dev;
    let views = live_mounts().into_iter().filter(|mount| mount.device == device);
    Some(views.min_by_key(|mount| mount.root.as_os_str().len()).map_or(path, |mount| mount.target))
}

impl Links {
    pub fn within(trees: &[PathBuf]) -> Self {
        Self { trees: trees.into(), counts: OnceLock::new() }
    }

    /// A link is identified by its directory's inode and its name, since trees may overlap or be bind
    /// mounts of each other.
    fn count(&self) -> Counts {
        let mut names = HashSet::new();
        let trees: BTreeSet<_> = self.trees.iter().filter_map(|path| widened(path)).collect();
        for (tree, top) in trees.iter().filter_map(|path| Directory::around(path).ok()) {
            for (name, meta) in walk(&tree, top) {
                if let Ok(Meta {
                    kind: FileType::RegularFile,
                    links: 2..,
                    identity: Some(file),
                    ..
                }) = meta
                    && let Some((parent, entry)) = name.split()
                    && let Ok(parent) = tree.stat(&parent)
                {
                    names.insert((file, parent.identity, entry.to_owned()));
                }
            }
        }
        let mut counts = Counts::new();
        names.into_iter().for_each(|(file, ..)| *counts.entry(file).or_default() += 1);
        counts
    }

    pub fn sharing(&self, meta: &Meta) -> Sharing {
        let named =
            |file| self.counts.get_or_init(|| self.count()).get(&file).copied().unwrap_or(0);
        match meta.identity.filter(|_| meta.links > 1).map(named) {
            Some(named) if named < meta.links => Sharing::LinkedElsewhere,
            _ => Sharing::Unknown,
        }
    }
}
