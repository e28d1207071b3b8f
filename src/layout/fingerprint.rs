//! Telling pages apart by their content, for both kinds of de-duplication.

/// Once this many pages are written to a newly opened file, the end of its pool is read to find duplicates.
pub(super) const WORTH_PRIMING: usize = 64;

/// Stands for the content of a page, or of a run of them.
pub(super) type Fingerprint = [u8; 16];

/// The hash key. It is random, so that nobody can craft two pages with the same fingerprint.
pub(super) struct Key([u8; 32]);

impl Key {
    pub fn random() -> Self {
        let mut key = [0; 32];
        fastrand::fill(&mut key);
        Self(key)
    }

    pub fn fingerprint(&self, bytes: &[u8]) -> Fingerprint {
        let hash = blake3::keyed_hash(&self.0, bytes);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}
