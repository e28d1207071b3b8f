//! Repeated pages are stored once.

use fastrand::Rng;
use pleatfs::{Algorithm, BackingFile, Cache, Codec, Settings};

use crate::engine::disk::PAGE;
use crate::engine::support::*;

const COPY: usize = 8 << 20;

fn deduplicated(algorithm: Algorithm) -> Settings {
    Settings::new(algorithm, Codec::Lz4).with_dedup(true)
}

fn assert_takes_one_copy(file: &BackingFile, copy: usize) {
    let size = file.stored_size().unwrap() as usize;
    assert!(size <= copy * 105 / 100, "{size} bytes, {:?}", file.settings());
}

#[test]
fn eight_copies_take_the_space_of_one() {
    let content = noise(&mut Rng::with_seed(1), COPY).repeat(8);
    for algorithm in ALGORITHMS {
        let (disk, file) = stored(deduplicated(algorithm), &content);
        assert_takes_one_copy(&file, COPY);
        assert!(content_of(&disk).unwrap() == content);
    }
}

#[test]
fn copies_appended_after_reopening_are_found() {
    let copy = noise(&mut Rng::with_seed(1), COPY);
    let (disk, _) = stored(deduplicated(Algorithm::Chained), &copy);
    for count in 1..8 {
        store(&mut open(&disk).unwrap(), count * COPY, &copy);
    }
    assert_takes_one_copy(&open(&disk).unwrap(), COPY);
    assert!(content_of(&disk).unwrap() == copy.repeat(8));
}

#[test]
fn a_copy_appended_in_small_commits_after_reopening_is_found() {
    let copy = noise(&mut Rng::with_seed(1), COPY);
    let (disk, _) = stored(deduplicated(Algorithm::Chained), &copy);
    let mut file = BackingFile::open(disk, &Cache::new(0)).unwrap();
    copy.chunks(32 * PAGE).for_each(|part| file.write_at(file.size(), part).unwrap());
    assert_takes_one_copy(&file, COPY);
}

#[test]
fn data_with_no_repeats_costs_at_most_one_percent_more() {
    let mut rng = Rng::with_seed(1);
    for content in [noise(&mut rng, 1 << 20), source_text()] {
        for settings in ALGORITHMS.map(deduplicated) {
            let [with, without] = [settings, settings.with_dedup(false)]
                .map(|settings| stored(settings, &content).1.stored_size().unwrap());
            assert!(with <= without * 101 / 100, "{with} against {without}, {settings:?}");
        }
    }
}

#[test]
fn overwriting_one_copy_leaves_the_others_alone() {
    let mut rng = Rng::with_seed(1);
    for algorithm in ALGORITHMS {
        let mut content = noise(&mut rng, 20 * PAGE).repeat(4);
        let (disk, mut file) = stored(deduplicated(algorithm), &content);
        // The first copy is the one to which the others refer.
        for (offset, len) in [(100, 3 * PAGE), (40 * PAGE, 20 * PAGE)] {
            let data = noise(&mut rng, len);
            store(&mut file, offset, &data);
            content[offset..][..len].copy_from_slice(&data);
            assert!(content_of(&disk).unwrap() == content);
        }
    }
}
