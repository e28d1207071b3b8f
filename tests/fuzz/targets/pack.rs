//! Any bytes as a pack.

#![no_main]

use pleatfs::{Codec, exercise_pack, sample_packs};
use pleatfs_fuzz::plant;

fn seeds() -> Vec<Vec<u8>> {
    [Codec::Lzw, Codec::Lz4, Codec::Zstd(3)].map(|codec| sample_packs(codec).unwrap()).concat()
}

libfuzzer_sys::fuzz_target!(init: plant(seeds()), |input: &[u8]| {
    _ = exercise_pack(input);
});
