//! The encoder, which also decides when to clear the dictionary and when to give up.

use std::fmt;

use super::codes::CLEAR;
use super::dictionary::Dictionary;
use super::packing::{self, BATCH, GROUP};
use crate::codec::GaveUp;

/// The bytes of output over which a full dictionary's recent compression ratio is measured.
const WINDOW: usize = 2048;

/// With less input left than this, building a new dictionary does not pay off.
const MIN_INPUT_TO_CLEAR: usize = 4096;

/// Bytes that `looks_random` examines.
const SAMPLES: usize = 1024;

/// An LZW encoder that keeps its table, at most 1 MiB, from one call to the next.
#[derive(Default)]
pub struct Encoder {
    dictionary: Dictionary,
}

/// Bytes read and written, over some stretch of one call.
#[derive(Clone, Copy, Default)]
struct Progress {
    read: usize,
    written: usize,
}

impl Progress {
    fn since(self, earlier: Self) -> Self {
        Self { read: self.read - earlier.read, written: self.written - earlier.written }
    }

    fn is_worse_than(self, other: Self) -> bool {
        (self.read as u128 * other.written as u128) < other.read as u128 * self.written as u128
    }
}

impl Encoder {
    /// Makes an encoder. Its table is allocated on first use.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends one whole stream for `input` to `out`, even if that is longer than the input.
    pub fn encode(&mut self, input: &[u8], out: &mut Vec<u8>) {
        self.encode_while(input, out, |_| true);
    }

    /// Like `encode`, but stops once the stream is unlikely to end up shorter than the input.
    pub(super) fn encode_if_smaller(
        &mut self,
        input: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), GaveUp> {
        let mut next_look = (input.len() / 16).max(SAMPLES);
        let finished = self.encode_while(input, out, |Progress { read, written }| {
            if written > read && read >= next_look {
                // A bad start is not enough: an archive may hold a picture and then text.
                if looks_random(&input[read..]) {
                    return false;
                }
                next_look = 2 * read;
            }
            written < input.len()
        });
        finished.then_some(()).ok_or(GaveUp)
    }

    /// Asks `go_on` between batches, and returns whether the stream was finished.
    fn encode_while(
        &mut self,
        input: &[u8],
        out: &mut Vec<u8>,
        mut go_on: impl FnMut(Progress) -> bool,
    ) -> bool {
        let start = out.len();
        let mut rest = input;
        let mut codes = [0; BATCH];
        let (mut cleared, mut window) = (Progress::default(), Progress::default());
        self.dictionary.reset(input.len());
        while !rest.is_empty() {
            let width = packing::width(self.dictionary.next_code());
            let count = self.dictionary.parse(&mut rest, &mut codes);
            packing::pack(&mut codes, count, width, out);

            let now = Progress { read: input.len() - rest.len(), written: out.len() - start };
            if !go_on(now) {
                return false;
            }
            if !self.dictionary.is_full() {
                window = now;
            } else if now.since(window).written >= WINDOW {
                // The ratio since the last clear includes the cost of learning, so it is what a
                // new dictionary can be expected to give. Keep the old one while it beats that.
                let recent = now.since(window);
                let stale = recent.is_worse_than(now.since(cleared));
                // A dictionary built from random data is equally bad on any input, so its ratio never drops.
                let useless = recent.written > recent.read;
                if (stale || useless) && rest.len() >= MIN_INPUT_TO_CLEAR {
                    codes[..GROUP].fill(0);
                    codes[0] = CLEAR;
                    packing::pack(&mut codes, GROUP, width, out);
                    self.dictionary.reset(rest.len());
                    cleared = now;
                }
                window = now;
            }
        }
        true
    }
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoder").finish_non_exhaustive()
    }
}

/// Whether bytes sampled from all over `input` are about as evenly spread as random ones.
fn looks_random(input: &[u8]) -> bool {
    if input.len() < SAMPLES {
        return false;
    }
    let mut seen = [0; 256];
    let mut equal_pairs = 0;
    for sample in 0..SAMPLES as u64 {
        let byte = input[(sample * input.len() as u64 / SAMPLES as u64) as usize];
        equal_pairs += seen[usize::from(byte)];
        seen[usize::from(byte)] += 1;
    }
    let by_chance = SAMPLES * SAMPLES / 2 / 256;
    equal_pairs < by_chance + by_chance / 8
}
