//! What layout 6 costs, counted in bytes, and what its damage costs.

use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{Algorithm, BackingFile, Codec, ExtentKind, Settings};

use crate::engine::disk::{Disk, Fault, PAGE};
use crate::engine::support::*;

fn quick() -> Settings {
    Settings::new(Algorithm::Layered, Codec::Lz4)
}

/// Bytes that shrink to a half.
fn loose(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![b' '; len];
    bytes.chunks_mut(PAGE).for_each(|page| rng.fill(page.split_at_mut(page.len() / 2).0));
    bytes
}

/// The bytes that `work` reads and writes.
pub fn cost(disk: &Disk, work: impl FnOnce()) -> (usize, usize) {
    let before = disk.counts();
    work();
    let after = disk.counts();
    (after.bytes_read - before.bytes_read, after.bytes_written - before.bytes_written)
}

pub fn scatter(file: &mut BackingFile, content: &mut [u8], rng: &mut Rng, count: usize) {
    for done in 1..=count {
        let offset = rng.usize(..content.len() / PAGE) * PAGE;
        content[offset..][..PAGE].copy_from_slice(&loose(rng, PAGE));
        file.write_at(offset as u64, &content[offset..][..PAGE]).unwrap();
        if done % 32 == 0 {
            file.sync().unwrap();
        }
    }
    file.settle().unwrap();
}

#[test]
fn an_overwritten_page_costs_no_read_and_no_recompression() {
    let mut rng = Rng::with_seed(1);
    let mut content = loose(&mut rng, 32 * MIB);
    let (disk, mut file) = stored(quick(), &content);
    let (read, written) = cost(&disk, || scatter(&mut file, &mut content, &mut rng, 500));
    assert!(read < 500 * PAGE / 8 && written < 500 * PAGE * 3, "{read} read, {written} written");
    assert!(file.is_at_rest() && content_of(&disk).unwrap() == content);
}

#[test]
fn tidying_keeps_a_file_under_overwrites_near_its_fresh_size() {
    let mut rng = Rng::with_seed(1);
    for settings in [quick(), quick().with_dedup(true)] {
        let mut content = loose(&mut rng, 32 * MIB);
        let (disk, mut file) = stored(settings, &content);
        let fresh = disk.taken();
        for round in 0..8 {
            scatter(&mut file, &mut content, &mut rng, 3000);
            let before = disk.taken();
            file.tidy().unwrap();
            let taken = disk.taken();
            assert!(
                taken <= before && taken < fresh * 7 / 4,
                "{taken} for {fresh} in round {round}, {settings:?}"
            );
        }
        assert!(disk.counts().longest < 4 * fresh, "{} long", disk.counts().longest);
        file.compact().unwrap();
        let slack = if settings.dedup() { fresh / 5 } else { fresh / 25 };
        assert!(disk.taken() < fresh + slack + MIB, "{} for {fresh}, {settings:?}", disk.taken());
        assert!(content_of(&disk).unwrap() == content);
        assert_eq!(damage_in(&disk), []);
    }
}

#[test]
fn a_sync_after_a_large_punch_moves_no_data() {
    let (disk, mut file) = stored(quick(), &noise(&mut Rng::with_seed(1), 64 * MIB));
    file.punch_hole(MIB as u64, 40 * MIB as u64).unwrap();
    let (read, written) = cost(&disk, || {
        file.write_at(0, &[1; PAGE]).unwrap();
        file.sync().unwrap();
        file.settle().unwrap();
    });
    assert!(read + written < MIB / 4, "{read} read, {written} written");
}

#[test]
fn a_plain_file_is_converted_recoded_and_compacted_with_little_free() {
    let mut rng = Rng::with_seed(1);
    for mut content in [loose(&mut rng, 100 * MIB), noise(&mut rng, 50 * MIB + 1)] {
        let disk = Disk::holding(&content);
        let mut file = open(&disk).unwrap();
        disk.set_free(Some(12 * MIB));
        file.convert(quick()).unwrap();
        let fresh = stored(quick(), &content).0.taken();
        assert!(disk.taken() < fresh + fresh / 20, "{} for {fresh}", disk.taken());

        disk.set_free(Some(12 * MIB));
        file.convert(Settings::new(Algorithm::Layered, Codec::Zstd(1))).unwrap();
        disk.set_free(None);
        scatter(&mut file, &mut content, &mut rng, 2000);
        disk.set_free(Some(12 * MIB));
        file.compact().unwrap();
        assert!(disk.taken() < fresh + fresh / 20, "{} for {fresh}", disk.taken());
        assert!(content_of(&disk).unwrap() == content);
        assert_eq!(damage_in(&disk), []);
    }
}

