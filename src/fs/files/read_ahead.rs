//! Choosing what to decode before a sequential reader asks for it.
//!
//! Without root the kernel reads only 128 KiB ahead, too little to keep a second core decoding.

use std::ops::Range;

use parking_lot::Mutex;

/// How far ahead of a reader blocks are decoded, at most.
const WINDOW: u64 = 2 << 20;
/// How much of the window one worker decodes at a time.
const STEP: u64 = 256 << 10;

#[derive(Default)]
struct Position {
    /// The offset at which the next read is expected.
    read_to: u64,
    decoded_to: u64,
}

#[derive(Default)]
pub(in crate::fs) struct ReadAhead(Mutex<Position>);

impl ReadAhead {
    /// The ranges to decode after `read`, in a file of `size` bytes and within `budget` bytes.
    pub fn after(
        &self,
        read: Range<u64>,
        size: u64,
        block_size: u64,
        budget: u64,
    ) -> impl Iterator<Item = Range<u64>> + use<> {
        let (step, len) = (STEP.max(block_size), read.end - read.start);
        let mut position = self.0.lock();
        // Requests for neighbouring ranges are handled by several threads, in any order.
        let is_sequential =
            read.start > 0 && read.start.abs_diff(position.read_to) <= STEP && len >= 32 << 10;
        let mut ahead = 0..0;
        // With long reads the kernel is far ahead by itself, and decoding into the reply saves a copy.
        if len < step && is_sequential {
            position.read_to = position.read_to.max(read.end);
            let window = WINDOW.max(2 * step).min(budget);
            let wanted = (position.read_to + window).min(size + step - 1) / step * step;
            ahead = position.decoded_to.max(position.read_to.next_multiple_of(step))..wanted;
            position.decoded_to = ahead.start.max(wanted);
        } else if len < step {
            *position = Position { read_to: read.end, decoded_to: 0 };
        }
        ahead.step_by(step as usize).map(move |start| start..start + step)
    }
}
