//! The LZ4 block format.

use std::cell::RefCell;

use lz4_flex::block::{self, CompressTable, DecompressError};

use super::{CodecError, GaveUp};

thread_local! {
    // `lz4_flex` permanently widens a small table when it meets a large input. With one table of each
    // size, the output does not depend on what the thread compressed before.
    static SMALL: RefCell<CompressTable> = RefCell::new(CompressTable::small());
    static LARGE: RefCell<CompressTable> = RefCell::new(CompressTable::large());
}

pub(super) fn compress(input: &[u8], out: &mut Vec<u8>) -> Result<(), GaveUp> {
    let start = out.len();
    out.resize(start + block::get_maximum_output_size(input.len()), 0);
    let table = if input.len() < usize::from(u16::MAX) { &SMALL } else { &LARGE };
    let written = table
        .with_borrow_mut(|table| block::compress_into_with_table(input, &mut out[start..], table))
        .map_err(|_| GaveUp)?;
    out.truncate(start + written);
    Ok(())
}

pub(super) fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
    match block::decompress_into(input, out) {
        Ok(written) => CodecError::check_length(written, out.len()),
        Err(DecompressError::OutputTooSmall { .. }) => Err(CodecError::TooLong),
        Err(_) => Err(CodecError::Malformed("an lz4 sequence points outside its block")),
    }
}
