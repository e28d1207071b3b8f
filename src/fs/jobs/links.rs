//! Meeting a file with several hard links once, and finding out whether it has one outside the store.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::PathBuf;

use super::packer::Offer;
use super::run::{Met, Run};
use super::walk::{Entry, Walker};
use crate::error::Result;
use crate::fs::NodeId;
use crate::store::Sharing;

/// How many files with names elsewhere are reported.
const SAMPLED: usize = 200;

type Inode = (u64, u64);

fn inode_of(entry: &Entry) -> Inode {
    (entry.stat.st_dev, entry.stat.st_ino)
}

#[derive(Default)]
struct Linked<'a> {
    /// A bind mount can show one name twice.
    names: HashSet<(NodeId, OsString)>,
    waiting: Option<Met<'a>>,
    /// If it is to be packed: its logical size, and the paths that have been counted.
    packing: Option<(u64, Vec<PathBuf>)>,
}

#[derive(Default)]
pub(super) struct Links<'a>(HashMap<Inode, Linked<'a>>);

impl<'a> Links<'a> {
    /// Counts a name, and returns whether it is its file's first.
    pub fn count(&mut self, run: &Run, entry: &Entry) -> bool {
        let Linked { names, packing, .. } = self.0.entry(inode_of(entry)).or_default();
        packing.iter_mut().for_each(|(_, paths)| paths.push(run.path(entry)));
        names.insert((entry.parent.node.id, entry.name.clone())) && names.len() == 1
    }

    /// Keeps `file` until all names have been counted. With a `size`, it is then to be packed.
    pub fn hold(&mut self, run: &Run, file: Met<'a>, size: Option<u64>) {
        let linked = self.0.entry(inode_of(&file.entry)).or_default();
        linked.packing = size.map(|size| (size, vec![run.path(&file.entry)]));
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
                self.count(run, entry);
            }
            run.past_freezes(|| run.go_on()).map(|()| true)
        })
    }

    /// Takes the files that are to be packed, and whose names have all been counted.
    pub fn take_offers(&mut self) -> Vec<Offer<'a>> {
        let whole = self.0.values_mut().filter(|linked| !Self::lacks_names(linked));
        let offer = |linked: &mut Linked<'a>| {
            let (size, paths) = linked.packing.take()?;
            Some(Offer::new(linked.waiting.take()?, size, paths))
        };
        let mut offers = Vec::from_iter(whole.filter_map(offer));
        offers.sort_by(|one, other| one.paths[0].cmp(&other.paths[0]));
        offers
    }

    /// Some of the files that lack names: their inode numbers, and how many names.
    pub fn outside(&self) -> Vec<(u64, usize)> {
        let lack = |linked: &Linked| {
            let stat = linked.waiting.as_ref().filter(|_| Self::lacks_names(linked))?.entry.stat;
            Some((stat.st_ino, stat.st_nlink as usize - linked.names.len()))
        };
        self.0.values().filter_map(lack).take(SAMPLED).collect()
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
