//! Files that an earlier build wrote. Every later one has to read them.
//!
//! `tests/frozen/v1` holds them, and `content` beside them is what each one holds.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use pleatfs::{Algorithm, Codec, ExtentKind, Settings};

use crate::engine::disk::{Disk, PAGE};
use crate::engine::support::*;

const TAIL_STATE: usize = 22;

fn store_path() -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/frozen/v1"].iter().collect()
}

fn frozen(name: &str) -> Vec<u8> {
    fs::read(store_path().join(name)).expect(name)
}

fn at_rest() -> Vec<(String, Settings)> {
    let first = || ALGORITHMS.into_iter().filter(|algorithm| algorithm.number() < 6);
    let layouts = first().map(|algorithm| small_blocks(algorithm, Codec::Lzw));
    let codecs = CODECS.map(|codec| small_blocks(Algorithm::Contiguous, codec));
    let dedup = first().map(|algorithm| small_blocks(algorithm, Codec::ZSTD).with_dedup(true));
    let name = |settings: Settings| {
        let dedup = if settings.dedup() { "-dedup" } else { "" };
        let (layout, codec) = (settings.algorithm(), settings.codec().id().name());
        format!("layout{layout}-{codec}{dedup}").replace(':', "-")
    };
    let others = codecs.into_iter().filter(|settings| settings.codec() != Codec::Lzw);
    layouts
        .into_iter()
        .chain(others)
        .chain(dedup)
        .map(|settings| (name(settings), settings))
        .collect()
}

fn assert_reads_and_takes_changes(name: &str) {
    let (disk, mut content) = (Disk::holding(&frozen(name)), frozen("content"));
    assert!(content_of(&disk).unwrap() == content, "{name}");
    assert_eq!(damage_in(&disk), [], "{name}");

    store(&mut open(&disk).unwrap(), PAGE - 2, b"thaw");
    content[PAGE - 2..][..4].copy_from_slice(b"thaw");
    assert!(content_of(&disk).unwrap() == content, "{name}");
    assert_eq!(damage_in(&disk), [], "{name}");

    let converted = Disk::holding(&frozen(name));
    for (disk, content) in [(disk, content), (converted, frozen("content"))] {
        open(&disk).unwrap().convert(Settings::default()).unwrap();
        assert_eq!(open(&disk).unwrap().settings().unwrap().algorithm(), Algorithm::Layered);
        assert!(content_of(&disk).unwrap() == content, "{name}");
        assert_eq!(damage_in(&disk), [], "{name}");
    }
}

#[test]
fn every_layout_and_codec_reads() {
    for (name, settings) in at_rest() {
        let file = open(&Disk::holding(&frozen(&name))).unwrap();
        assert_eq!(file.settings(), Some(settings));
        let is_coded = |kind| matches!(kind, ExtentKind::Chunk { codec, .. } if codec == settings.codec().id());
        assert!(extents(&file).iter().any(|extent| is_coded(extent.kind)), "{name}");
        assert_reads_and_takes_changes(&name);
    }
}

#[test]
fn a_chain_of_fragments_reads() {
    let file = open(&Disk::holding(&frozen("fragments"))).unwrap();
    assert!(extents(&file).iter().any(|extent| matches!(extent.kind, ExtentKind::Fragment { .. })));
    assert_reads_and_takes_changes("fragments");
}

#[test]
fn a_pending_log_and_a_pending_journal_read() {
    for (name, state) in [("pending-log", 1), ("pending-journal", 2)] {
        assert_eq!(frozen(name)[TAIL_STATE], state);
        assert_reads_and_takes_changes(name);
    }
}

/// Something for each codec to shrink, something for none, a hole and a repeat.
pub fn content() -> Vec<u8> {
    let mut rng = Rng::with_seed(1);
    let words = text(&mut rng, PAGE);
    let runs = [[7; PAGE / 2], [9; PAGE / 2]].concat();
    [&words[..], &runs, &[0; PAGE], &words, &noise(&mut rng, PAGE), &text(&mut rng, 300)].concat()
}

#[test]
#[ignore = "writes a new frozen store, for a new format version"]
fn generate() {
    fs::create_dir(store_path()).expect("a frozen store is never overwritten");
    let freeze = |name: &str, bytes: &[u8]| fs::write(store_path().join(name), bytes).unwrap();
    let content = content();
    freeze("content", &content);
    for (name, settings) in at_rest() {
        freeze(&name, &stored(settings, &content).0.image().bytes);
    }

    // These start with a first block that is smaller, and then get the right one.
    let outdated = |algorithm| {
        let start = [&[b'a'; 2000], &content[2000..]].concat();
        let (disk, mut file) = stored(small_blocks(algorithm, Codec::Lzw), &start);
        for offset in [0, 1000] {
            file.write_at(offset as u64, &content[offset..][..1000]).unwrap();
            file.flush().unwrap();
        }
        (disk, file)
    };
    let (disk, mut file) = outdated(Algorithm::Chained);
    freeze("pending-log", &disk.image().bytes);
    file.settle().unwrap();
    freeze("fragments", &disk.image().bytes);

    let (disk, mut file) = outdated(Algorithm::Contiguous);
    file.settle().unwrap();
    let mut killed =
        (0..disk.now()).map(|time| disk.after_kill(time, &mut Rng::with_seed(1)).image().bytes);
    freeze("pending-journal", &killed.find(|bytes| bytes.get(TAIL_STATE) == Some(&2)).unwrap());
}
