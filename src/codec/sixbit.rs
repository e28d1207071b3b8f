//! A fixed code: six bits for a letter, digit or space, and fourteen for any other byte.

use std::hint::select_unpredictable;

use super::{CodecError, GaveUp};

/// Each byte's code is its index here. The last is a placeholder for `ESCAPE`.
const ALPHABET: &[u8; 64] = b" abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789?";
const ESCAPE: u64 = 63;
const PLAIN_BITS: usize = 6;
const ESCAPED_BITS: usize = PLAIN_BITS + 8;

/// Bytes coded for each 64-bit load or store: four escapes and seven bits of offset just fit.
const STEP: usize = 4;

/// Each byte's code, and the code's length in bits.
const CODES: [(u16, u8); 256] = {
    let mut codes = [(0, 0); 256];
    let mut byte = 0;
    while byte < 256 {
        codes[byte] = ((byte << PLAIN_BITS) as u16 | ESCAPE as u16, ESCAPED_BITS as u8);
        byte += 1;
    }
    let mut code = 0;
    while code < ESCAPE as usize {
        codes[ALPHABET[code] as usize] = (code as u16, PLAIN_BITS as u8);
        code += 1;
    }
    codes
};

pub(super) fn compress(input: &[u8], out: &mut Vec<u8>) -> Result<(), GaveUp> {
    let start = out.len();
    out.resize(start + input.len() + size_of::<u64>(), 0);
    let space = &mut out[start..];
    // The `held` bits in `pending` belong to the byte at `at`, and have been stored there already.
    let (mut at, mut pending, mut held) = (0, 0, 0);
    let mut put = |bytes: &[u8]| {
        let (mut bits, mut count) = (0, 0);
        for &byte in bytes {
            let (code, width) = CODES[usize::from(byte)];
            bits |= u64::from(code) << count;
            count += usize::from(width);
        }
        pending |= bits << held;
        held += count;
        space.get_mut(at..at + 8).ok_or(GaveUp)?.copy_from_slice(&u64::to_le_bytes(pending));
        at += held / 8;
        pending >>= held & !7;
        held %= 8;
        Ok(())
    };
    let (steps, tail) = input.as_chunks::<STEP>();
    for step in steps {
        put(step)?;
    }
    put(tail)?;
    out.truncate(start + at + held.div_ceil(8));
    Ok(())
}

pub(super) fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
    // The low bit of each of eight consecutive codes.
    const LOW_BITS: u64 = 0x0410_4104_1041;

    let mut at = 0;
    let (eights, tail) = out.as_chunks_mut::<8>();
    for eight in eights {
        let bits = peek(input, at);
        let pairs = bits & bits >> 1;
        let has_escape = pairs & pairs >> 2 & pairs >> 4 & LOW_BITS != 0;
        if has_escape {
            for step in eight.as_chunks_mut::<STEP>().0 {
                at += expand(peek(input, at), step);
            }
        } else {
            *eight = std::array::from_fn(|i| ALPHABET[(bits >> (i * PLAIN_BITS) & 63) as usize]);
            at += 8 * PLAIN_BITS;
        }
    }
    for step in tail.chunks_mut(STEP) {
        at += expand(peek(input, at), step);
    }
    CodecError::check_length(input.len(), at.div_ceil(8))?;
    match peek(input, at) {
        0 => Ok(()),
        _ => Err(CodecError::TooLong),
    }
}

/// Fills `out`, at most `STEP` bytes, from `bits`, and returns how many bits that took.
#[inline]
fn expand(mut bits: u64, out: &mut [u8]) -> usize {
    let mut used = 0;
    for byte in out {
        let code = bits & 63;
        let escaped = code == ESCAPE;
        *byte = select_unpredictable(escaped, (bits >> PLAIN_BITS) as u8, ALPHABET[code as usize]);
        used += select_unpredictable(escaped, ESCAPED_BITS, PLAIN_BITS);
        bits = select_unpredictable(escaped, bits >> ESCAPED_BITS, bits >> PLAIN_BITS);
    }
    used
}

/// At least 57 bits from bit `at` on. Zeros follow the input, so one check at the end is enough.
#[inline]
fn peek(input: &[u8], at: usize) -> u64 {
    let rest = input.get(at / 8..).unwrap_or_default();
    let bits = match rest.first_chunk() {
        Some(&bytes) => u64::from_le_bytes(bytes),
        None => rest.iter().rfold(0, |bits, &byte| bits << 8 | u64::from(byte)),
    };
    bits >> (at % 8)
}
