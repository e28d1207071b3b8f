//! LZW in the code stream of `compress(1)`: block mode, 9 to 16 bits, without the file header.
//!
//! With the bytes `1f 9d 90` in front, a stream is a `.Z` file that `gzip -d` reads.

mod codes;
mod decoder;
mod dictionary;
mod encoder;
mod packing;

use std::cell::RefCell;

pub use decoder::Decoder;
pub use encoder::Encoder;

use super::{CodecError, GaveUp};

thread_local! {
    static ENCODER: RefCell<Encoder> = RefCell::default();
    static DECODER: RefCell<Decoder> = RefCell::default();
}

pub(super) fn compress(input: &[u8], out: &mut Vec<u8>) -> Result<(), GaveUp> {
    ENCODER.with_borrow_mut(|encoder| encoder.encode_if_smaller(input, out))
}

pub(super) fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
    DECODER.with_borrow_mut(|decoder| decoder.decode(input, out))
}
