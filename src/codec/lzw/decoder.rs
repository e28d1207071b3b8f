//! The decoder.
//!
//! Each new phrase is what one code produced plus the byte after it, so it already lies in the
//! output. The dictionary is only where each code's output began, and decoding is copying.

use std::fmt;
use std::hint::select_unpredictable;

use super::codes::{CLEAR, CODE_LIMIT, FIRST_PHRASE};
use super::packing::{self, BATCH, GROUP};
use crate::codec::CodecError;

/// Short phrases are copied as this many bytes, and later ones overwrite the excess.
const WIDE: usize = 16;

/// Has spare entries: once the dictionary is full, each batch still records starts, which no code uses.
const STARTS: usize = CODE_LIMIT + 1 + BATCH;

/// Each byte at its own index, so that a single byte is copied like any phrase.
static BYTES: [u8; 256 + WIDE] = {
    let mut bytes = [0; 256 + WIDE];
    let mut byte = 0;
    while byte < 256 {
        bytes[byte] = byte as u8;
        byte += 1;
    }
    bytes
};

/// An LZW decoder that keeps its table, about 256 KiB, from one call to the next.
pub struct Decoder {
    /// Phrase `code` is `out[starts[code]..=starts[code + 1]]`. Entries up to `CLEAR` stay zero,
    /// which gives single bytes their length. The others are written before they are used, so
    /// nothing needs resetting.
    starts: Box<[u32; STARTS]>,
}

impl Decoder {
    /// Makes a decoder.
    pub fn new() -> Self {
        let starts = vec![0; STARTS].try_into().expect("the lengths agree");
        Self { starts }
    }

    /// Decodes one whole stream into all of `out`.
    ///
    /// # Errors
    ///
    /// Fails if `input` is malformed or does not stand for exactly `out.len()` bytes, or if that
    /// is 4 GiB or more. It then leaves arbitrary bytes in `out`.
    pub fn decode(&mut self, mut input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
        if u32::try_from(out.len()).is_err() {
            return Err(CodecError::Malformed("an LZW stream must hold less than 4 GiB"));
        }
        let mut codes = [0; BATCH];
        let mut next_code = FIRST_PHRASE;
        let mut at = 0;
        while !input.is_empty() {
            let width = packing::width(next_code);
            let count = packing::unpack(input, width, &mut codes);
            if count == 0 {
                return Err(CodecError::Malformed("an LZW code is cut short"));
            }
            let taken = match self.expand(&codes[..count], next_code, out, &mut at)? {
                Some(clear) => {
                    next_code = FIRST_PHRASE;
                    (clear + 1).next_multiple_of(GROUP)
                }
                None => {
                    next_code = (next_code + count).min(CODE_LIMIT + 1);
                    count
                }
            };
            input = input.get((taken * width).div_ceil(8)..).ok_or(CodecError::TooShort)?;
        }
        CodecError::check_length(at, out.len())
    }

    /// Writes the phrases for `codes` at `position` and advances it. Stops at a `CLEAR`, and
    /// returns its index.
    #[inline(never)]
    fn expand(
        &mut self,
        codes: &[u16],
        next_code: usize,
        out: &mut [u8],
        position: &mut usize,
    ) -> Result<Option<usize>, CodecError> {
        let starts = &mut *self.starts;
        let mut at = *position;
        for (&code, unassigned) in codes.iter().zip(next_code..) {
            starts[unassigned] = at as u32;
            if code == CLEAR && unassigned != FIRST_PHRASE {
                *position = at;
                return Ok(Some(unassigned - next_code));
            }
            let code = usize::from(code);
            if code >= unassigned || code == usize::from(CLEAR) {
                return Err(CodecError::Malformed("an LZW code is not in the dictionary"));
            }
            let (first, last) = (starts[code] as usize, starts[code + 1] as usize);
            let len = last - first + 1;
            let is_byte = code < usize::from(CLEAR);
            if len <= WIDE && last < at && at + WIDE <= out.len() {
                // Bytes and phrases alternate at random, so a branch here would often be mispredicted.
                let source = select_unpredictable(
                    is_byte,
                    &BYTES[code & 255..][..WIDE],
                    &out[first..first + WIDE],
                );
                let mut wide = [0; WIDE];
                wide.copy_from_slice(source);
                out[at..at + WIDE].copy_from_slice(&wide);
            } else if len > out.len() - at {
                return Err(CodecError::TooLong);
            } else if is_byte {
                out[at] = code as u8;
            } else {
                // The newest phrase ends with the first byte that this copy writes, so copy its last
                // byte separately.
                out.copy_within(first..last, at);
                out[at + len - 1] = out[last];
            }
            at += len;
        }
        *position = at;
        Ok(None)
    }
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder").finish_non_exhaustive()
    }
}
