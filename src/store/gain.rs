//! Whether compressing a file frees disk space. Packing, `compress` and `estimate` all go by this.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;

use crate::codec::{Codec, compress};
use crate::sys::ffi;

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

/// The parts of the disk that the file shares with a reflinked copy or a snapshot.
pub(crate) fn shared_extents(file: impl AsFd) -> Vec<Range<u64>> {
    let (mut shared, mut from) = (Vec::new(), 0);
    while let Ok(found) = ffi::extents(&file, from..i64::MAX as u64)
        && let Some(end) =
            found.last().map(|it| it.logical.end).filter(|&end| from < end && end < i64::MAX as u64)
    {
        let on_disk = |it: ffi::FileExtent| {
            it.shared_at.map(|start| start..start.saturating_add(it.logical.end - it.logical.start))
        };
        shared.extend(found.into_iter().filter_map(on_disk));
        from = end;
    }
    shared
}

/// Sorting by this puts like files next to each other in a pack.
pub(crate) fn likeness(name: &OsStr) -> (Option<&OsStr>, &OsStr) {
    (Path::new(name).extension(), name)
}
