//! Run-length coding of 32-bit words, after Pouzin's scheme for CTSS.

use super::{CodecError, GaveUp};

type Word = [u8; 4];

const COUNT_BITS: u32 = 14;
const MAX_GROUP: usize = (1 << COUNT_BITS) - 1;

/// The words that a metaword can name, from code 1 up. Part of the format.
const COMMON: [Word; 3] = [[0; 4], [0xff; 4], [b' '; 4]];

/// Words compared at a time, with no branch between them so that the comparison is vectorised.
const STRIDE: usize = 16;

/// The head of a group of `total` words: `verbatim` literal words, then repeats of one word.
struct Metaword {
    verbatim: usize,
    total: usize,
    /// The repeated word's code in `COMMON`, or 0 if it is stored.
    common: usize,
}

impl Metaword {
    fn pack(&self) -> Word {
        let bits = self.verbatim | self.total << COUNT_BITS | self.common << (2 * COUNT_BITS);
        (bits as u32).to_le_bytes()
    }

    fn unpack(word: Word) -> Result<Self, CodecError> {
        let bits = u32::from_le_bytes(word) as usize;
        let verbatim = bits & MAX_GROUP;
        let total = bits >> COUNT_BITS & MAX_GROUP;
        let common = bits >> (2 * COUNT_BITS);
        let last_code = if verbatim < total { COMMON.len() } else { 0 };
        if total == 0 || verbatim > total || common > last_code {
            return Err(CodecError::Malformed("impossible metaword"));
        }
        Ok(Self { verbatim, total, common })
    }
}

pub(super) fn compress(input: &[u8], out: &mut Vec<u8>) -> Result<(), GaveUp> {
    let (mut words, tail) = input.as_chunks::<4>();
    out.reserve(input.len());
    while !words.is_empty() {
        let window = &words[..words.len().min(MAX_GROUP)];
        let verbatim = first_pair(window, |a, b| a == b).unwrap_or(window.len());
        let total = first_pair(&window[verbatim..], |a, b| a != b)
            .map_or(window.len(), |last| verbatim + last + 1);
        let fill = window.get(verbatim);
        let common = COMMON.iter().position(|word| Some(word) == fill).map_or(0, |index| index + 1);
        let stored = verbatim + usize::from(fill.is_some() && common == 0);
        out.extend_from_slice(&Metaword { verbatim, total, common }.pack());
        out.extend_from_slice(window[..stored].as_flattened());
        words = &words[total..];
    }
    out.extend_from_slice(tail);
    Ok(())
}

/// The index of the first word that passes `test` together with its successor.
fn first_pair(words: &[Word], test: impl Fn(u32, u32) -> bool) -> Option<usize> {
    let passes = |pair: &[Word]| test(u32::from_le_bytes(pair[0]), u32::from_le_bytes(pair[1]));
    let mut at = 0;
    while let Some(stride) = words[at..].first_chunk::<{ STRIDE + 1 }>() {
        if (0..STRIDE).fold(false, |any, i| any | passes(&stride[i..])) {
            break;
        }
        at += STRIDE;
    }
    words[at..].windows(2).position(passes).map(|i| at + i)
}

pub(super) fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
    let (mut stored, stored_tail) = input.as_chunks::<4>();
    let (mut words, tail) = out.as_chunks_mut::<4>();
    while let Some(&head) = stored.split_off_first() {
        let Metaword { verbatim, total, common } = Metaword::unpack(head)?;
        let group = words.split_off_mut(..total).ok_or(CodecError::TooLong)?;
        let (copied, run) = group.split_at_mut(verbatim);
        copied.copy_from_slice(stored.split_off(..verbatim).ok_or(CodecError::TooShort)?);
        if !run.is_empty() {
            run.fill(match common {
                0 => *stored.split_off_first().ok_or(CodecError::TooShort)?,
                code => COMMON[code - 1],
            });
        }
    }
    CodecError::check_length(stored_tail.len(), words.as_flattened().len() + tail.len())?;
    tail.copy_from_slice(stored_tail);
    Ok(())
}
