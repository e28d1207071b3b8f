//! Meeting a file with several hard links once, and finding out whether it has one outside the store.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;

use super::run::{Met, Run};
use super::walk::{Entry, Walker};
use crate::error::Result;
use crate::fs::NodeId;
use crate::store::Sharing;

type Inode = (u64, u64);

fn inode_of(entry: &Entry) -> Inode {
    (entry.stat.st_dev, entry.stat.st_ino)
}

#[derive(Default)]
struct Linked<'a> {
    /// A bind mount can show one name twice.
    names: HashSet<(NodeId, OsString)>,
    waiting: Option<Met<'a>>,
}

#[derive(Default)]
pub(super) struct Links<'a>(HashMap<Inode, Linked<'a>>);

impl<'a> Links<'a> {
    /// Counts a name, and returns whether it is its file's first.
    pub fn count(&mut self, entry: &Entry) -> bool {
        let names = &mut self.0.entry(inode_of(entry)).or_default().names;
        names.insert((entry.parent.node.id, entry.name.clone())) && names.len() == 1
    }

    /// Keeps `file` until all names have been counted.
    pub fn hold(&mut self, file: Met<'a>) {
        let linked = self.0.entry(inode_of(&file.entry)).or_default();
        linked.waiting = Some(file);
    }

    /// Has a waiting file go by `entry`, if that comes first in a sorted list of paths.
    pub fn prefer(&mut self, run: &Run, entry: Entry<'a>) {
        if let Some(file) = self.0.get_mut(&inode_of(&entry)).and_then(|it| it.waiting.as_mut())
            && run.path(&entry) < run.path(&file.entry)
        {
            file.entry = Entry { branch: file.entry.branch, ..entry };
        }
    }

    fn lacks_names(linked: &Linked) -> bool {
        linked.waiting.as_ref().is_some_and(|it| linked.names.len() < it.entry.stat.st_nlink as _)
    }

    /// Looks in all of the store for the names that the subtree lacks.
    pub fn search(&mut self, run: &Run, walker: &Walker) -> Result<()> {
        if !self.0.values().any(Self::lacks_names) {
            return Ok(());
        }
        walker.each_entry(|entry| {
            if self.0.contains_key(&inode_of(entry)) {
                self.count(entry);
            }
            run.past_freezes(|| run.go_on()).map(|()| true)
        })
    }

    /// The waiting files. The links of the `enclosed` ones are known to be no obstacle.
    pub fn release(self, enclosed: &[Inode]) -> Vec<Met<'a>> {
        let enclosed: HashSet<_> = enclosed.iter().collect();
        let release = |(inode, linked): (Inode, Linked<'a>)| {
            let is_outside = Self::lacks_names(&linked) && !enclosed.contains(&inode);
            let sharing = if is_outside { Sharing::LinkedElsewhere } else { Sharing::Unknown };
            Some(Met { sharing, ..linked.waiting? })
        };
        let mut files: Vec<_> = self.0.into_iter().filter_map(release).collect();
        files.sort_unstable_by_key(|file| inode_of(&file.entry));
        files
    }
}
