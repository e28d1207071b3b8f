//! From a file handle to a node, as NFS export and `open_by_handle_at` need.
//!
//! A handle holds the inode's number and generation. Opening the backing inode by a handle of the store's would
//! take root and would give no name, so the number is found in a walk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::jobs::walk::Walker;
use super::requests::names::Names;
use crate::error::{Error, Result};
use crate::fs::inodes::Link;
use crate::fs::{Attributes, NodeId, ROOT, Shared};

/// The most parent links that are followed, in case they form a cycle.
const MAX_DEPTH: usize = 2048;
/// The pause after a walk is at least this many times as long as the walk, so that handles of deleted
/// files cannot keep the daemon walking.
const REST_FOR_WALK: u32 = 20;

pub(crate) struct Export {
    shared: Arc<Shared>,
    names: Arc<Names>,
    /// Until when the result of the last walk of the store is used.
    walked: Mutex<Option<Instant>>,
}

impl Export {
    pub(in crate::fs) fn new(shared: Arc<Shared>, names: Arc<Names>) -> Self {
        Self { shared, names, walked: Mutex::default() }
    }

    /// Counts a lookup of the directory above node `id`.
    pub fn parent_of(&self, id: NodeId) -> Result<Attributes> {
        let parent =
            self.shared.inodes.ancestry(id, |_| ()).get(1).map_or(ROOT, |(parent, ())| *parent);
        self.shared.inodes.identity(id).and_then(|_| self.names.look_up_again(parent))
    }

    /// Counts a lookup of the node that had `id`, in this mount or an earlier one. The kernel checks
    /// its generation. This may take as long as a walk of the store.
    pub fn revive(&self, id: NodeId) -> Result<Attributes> {
        let find = || self.names.look_up_again(id).ok().or_else(|| self.reach(id, 0));
        let found = find().or_else(|| {
            self.walk_if_due();
            find()
        });
        match found.ok_or(Error::Stale)? {
            found if found.id == id => Ok(found),
            other => {
                self.names.forget(other.id, 1);
                Err(Error::Stale)
            }
        }
    }

    /// Looks up each component of a path to the inode with this `number`.
    fn reach(&self, number: u64, depth: usize) -> Option<Attributes> {
        if number == ROOT {
            return self.names.look_up_again(ROOT).ok();
        }
        let follow = |link: Link| {
            let dir = self.reach(link.parent, depth + 1)?.id;
            let found = self.names.lookup(dir, &link.name);
            self.names.forget(dir, 1);
            let found = found.ok()?;
            if found.stat.st_ino != number {
                self.names.forget(found.id, 1);
                return None;
            }
            Some(found)
        };
        let links = self.shared.inodes.places.of(number);
        // Only a file can have several valid names. For a directory, try only the last, which is the newest.
        let tried = if depth == 0 { links.len() } else { usize::from(depth < MAX_DEPTH) };
        links.into_iter().rev().take(tried).find_map(follow)
    }

    fn walk_if_due(&self) {
        let (mut walked, places) = (self.walked.lock(), &self.shared.inodes.places);
        let start = Instant::now();
        if walked.is_some_and(|until| start < until) {
            return;
        }
        places.begin_walk();
        let (inodes, walker) = (&self.shared.inodes, Walker::new(&self.shared, &self.names));
        _ = walker.each_entry(|entry| {
            // Only a lookup gives numbers to the inodes of another filesystem.
            let _known =
                entry.kind().is_dir().then(|| walker.look_up(entry.parent.node.id, &entry.name));
            if let Ok(parent) = inodes.identity(entry.parent.node.id) {
                let own = inodes.number(entry.stat.st_dev, entry.stat.st_ino);
                places.add(own, Link::new(parent.number, &entry.name));
            }
            Ok(true)
        });
        let lasts =
            if places.has_moves() { Duration::ZERO } else { self.shared.options.lifetime() };
        *walked = Some(Instant::now() + lasts.max(start.elapsed() * REST_FOR_WALK));
    }
}