#[test]
fn a_file_is_made_plain_with_little_more_space_than_it_then_takes() {
    let mut rng = Rng::with_seed(1);
    let mut with_holes =
        [vec![0; 3 * MIB], loose(&mut rng, 30 * MIB), vec![0; 20 * MIB + 5]].concat();
    with_holes[10 * MIB..19 * MIB].fill(0);
    for content in [loose(&mut rng, 80 * MIB + 77), noise(&mut rng, 50 * MIB), with_holes] {
        let (disk, mut file) = stored(quick(), &content);
        let data =
            content.chunks(PAGE).filter(|page| page.iter().any(|&byte| byte != 0)).count() * PAGE;
        disk.set_free(Some(data.saturating_sub(disk.taken()) + 12 * MIB));
        file.make_plain().unwrap();
        assert!(file.settings().is_none() && disk.image().mark.is_none());
        assert!(disk.image().bytes == content && disk.taken() < data + MIB);
    }
}

#[test]
fn a_file_half_way_to_plain_takes_writes_and_goes_either_way() {
    let mut rng = Rng::with_seed(1);
    let original = loose(&mut rng, 40 * MIB);
    let (whole, mut file) = stored(quick(), &original);
    file.sync().unwrap();
    let start = whole.now();
    file.make_plain().unwrap();
    for (tenths, writes, goes_on) in [(2, 50, true), (7, 0, true), (7, 50, true), (7, 50, false)] {
        let disk = whole.after_kill(start + (whole.now() - start) * tenths / 10, &mut rng);
        let (mut file, mut content) = (open(&disk).unwrap(), original.clone());
        scatter(&mut file, &mut content, &mut rng, writes);
        assert_eq!((file.settings().is_some(), damage_in(&disk)), (true, vec![]));
        if goes_on {
            file.make_plain().unwrap();
            assert!(disk.image().bytes == content);
        } else {
            file.convert(quick()).unwrap();
            assert!(disk.taken() < 24 * MIB && content_of(&disk).unwrap() == content);
        }
    }
}

#[test]
fn a_conversion_that_was_broken_off_takes_writes_and_goes_on_where_it_was() {
    let mut rng = Rng::with_seed(1);
    let mut content = loose(&mut rng, 40 * MIB);
    let whole = Disk::holding(&content);
    open(&whole).unwrap().convert(quick()).unwrap();

    let disk = whole.after_kill(whole.now() / 2, &mut rng);
    let mut file = open(&disk).unwrap();
    assert!(read_all(&file).unwrap() == content);
    scatter(&mut file, &mut content, &mut rng, 200);
    file.punch_hole(35 * MIB as u64 + 7, 2 * MIB as u64).unwrap();
    content[35 * MIB + 7..][..2 * MIB].fill(0);
    file.set_size(39 * MIB as u64 - 9).unwrap();
    content[39 * MIB - 9..].fill(0);
    file.set_size(40 * MIB as u64).unwrap();
    assert!(read_all(&file).unwrap() == content);

    let (read, _) = cost(&disk, || file.convert(quick()).unwrap());
    assert!(read < whole.counts().bytes_read * 3 / 4, "{read} read");
    assert!(disk.taken() < 23 * MIB && content_of(&disk).unwrap() == content);
    assert_eq!(damage_in(&disk), []);
}

