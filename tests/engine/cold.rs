//! Cold data: what it saves, and what changing it costs.

use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{BackingFile, Codec, ExtentKind, Settings};

use crate::engine::disk::{Disk, PAGE};
use crate::engine::layered::{cost, scatter};
use crate::engine::support::*;

/// Text that repeats itself, but not within a block.
fn with_far_repeats(rng: &mut Rng, len: usize) -> Vec<u8> {
    // Among so few words a codec would not find where a repeat begins.
    let mut quarter = || {
        let mut quarter = text(rng, MIB / 4);
        quarter.chunks_mut(512).for_each(|line| rng.fill(&mut line[..12]));
        quarter
    };
    let mut bytes: Vec<u8> = (0..=len / MIB).flat_map(|_| quarter().repeat(4)).collect();
    bytes.truncate(len);
    bytes
}

fn chunks_of(file: &BackingFile) -> usize {
    extents(file).iter().filter(|it| matches!(it.kind, ExtentKind::Chunk { .. })).count()
}

fn cooled(settings: Settings, content: &[u8]) -> (Arc<Disk>, BackingFile) {
    let (disk, mut file) = stored(settings, content);
    file.cool().unwrap();
    (disk, file)
}

#[test]
fn cooling_shrinks_a_file_once_and_with_little_free() {
    let content = with_far_repeats(&mut Rng::with_seed(1), 24 * MIB + 70_000);
    let large_blocks =
        Settings::new(pleatfs::Algorithm::Layered, Codec::Lz4).with_block_size(1 << 21).unwrap();
    for settings in [Settings::default(), large_blocks] {
        let (disk, mut file) = stored(settings, &content);
        let warm = disk.taken();
        disk.set_free(Some(4 * MIB));
        file.cool().unwrap();
        assert!(disk.taken() < warm / 2, "{} of {warm}", disk.taken());
        assert!(chunks_of(&file) <= 25 && file.settings() == Some(settings));
        assert!(content_of(&disk).unwrap() == content && damage_in(&disk).is_empty());
        let (read, written) = cost(&disk, || open(&disk).unwrap().cool().unwrap());
        assert!(read + written < 32 << 10, "{read} read, {written} written");
    }
}

#[test]
fn a_small_write_to_cold_data_reads_no_chunk_and_thaws_none() {
    let mut rng = Rng::with_seed(1);
    let mut content = with_far_repeats(&mut rng, 32 * MIB);
    let (disk, mut file) = cooled(Settings::default(), &content);
    let cold = disk.taken();
    let (read, written) = cost(&disk, || scatter(&mut file, &mut content, &mut rng, 500));
    assert!(read < 500 * PAGE / 8 && written < 500 * PAGE * 3, "{read} read, {written} written");
    file.tidy().unwrap();
    assert!(chunks_of(&file) == 32 && disk.taken() < cold + 500 * PAGE * 3 / 2);
    let patched = disk.taken();
    file.compact().unwrap();
    assert!(chunks_of(&file) == 32 && disk.taken() <= patched);
    assert!(content_of(&disk).unwrap() == content && damage_in(&disk).is_empty());
}

#[test]
fn a_cold_chunk_that_is_mostly_overwritten_gives_its_space_back() {
    let mut rng = Rng::with_seed(1);
    let mut content = noise(&mut rng, MIB / 2).repeat(8);
    let (disk, mut file) = cooled(Settings::default(), &content);
    for window in content.chunks_mut(MIB) {
        window[..MIB - 3 * PAGE].fill(1);
    }
    (0..4).for_each(|at| store(&mut file, at * MIB, &vec![1; MIB - 3 * PAGE]));
    file.tidy().unwrap();
    assert!(disk.taken() < MIB / 4, "{} bytes", disk.taken());
    assert!(content_of(&disk).unwrap() == content && damage_in(&disk).is_empty());
}

#[test]
fn compacting_a_small_cold_file_does_not_thaw_it() {
    let mut rng = Rng::with_seed(1);
    let mut content = with_far_repeats(&mut rng, 2 * MIB);
    let (disk, mut file) = cooled(Settings::default(), &content);
    scatter(&mut file, &mut content, &mut rng, 3);
    let before = disk.taken();
    file.compact().unwrap();
    assert!(disk.taken() <= before && content_of(&disk).unwrap() == content);
}

#[test]
fn noise_keeps_its_small_chunks_and_is_tried_only_once() {
    let content = noise(&mut Rng::with_seed(1), 8 * MIB);
    let (disk, mut file) = stored(Settings::default(), &content);
    assert!(cost(&disk, || file.cool().unwrap()).1 < MIB / 8);
    assert!(cost(&disk, || open(&disk).unwrap().cool().unwrap()).0 < MIB / 8);
    assert!(chunks_of(&file) == 128 && content_of(&disk).unwrap() == content);
}

#[test]
fn holes_stay_holes_and_shared_pages_stay_shared() {
    let mut rng = Rng::with_seed(1);
    let mut content = with_far_repeats(&mut rng, 3 * MIB);
    content[MIB / 4..MIB / 2].fill(0);
    for dedup in [false, true] {
        let (disk, mut file) = stored(Settings::default().with_dedup(dedup), &content);
        let (before, taken) = (file.next_data(MIB as u64 / 4).unwrap(), disk.taken());
        file.cool().unwrap();
        assert_eq!(file.next_data(MIB as u64 / 4).unwrap(), before);
        assert!(disk.taken() < taken && content_of(&disk).unwrap() == content);
        assert_eq!(damage_in(&disk), []);
    }
}

#[test]
fn repair_finds_cold_chunks_under_a_damaged_index() {
    let mut rng = Rng::with_seed(1);
    let mut content = with_far_repeats(&mut rng, 5 * MIB);
    let (disk, mut file) = cooled(Settings::default(), &content);
    scatter(&mut file, &mut content, &mut rng, 50);
    for node in extents(&file).iter().filter(|extent| extent.kind == ExtentKind::Index) {
        let mut bytes = disk.image().bytes;
        bytes[node.stored.start as usize + 1] ^= 1;
        let disk = Disk::holding(&bytes);
        pleatfs::repair(disk.clone()).unwrap();
        assert!(content_of(&disk).unwrap() == content, "{node:?}");
    }
}
