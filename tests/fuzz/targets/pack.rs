//! Any bytes as a pack.

#![no_main]

use pleatfs::{Codec, exercise_pack, sample_pack};
use pleatfs_fuzz::plant;

fn seeds() -> [Vec<u8>; 3] {
    [Codec::Lzw, Codec::Lz4, Codec::Zstd(3)].map(|codec| sample_pack(codec).unwrap())
}

libfuzzer_sys::fuzz_target!(init: plant(seeds()), |input: &[u8]| {
    _ = exercise_pack(input);
});
