//! Codes to bytes and back.
//!
//! A *group* is eight codes, so it takes as many bytes as a code has bits. After a clear the width
//! holds for 256 codes, then 512, then 1,024 and so on. Hence a *batch* of 256 codes has a single
//! width, and the padding that the format puts at a change of width is always empty.

pub(super) const GROUP: usize = 8;
pub(super) const BATCH: usize = 256;

/// The bytes of a batch at the greatest width, and space to overshoot by a group.
const BATCH_SPACE: usize = 2 * (BATCH + GROUP);

pub(super) type Batch = [u16; BATCH];

/// The width of the batch that starts when `next_code` is the next code to be assigned.
pub(super) fn width(next_code: usize) -> usize {
    (next_code.ilog2() as usize + 1).min(16)
}

/// Calls the copy of a function that is compiled for one width, where all shifts are constants.
macro_rules! at_width {
    ($width:expr, $function:ident $arguments:tt) => {
        match $width {
            9 => $function::<9> $arguments,
            10 => $function::<10> $arguments,
            11 => $function::<11> $arguments,
            12 => $function::<12> $arguments,
            13 => $function::<13> $arguments,
            14 => $function::<14> $arguments,
            15 => $function::<15> $arguments,
            _ => $function::<16> $arguments,
        }
    };
}

/// Appends the first `count` codes, and zero bits up to a whole byte.
pub(super) fn pack(codes: &mut Batch, count: usize, width: usize, out: &mut Vec<u8>) {
    let padded = &mut codes[..count.next_multiple_of(GROUP)];
    padded[count..].fill(0);
    let mut bytes = [0; BATCH_SPACE];
    at_width!(width, pack_groups(padded.as_chunks().0, &mut bytes));
    out.extend_from_slice(&bytes[..(count * width).div_ceil(8)]);
}

fn pack_groups<const WIDTH: usize>(groups: &[[u16; GROUP]], bytes: &mut [u8; BATCH_SPACE]) {
    for (index, group) in groups.iter().enumerate() {
        let bits = (0..GROUP).fold(0, |bits, i| bits | u128::from(group[i]) << (i * WIDTH));
        bytes[index * WIDTH..][..16].copy_from_slice(&bits.to_le_bytes());
    }
}

/// Reads up to a batch of codes from the front of `input`, and returns how many.
pub(super) fn unpack(input: &[u8], width: usize, codes: &mut Batch) -> usize {
    let count = (input.len().min(BATCH_SPACE) * 8 / width).min(BATCH);
    let groups = &mut codes.as_chunks_mut().0[..count.div_ceil(GROUP)];
    let mut padded;
    let bytes = match input.first_chunk() {
        Some(bytes) => bytes,
        None => {
            padded = [0; BATCH_SPACE];
            padded[..input.len()].copy_from_slice(input);
            &padded
        }
    };
    at_width!(width, unpack_groups(bytes, groups));
    count
}

fn unpack_groups<const WIDTH: usize>(bytes: &[u8; BATCH_SPACE], groups: &mut [[u16; GROUP]]) {
    for (index, group) in groups.iter_mut().enumerate() {
        let mut word = [0; 16];
        word.copy_from_slice(&bytes[index * WIDTH..][..16]);
        let bits = u128::from_le_bytes(word);
        *group = std::array::from_fn(|i| (bits >> (i * WIDTH) & ((1 << WIDTH) - 1)) as u16);
    }
}
