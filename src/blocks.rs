//! Splitting a range of bytes at block boundaries.

use std::ops::Range;

/// Splits `len` bytes at `offset` into blocks: each block's number, the offset in it, and which of
/// the bytes go there.
pub(crate) fn blocks_of(
    offset: u64,
    len: usize,
    block_size: usize,
) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % block_size as u64) as usize;
        let part = done..len.min(done + block_size - start);
        done = part.end;
        (!part.is_empty()).then_some((at / block_size as u64, start, part))
    })
}

/// Fills `out` from offset `start` of `block`, with zeros past the end of `block`.
pub(crate) fn copy_padded(block: &[u8], start: usize, out: &mut [u8]) {
    let held = block.get(start..).unwrap_or_default();
    let (data, zeros) = out.split_at_mut(held.len().min(out.len()));
    data.copy_from_slice(&held[..data.len()]);
    zeros.fill(0);
}
