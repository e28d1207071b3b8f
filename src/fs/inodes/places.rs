//! Where each inode of the store has its names, for the file handles that outlive the kernel's cache.
//!
//! A handle holds an inode's number, but only a name leads to the inode. Nothing is kept here until
//! the first handle arrives whose inode the kernel does not know.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::Link;

/// The links of each inode, by inode number. Their parents are inode numbers too, not node ids.
#[derive(Default)]
pub(in crate::fs) struct Places {
    is_in_use: AtomicBool,
    links: Mutex<HashMap<u64, Vec<Link>>>,
    /// A directory has moved, so a walk that was under way may have missed it.
    has_moves: AtomicBool,
}

impl Places {
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(SeqCst)
    }

    pub fn begin_walk(&self) {
        self.is_in_use.store(true, SeqCst);
        self.has_moves.store(false, SeqCst);
    }

    pub fn note_moved_directory(&self) {
        self.has_moves.store(true, SeqCst);
    }

    pub fn has_moves(&self) -> bool {
        self.has_moves.load(SeqCst)
    }

    pub fn add(&self, number: u64, link: Link) {
        let mut links = self.links.lock();
        let known = links.entry(number).or_insert_with(|| Vec::with_capacity(1));
        if !known.contains(&link) {
            known.push(link);
        }
    }

    pub fn remove(&self, number: u64, link: &Link) {
        let mut links = self.links.lock();
        links.entry(number).and_modify(|known| known.retain(|other| other != link));
        if links.get(&number).is_some_and(Vec::is_empty) {
            links.remove(&number);
        }
    }

    pub fn of(&self, number: u64) -> Vec<Link> {
        self.links.lock().get(&number).cloned().unwrap_or_default()
    }
}
