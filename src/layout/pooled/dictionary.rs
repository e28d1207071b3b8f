//! Recognising a page that the pool has already.

use std::collections::HashMap;

/// The dictionary knows between this many pages (128 MiB) and twice as many.
pub(super) const GENERATION: usize = 1 << 15;

type Fingerprint = [u8; 16];

/// The pool page of each page seen lately.
pub(super) struct Dictionary {
    /// Random, so that nobody can prepare two pages with one fingerprint.
    key: [u8; 32],
    young: HashMap<Fingerprint, u32>,
    old: HashMap<Fingerprint, u32>,
}

impl Dictionary {
    pub fn new() -> Self {
        let mut key = [0; 32];
        fastrand::fill(&mut key);
        Self { key, young: HashMap::new(), old: HashMap::new() }
    }

    pub fn fingerprint(&self, page: &[u8]) -> Fingerprint {
        let hash = blake3::keyed_hash(&self.key, page);
        std::array::from_fn(|index| hash.as_bytes()[index])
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