#[test]
fn with_deduplication_ten_times_the_data_costs_ten_times_the_bytes() {
    let [small, large] = [10, 100].map(|parts| {
        let (mut rng, (disk, mut file)) =
            (Rng::with_seed(1), stored(quick().with_dedup(true), b""));
        let mut pages: Vec<Vec<u8>> = (0..512).map(|_| noise(&mut rng, PAGE)).collect();
        store(&mut file, 0, &pages.concat());
        let (read, written) = cost(&disk, || {
            for _ in 0..parts {
                rng.shuffle(&mut pages);
                file.write_at(file.size(), &pages.concat()).unwrap();
                file.settle().unwrap();
            }
        });
        read + written
    });
    assert!(large < 15 * small, "{small} and {large}");
}

/// A file of several segments with patches, and its content.
fn patched(settings: Settings) -> (Arc<Disk>, BackingFile, Vec<u8>) {
    let mut rng = Rng::with_seed(1);
    let mut content = loose(&mut rng, 5 * MIB);
    let (disk, mut file) = stored(settings, &content);
    (0..3).for_each(|_| scatter(&mut file, &mut content, &mut rng, 100));
    (disk, file, content)
}

#[test]
fn repair_loses_nothing_to_any_damaged_part_of_the_index() {
    for settings in [quick(), quick().with_dedup(true)] {
        let (disk, file, content) = patched(settings);
        let mut nodes = extents(&file);
        nodes.retain(|extent| extent.kind == ExtentKind::Index);
        assert!(nodes.len() >= 8);
        for node in nodes {
            let mut bytes = disk.image().bytes;
            bytes[node.stored.start as usize + 1] ^= 1;
            let disk = Disk::holding(&bytes);
            assert!(
                content_of(&disk).is_ok_and(|read| read == content) || content_of(&disk).is_err()
            );
            assert_ne!(damage_in(&disk), [], "{node:?}");
            pleatfs::repair(disk.clone()).unwrap();
            assert!(content_of(&disk).unwrap() == content, "{node:?}, {settings:?}");
            assert_eq!(damage_in(&disk), []);
        }
    }
}

#[test]
fn a_damaged_patch_costs_its_page_and_never_shows_the_older_one() {
    let (disk, file, content) = patched(quick());
    let patch =
        extents(&file).into_iter().find(|it| matches!(it.kind, ExtentKind::Fragment { .. }));
    disk.set_fault(Some(Fault::Unreadable(patch.unwrap().stored.start as usize + 40)));
    let file = open(&disk).unwrap();
    let is_lost = |(number, page): (usize, &[u8])| {
        let mut bytes = [0; PAGE];
        file.read_at((number * PAGE) as u64, &mut bytes).map(|_| assert!(bytes == *page)).is_err()
    };
    assert_eq!(content.chunks(PAGE).enumerate().filter(|&page| is_lost(page)).count(), 1);
}

#[test]
fn tidying_passes_over_a_damaged_chunk_and_says_so() {
    let mut rng = Rng::with_seed(1);
    let mut content = noise(&mut rng, 8 * MIB);
    let mut bytes = stored(quick(), &content).0.image().bytes;
    bytes[1000] ^= 1;
    let disk = Disk::holding(&bytes);
    let mut file = open(&disk).unwrap();
    for half in [0, 5] {
        for offset in (half * PAGE..8 * MIB).step_by(16 * PAGE) {
            content[offset..][..5 * PAGE].fill(7);
            file.write_at(offset as u64, &[7; 5 * PAGE]).unwrap();
        }
        file.settle().unwrap();
    }
    assert!(matches!(file.tidy(), Err(pleatfs::Error::Damaged(_))));
    assert!(disk.taken() < 5 * MIB, "{} bytes", disk.taken());
    let mut rest = vec![0; 8 * MIB - 16 * PAGE];
    file.read_at(16 * PAGE as u64, &mut rest).unwrap();
    assert!(rest == content[16 * PAGE..]);
    assert_eq!(cost(&disk, || file.tidy().unwrap()).1, 0);
}

#[test]
fn a_new_small_file_has_no_gaps() {
    let source = source_text();
    // Some of these only just spill into a disk block, and are coded twice.
    for len in (10_000..65_000).step_by(500) {
        let (_, file) = stored(Settings::default(), &source[..len]);
        assert_eq!(file.waste().unwrap(), 0, "{len}");
    }
}
