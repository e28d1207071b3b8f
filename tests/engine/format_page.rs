//! The worked example in `docs/format.md`.

use pleatfs::{Algorithm, Codec, Settings};

use crate::engine::disk::Disk;
use crate::engine::support::*;

const CONTENT: &[u8] = b"abababababab";

fn example() -> Vec<u8> {
    let (_, rest) = include_str!("../../docs/format.md").split_once("```hex").unwrap();
    let lines = rest.lines().take_while(|line| *line != "```");
    let words = lines.flat_map(|line| line.split('#').next().unwrap().split_whitespace());
    words.map(|word| u8::from_str_radix(word, 16).unwrap()).collect()
}

#[test]
fn the_example_reads() {
    let disk = Disk::holding(&example());
    assert_eq!(content_of(&disk).unwrap(), CONTENT);
    assert_eq!(damage_in(&disk), []);
}

#[test]
fn the_example_is_what_is_written() {
    let mut empty = stored(Settings::new(Algorithm::Contiguous, Codec::Lzw), b"").0.image().bytes;
    forge_header(&mut empty, 24, &[1, 2, 3, 4]);
    let disk = Disk::holding(&empty);
    store(&mut open(&disk).unwrap(), 0, CONTENT);
    assert_eq!(disk.image().bytes, example());
}
