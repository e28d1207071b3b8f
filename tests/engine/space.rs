//! How much space files take.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{Algorithm, BackingFile, Cache, Codec, Error, FileStorage, MAX_FILE_SIZE, Settings};

use crate::engine::disk::PAGE;
use crate::engine::support::*;

fn stored_size(settings: Settings, content: &[u8]) -> usize {
    stored(settings, content).1.stored_size().unwrap() as usize
}

#[test]
fn the_layouts_rank_by_size() {
    let content = source_text();
    let [_, whole, contiguous, chained, padded, forced, ..] =
        ALGORITHMS.map(|algorithm| stored_size(small_blocks(algorithm, Codec::Lzw), &content));
    assert!(whole < contiguous && contiguous <= chained);
    assert!(contiguous < padded && padded < forced && forced < content.len());
}

#[test]
fn random_data_grows_by_under_one_percent() {
    let content = noise(&mut Rng::with_seed(1), 2 << 20);
    for algorithm in ALGORITHMS.into_iter().filter(|algorithm| algorithm.forced_space() == 0) {
        let size = stored_size(Settings::new(algorithm, Codec::Lzw), &content);
        assert!(size < content.len() * 101 / 100, "{algorithm}: {size}");
    }
}

#[test]
fn ten_million_sixbit_characters_take_three_quarters() {
    let mut rng = Rng::with_seed(1);
    let character = |_| if rng.u8(..63) == 0 { b' ' } else { rng.alphanumeric() as u8 };
    let content: Vec<u8> = (0..10_000_000).map(character).collect();
    for algorithm in [Algorithm::WholeFile, Algorithm::Contiguous, Algorithm::Chained] {
        let size = stored_size(Settings::new(algorithm, Codec::Sixbit), &content);
        assert!((7_500_000..7_537_500).contains(&size), "{algorithm}: {size}");
    }
}

#[test]
fn a_terabyte_hole_costs_next_to_nothing() {
    const SIZE: u64 = 1 << 40;
    for algorithm in ALGORITHMS {
        for dedup in [false, true] {
            let real = tempfile::tempfile().unwrap();
            let storage = Arc::new(FileStorage::new(real.try_clone().unwrap()));
            let settings = Settings::new(algorithm, Codec::Lzw).with_dedup(dedup);
            let mut file =
                BackingFile::create(storage.clone(), settings, &Cache::default()).unwrap();
            file.set_size(SIZE).unwrap();
            store(&mut file, SIZE as usize - 3, b"end");
            file.compact().unwrap();
            assert!(real.metadata().unwrap().blocks() * 512 < 256 << 10, "{settings:?}");

            let file = BackingFile::open(storage.clone(), &Cache::default()).unwrap();
            let mut end = [0xEE; 5];
            assert_eq!(file.read_at(SIZE - 4, &mut end).unwrap(), 4);
            assert_eq!(&end, b"\0end\xEE");
            let data = file.next_data(0).unwrap().unwrap();
            assert_eq!(data, SIZE - u64::from(settings.block_size())..SIZE);
            assert_eq!(pleatfs::check(storage, &|_| {}).unwrap(), []);
        }
    }
}

#[test]
fn a_file_reaches_the_largest_size_and_no_further() {
    for algorithm in ALGORITHMS.into_iter().filter(|&kind| kind != Algorithm::Uncompressed) {
        let (disk, mut file) = stored(small_blocks(algorithm, Codec::Lz4), b"start");
        let refused = [
            file.set_size(MAX_FILE_SIZE + 1),
            file.write_at(MAX_FILE_SIZE, b"x"),
            file.write_at(u64::MAX, b"xx"),
        ];
        assert!(refused.iter().all(|result| matches!(result, Err(Error::TooLarge))));
        assert_eq!(file.size(), 5);

        store(&mut file, MAX_FILE_SIZE as usize - 1, b"x");
        let mut last = [0];
        open(&disk).unwrap().read_at(MAX_FILE_SIZE - 1, &mut last).unwrap();
        assert_eq!(&last, b"x");
    }
}

#[test]
fn small_synced_overwrites_stay_bounded() {
    const SIZE: usize = 16 * PAGE;
    for algorithm in ALGORITHMS {
        let mut rng = Rng::with_seed(1);
        let (disk, mut file) = stored(small_blocks(algorithm, Codec::Lz4), &text(&mut rng, SIZE));
        // The first 5,000 fill the log several times, and the rest go straight to the layout.
        for count in 0..5500 {
            let data = if rng.bool() { text(&mut rng, 500) } else { noise(&mut rng, 500) };
            file.write_at(rng.u64(..SIZE as u64 - 500), &data).unwrap();
            if count < 5000 { file.sync() } else { file.settle() }.unwrap();
        }
        assert!(disk.counts().longest < 2 << 20, "{algorithm}");
        // At worst each packed page has a cluster of two pages to itself, beside the index.
        let bound = 2 * SIZE + if algorithm == Algorithm::Packed { 5 * PAGE } else { 0 };
        assert!(file.stored_size().unwrap() < bound as u64, "{algorithm}");
    }
}
