//! What makes each of layouts 0 to 4 itself.

use std::ops::Range;

use fastrand::Rng;
use pleatfs::{Algorithm, BackingFile, Codec, CodecId, ExtentKind, Settings};

use crate::engine::disk::PAGE;
use crate::engine::support::*;

fn parts(file: &BackingFile, wanted: impl Fn(ExtentKind) -> bool) -> Vec<Range<u64>> {
    extents(file)
        .into_iter()
        .filter(|extent| wanted(extent.kind))
        .map(|extent| extent.stored)
        .collect()
}

fn chunks(file: &BackingFile) -> Vec<Range<u64>> {
    parts(file, |kind| matches!(kind, ExtentKind::Chunk { .. }))
}

fn starts(file: &BackingFile) -> Vec<u64> {
    chunks(file).iter().map(|chunk| chunk.start).collect()
}

fn fragments(file: &BackingFile) -> Vec<Range<u64>> {
    parts(file, |kind| matches!(kind, ExtentKind::Fragment { .. }))
}

fn six_blocks(algorithm: Algorithm) -> (Rng, BackingFile) {
    let mut rng = Rng::with_seed(1);
    let (_, file) = stored(small_blocks(algorithm, Codec::Lzw), &text(&mut rng, 6 * PAGE));
    (rng, file)
}

#[test]
fn uncompressed_is_a_header_and_the_raw_bytes() {
    let content = text(&mut Rng::with_seed(1), 200_000);
    let bytes =
        stored(Settings::new(Algorithm::Uncompressed, Codec::Lzw), &content).0.image().bytes;
    assert!(bytes == [&bytes[..60], &content, &bytes[..60]].concat());
}

#[test]
fn whole_file_is_one_stream_with_no_index() {
    let content = text(&mut Rng::with_seed(1), 1 << 20);
    let (disk, file) = stored(Settings::new(Algorithm::WholeFile, Codec::Lzw), &content);
    let kinds: Vec<_> = extents(&file).iter().map(|extent| extent.kind).collect();
    let chunk = ExtentKind::Chunk { block: 0, codec: CodecId::Lzw };
    assert_eq!(kinds, [ExtentKind::Header, chunk, ExtentKind::Header]);

    let mut stream = Vec::new();
    pleatfs::codec::compress(Codec::Lzw, &content, &mut stream);
    let bytes = disk.image().bytes;
    assert!(bytes[80..bytes.len() - 60] == stream);
}

#[test]
fn whole_file_appends_redo_only_the_last_stretch() {
    let content = noise(&mut Rng::with_seed(1), (8 << 20) + 1000);
    let (disk, mut file) = stored(Settings::new(Algorithm::WholeFile, Codec::Lz4), &content);
    let before = disk.counts().bytes_written;
    store(&mut file, content.len(), b"more");
    assert!(disk.counts().bytes_written - before < PAGE);
}

#[test]
fn contiguous_has_an_index_and_then_no_gaps() {
    let (mut rng, mut file) = six_blocks(Algorithm::Contiguous);
    let changes = [
        (PAGE, noise(&mut rng, 2000)),
        (0, vec![b'a'; PAGE]),
        (6 * PAGE, text(&mut rng, 9 * PAGE)),
    ];
    for (offset, data) in changes {
        let before = starts(&file);
        store(&mut file, offset, &data);
        assert_ne!(starts(&file)[5], before[5]);
        let extents = extents(&file);
        assert_eq!(extents[1].kind, ExtentKind::Index);
        assert_eq!(extents.len() as u64, 3 + file.size() / PAGE as u64);
        assert!(extents.windows(2).all(|pair| pair[0].stored.end == pair[1].stored.start));
        assert_eq!(extents.last().unwrap().stored.end, file.stored_size().unwrap());
    }
}

