//! Zstandard frames, without the fields that the container already has.

use std::cell::RefCell;
use std::io::Cursor;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx, Strategy};

use super::{CodecError, GaveUp};

thread_local! {
    static ENCODER: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECODER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// From this level on, input is first probed at level 1, which costs little next to the slow search
/// that it may avoid.
const PROBED_FROM: u8 = 6;
const SAMPLES: usize = 1024;

pub(super) fn compress(level: u8, input: &[u8], out: &mut Vec<u8>) -> Result<(), GaveUp> {
    if level >= PROBED_FROM && is_hopeless(input, out)? {
        return Err(GaveUp);
    }
    encode(level, false, input, out)
}

/// Whether `input` looks incompressible: its byte values are evenly spread, and a fast search for long
/// repeats saves nothing. `out` is left as it was.
fn is_hopeless(input: &[u8], out: &mut Vec<u8>) -> Result<bool, GaveUp> {
    let mut counts = [0usize; 256];
    let stride = (input.len() / SAMPLES).max(1);
    input.iter().step_by(stride).take(SAMPLES).for_each(|&byte| counts[usize::from(byte)] += 1);
    // For random bytes this sum of squares is about `5 * SAMPLES`.
    if input.len() < 4 * SAMPLES
        || counts.iter().map(|count| count * count).sum::<usize>() > 6 * SAMPLES
    {
        return Ok(false);
    }
    let start = out.len();
    encode(1, true, input, out)?;
    let len = out.len() - start;
    out.truncate(start);
    Ok(len >= input.len())
}

fn encode(level: u8, looks_far: bool, input: &[u8], out: &mut Vec<u8>) -> Result<(), GaveUp> {
    out.reserve(zstd_safe::compress_bound(input.len()));
    // Through a cursor zstd appends to spare capacity, which then needs no zeroing.
    let start = out.len() as u64;
    let mut tail = Cursor::new(out);
    tail.set_position(start);
    ENCODER.with_borrow_mut(|context| {
        // A call that failed leaves its frame open, and an open frame refuses parameters.
        context.reset(zstd_safe::ResetDirective::SessionAndParameters).map_err(|_| GaveUp)?;
        // A block comes without the zeros that end it.
        let is_full = input.len().next_multiple_of(4 << 10) == 64 << 10;
        let (min_match, table_log, strategy) = match (level, is_full) {
            // On a full block of the default size, level 3 gives up 4% of its ratio on text this way,
            // and a third of its time. Machine code loses nothing.
            (3, true) => (5, 14, Some(Strategy::ZSTD_fast)),
            // Zero selects the level's default for a parameter.
            _ => (0, 0, None),
        };
        for parameter in [
            CParameter::MinMatch(min_match),
            CParameter::HashLog(table_log),
            CParameter::ChainLog(table_log),
            CParameter::CompressionLevel(level.into()),
            CParameter::EnableLongDistanceMatching(looks_far),
            CParameter::ChecksumFlag(false),
            CParameter::ContentSizeFlag(false),
            CParameter::DictIdFlag(false),
        ]
        .into_iter()
        .chain(strategy.map(CParameter::Strategy))
        {
            context.set_parameter(parameter).map_err(|_| GaveUp)?;
        }
        context.compress2(&mut tail, input).map_err(|_| GaveUp)?;
        Ok(())
    })
}

pub(super) fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
    // One-shot decoding uses `out` as its window, so the size that a frame claims is never
    // allocated. The streaming interface would allocate it.
    let written = DECODER
        .with_borrow_mut(|context| context.decompress(out, input))
        .map_err(|code| CodecError::Malformed(zstd_safe::get_error_name(code)))?;
    CodecError::check_length(written, out.len())
}

#[cfg(test)]
mod tests {
    use super::is_hopeless;

    fn noise(len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
        bytes
    }

    fn is_given_up(input: &[u8]) -> bool {
        let mut out = vec![7];
        let verdict = is_hopeless(input, &mut out).ok().unwrap();
        assert_eq!(out, [7]);
        verdict
    }

    #[test]
    fn only_noise_is_given_up_after_the_quick_try() {
        for len in [8 << 10, 64 << 10, 4 << 20] {
            assert!(is_given_up(&noise(len)), "{len}");
            assert!(
                !is_given_up(&[noise(len * 3 / 4), noise(len * 3 / 4)[..len / 4].into()].concat()),
                "{len}"
            );
            assert!(
                !is_given_up(&noise(len).iter().map(|byte| byte >> 1).collect::<Vec<_>>()),
                "{len}"
            );
            assert!(
                !is_given_up(&[noise(len * 7 / 8), b"abcdefg\n".repeat(len / 64)].concat()),
                "{len}"
            );
        }
    }
}
