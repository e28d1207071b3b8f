//! The encoder's dictionary, and the loop that splits input into its phrases.
//!
//! A phrase is a shorter phrase, its prefix, plus a byte. Its slot is chosen by a hash of the
//! prefix's *bytes*, not its code, so no address waits for an earlier look-up and the processor
//! overlaps them all.
//!
//! A slot holds the prefix's code and the phrase's code, but not the byte. The byte is XORed into
//! the low eight bits of the index, and probing leaves those bits alone. So two phrases with one
//! prefix never visit the same slot, and a matching prefix proves a matching byte.

use super::codes::{CLEAR, CODE_LIMIT, FIRST_PHRASE};
use super::packing::{BATCH, Batch};

/// No phrase has `CLEAR` as its prefix, so this matches nothing.
const EMPTY: u32 = CLEAR as u32;

/// A multiple of 256, to keep the index's low byte, and an odd one, to reach every row.
const PROBE_STEP: usize = 256 * 37;

/// Bounds the work on crafted input. A phrase that finds no slot keeps its code, but goes unused.
const MAX_PROBES: usize = 16;

const MIN_SLOTS: usize = 1 << 9;
const MAX_SLOTS: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Dictionary {
    /// The length is a power of two. A slot has the prefix's code in its low half, and the phrase's
    /// code in its high half.
    slots: Vec<u32>,
    next_code: usize,
}

impl Dictionary {
    /// Forgets every phrase, at a cost in proportion to the input that is still to come.
    pub(super) fn reset(&mut self, input_len: usize) {
        let slots = (2 * input_len.min(MAX_SLOTS)).clamp(MIN_SLOTS, MAX_SLOTS).next_power_of_two();
        self.slots.clear();
        self.slots.resize(slots, EMPTY);
        self.next_code = FIRST_PHRASE;
    }

    pub(super) fn next_code(&self) -> usize {
        self.next_code
    }

    pub(super) fn is_full(&self) -> bool {
        self.next_code >= CODE_LIMIT
    }

    /// Takes a batch of phrases off the front of `input`, or fewer if that empties it, and returns
    /// how many. `input` must not be empty.
    #[inline(never)]
    pub(super) fn parse(&mut self, input: &mut &[u8], codes: &mut Batch) -> usize {
        let slots = self.slots.as_mut_slice();
        assert!(!slots.is_empty());
        let mask = slots.len() - 1;
        let bytes = *input;
        let mut at = 0;
        let mut byte = bytes[0];
        for (count, emitted) in codes.iter_mut().enumerate() {
            let mut code = u16::from(byte);
            let mut hash = mix(SEED, byte);
            'phrase: loop {
                at += 1;
                let Some(&next) = bytes.get(at) else {
                    *emitted = code;
                    *input = &[];
                    return count + 1;
                };
                byte = next;
                let mut index = ((hash >> 40) as usize ^ usize::from(byte)) & mask;
                let mut slot = slots[index];
                let mut probes = 1;
                while slot as u16 != code {
                    if slot == EMPTY {
                        let new_code = self.next_code + count;
                        if new_code < CODE_LIMIT {
                            slots[index] = (new_code as u32) << 16 | u32::from(code);
                        }
                        break 'phrase;
                    }
                    if probes == MAX_PROBES {
                        break 'phrase;
                    }
                    probes += 1;
                    index = (index + PROBE_STEP) & mask;
                    slot = slots[index];
                }
                code = (slot >> 16) as u16;
                hash = mix(hash, byte);
            }
            *emitted = code;
        }
        self.next_code = (self.next_code + BATCH).min(CODE_LIMIT);
        *input = &bytes[at..];
        BATCH
    }
}

/// Not zero, or runs of zero bytes of every length would share a hash.
const SEED: u64 = 0x100;

fn mix(hash: u64, byte: u8) -> u64 {
    (hash ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