#[test]
fn a_front_index_grows_geometrically() {
    for algorithm in [Algorithm::Contiguous, Algorithm::Padded(0)] {
        let (mut rng, mut file) = six_blocks(algorithm);
        let moves = (6..256).filter(|block| {
            let first = starts(&file)[0];
            store(&mut file, block * PAGE, &text(&mut rng, PAGE));
            starts(&file)[0] != first
        });
        assert!((1..=5).contains(&moves.count()));
    }
}

#[test]
fn chained_continues_at_the_end_and_moves_no_neighbour() {
    let (mut rng, mut file) = six_blocks(Algorithm::Chained);
    let before = chunks(&file);
    assert_eq!(fragments(&file), []);
    store(&mut file, PAGE, &noise(&mut rng, 2000));
    assert_eq!(chunks(&file), before);
    assert_eq!(fragments(&file).len(), 1);
    assert!(fragments(&file)[0].start >= before[5].end);

    file.compact().unwrap();
    assert_eq!((fragments(&file), file.waste().unwrap()), (vec![], 0));
}

#[test]
fn chained_keeps_slack_for_later() {
    let (_, mut file) = six_blocks(Algorithm::Chained);
    let (before, size) = (chunks(&file), file.stored_size().unwrap());
    let original = read_all(&file).unwrap();
    store(&mut file, PAGE, &[b'a'; PAGE]);
    let slack = parts(&file, |kind| kind == ExtentKind::Padding);
    assert_eq!((slack.len(), slack[0].end), (1, before[1].end));
    assert_eq!(file.waste().unwrap(), slack[0].end - slack[0].start);

    store(&mut file, PAGE, &original[PAGE..2 * PAGE]);
    assert_eq!((chunks(&file), file.stored_size().unwrap()), (before, size));
}

#[test]
fn chained_grows_its_last_fragment_in_place() {
    let (mut rng, mut file) = six_blocks(Algorithm::Chained);
    for step in 0..100 {
        store(&mut file, 6 * PAGE + step * 100, &text(&mut rng, 100));
    }
    assert_eq!((fragments(&file), file.waste().unwrap()), (vec![], 0));
    for len in [500, 1000, 2000] {
        store(&mut file, 0, &noise(&mut rng, len));
        assert_eq!(fragments(&file).len(), 1);
    }
}

#[test]
fn padded_absorbs_growth_up_to_its_padding_and_then_shifts() {
    for forced in [0, 128, 1000] {
        // With no codec, a chunk grows by exactly what is written after its last byte.
        let content = [&[1; 700][..], &[0; PAGE - 700], &[2; 700]].concat();
        let (_, mut file) = stored(small_blocks(Algorithm::Padded(forced), Codec::None), &content);
        let before = chunks(&file);
        let padding = (before[1].start - before[0].end) as usize;
        assert!(before.iter().all(|chunk| chunk.start % 512 == 0));
        assert!((usize::from(forced)..usize::from(forced) + 512).contains(&padding));

        store(&mut file, 700, &vec![1; padding]);
        assert_eq!(chunks(&file), [before[0].start..before[1].start, before[1].clone()]);
        store(&mut file, 700 + padding, &[1]);
        let shift = (1 + u64::from(forced)).next_multiple_of(512);
        assert_eq!(starts(&file), [before[0].start, before[1].start + shift]);
    }
}

#[test]
fn one_file_mixes_coded_chunks_raw_chunks_and_holes() {
    for algorithm in
        [Algorithm::Contiguous, Algorithm::Chained, Algorithm::Padded(0), Algorithm::Packed]
    {
        let mut rng = Rng::with_seed(1);
        let content = [noise(&mut rng, 2 * PAGE), vec![0; PAGE], text(&mut rng, PAGE)].concat();
        let (_, file) = stored(small_blocks(algorithm, Codec::Lzw), &content);
        let chunks = extents(&file).into_iter().filter_map(|extent| match extent.kind {
            ExtentKind::Chunk { block, codec } => Some((block, codec)),
            _ => None,
        });
        assert_eq!(
            Vec::from_iter(chunks),
            [(0, CodecId::Raw), (1, CodecId::Raw), (3, CodecId::Lzw)],
            "{algorithm}"
        );
    }
}
