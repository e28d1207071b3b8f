//! Recognising a page that the pool has already.

use std::collections::HashMap;

use crate::layout::fingerprint::{Fingerprint, Key};

/// The dictionary knows between this many pages (128 MiB) and twice as many.
pub(super) const GENERATION: usize = 1 << 15;

/// Maps the fingerprints of recently seen pages to their pool pages.
pub(super) struct Dictionary {
    pub key: Key,
    young: HashMap<Fingerprint, u32>,
    old: HashMap<Fingerprint, u32>,
}

impl Dictionary {
    pub fn new() -> Self {
        Self { key: Key::random(), young: HashMap::new(), old: HashMap::new() }
    }

    pub fn get(&self, page: &Fingerprint) -> Option<u32> {
        self.young.get(page).or_else(|| self.old.get(page)).copied()
    }

    pub fn insert(&mut self, page: Fingerprint, pool_page: u32) {
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(page, pool_page);
    }
}
