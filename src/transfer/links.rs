//! Counting hard links, to find the files that have a link outside the paths that a command was given.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::OnceLock;

use rustix::fs::FileType;

use super::tree::Tree;
use super::{DirTree, Meta, walk};
use crate::paths::real;
use crate::store::Sharing;

/// By device and inode number: how many links have not been found.
type Counts = HashMap<(u64, u64), u64>;

/// How many hard links files have within some trees. Counting waits until a file with several is met.
pub(crate) struct Links {
    trees: Vec<PathBuf>,
    counts: OnceLock<Counts>,
}

impl Links {
    pub fn within(trees: &[PathBuf]) -> Self {
        Self { trees: trees.into(), counts: OnceLock::new() }
    }

    /// A link is identified by its directory's inode and its name, since trees may overlap or be bind
    /// mounts of each other.
    fn count(&self) -> Counts {
        let (mut names, mut missing) = (HashSet::new(), Counts::new());
        let trees: BTreeSet<_> = self.trees.iter().map(|path| real(path)).collect();
        for (tree, top) in trees.iter().filter_map(|path| DirTree::around(path).ok()) {
            for (name, meta) in walk(&tree, top) {
                if let Ok(Meta {
                    kind: FileType::RegularFile,
                    links: links @ 2..,
                    identity: Some(file),
                    ..
                }) = meta
                    && let Some((parent, entry)) = name.split()
                    && let Ok(parent) = tree.stat(&parent)
                    && names.insert((parent.identity, entry.to_owned()))
                {
                    let left = missing.entry(file).or_insert(links);
                    *left = left.saturating_sub(1);
                }
            }
        }
        missing
    }

    /// The files that have several links, all within the trees.
    pub fn enclosed(&self) -> Vec<(u64, u64)> {
        self.counts
            .get_or_init(|| self.count())
            .iter()
            .filter(|it| *it.1 == 0)
            .map(|it| *it.0)
            .collect()
    }

    pub fn sharing(&self, meta: &Meta) -> Sharing {
        let is_enclosed = |file| self.counts.get_or_init(|| self.count()).get(&file) == Some(&0);
        match meta.identity.filter(|_| meta.links > 1).map(is_enclosed) {
            Some(false) => Sharing::LinkedElsewhere,
            _ => Sharing::Unknown,
        }
    }
}
