//! Whether compressing a file frees disk space. Packing, `compress` and `estimate` all go by this.

use std::ffi::OsStr;
use std::path::Path;

use crate::codec::{Codec, compress};

/// A smaller file gains by sharing its last block, even if it does not compress.
pub(crate) const MUST_SHRINK_FROM: u64 = 32 << 10;

/// Whether going from `before` bytes to `after` is worth the time that reads then take.
pub(crate) fn is_gain(before: u64, after: u64) -> bool {
    after < before - before / 32
}

pub(crate) fn compressed_len(codec: Codec, bytes: &[u8]) -> u64 {
    let mut stored = Vec::new();
    compress(codec, bytes, &mut stored);
    stored.len() as u64
}

/// Sorting by this puts like files next to each other in a pack.
pub(crate) fn likeness(name: &OsStr) -> (Option<&OsStr>, &OsStr) {
    (Path::new(name).extension(), name)
}
