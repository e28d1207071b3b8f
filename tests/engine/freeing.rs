//! Space comes back, on a full disk too, and for little work.

use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{Algorithm, BackingFile, Codec, Settings};

use crate::engine::disk::{Disk, PAGE};
use crate::engine::support::*;

fn those_that_punch() -> impl Iterator<Item = Settings> {
    let plain = [Algorithm::Chained, Algorithm::Packed, Algorithm::Layered];
    let plain = plain.map(|algorithm| Settings::new(algorithm, Codec::Lz4));
    plain.into_iter().chain([plain[2].with_dedup(true)])
}

/// Frees most of 24 MiB with `change`, which says how many bytes are left.
fn assert_frees(change: fn(&mut BackingFile, &mut Vec<u8>) -> usize) {
    for (settings, free) in those_that_punch().flat_map(|it| [(it, None), (it, Some(0))]) {
        let mut content = noise(&mut Rng::with_seed(1), 24 * MIB);
        let (disk, mut file) = stored(settings, &content);
        let (before, case) = (disk.counts(), format!("{settings:?}, free: {free:?}"));
        disk.set_free(free);
        let left = change(&mut file, &mut content);
        file.settle().unwrap();
        assert!(disk.taken() < left + left / 8 + MIB / 4, "{} bytes, {case}", disk.taken());
        let written = disk.counts().bytes_written - before.bytes_written;
        assert!(written < 2 * MIB, "{written} bytes written, {case}");
        assert!(content_of(&disk).unwrap() == content, "{case}");
        assert_eq!(damage_in(&disk), [], "{case}");
    }
}

#[test]
fn a_punch_frees_its_space() {
    assert_frees(|file, content| {
        file.punch_hole(2 * MIB as u64, 20 * MIB as u64).unwrap();
        content[2 * MIB..22 * MIB].fill(0);
        4 * MIB
    });
}

#[test]
fn a_cut_frees_its_space() {
    assert_frees(|file, content| {
        file.set_size(MIB as u64 + 5).unwrap();
        content.truncate(MIB + 5);
        MIB
    });
}

/// Holds the file's own account of its waste against what a fresh copy saves.
#[track_caller]
fn assert_knows_its_waste(disk: &Arc<Disk>, settings: Settings) {
    let file = open(disk).unwrap();
    let fresh = stored(settings, &read_all(&file).unwrap()).0.taken();
    let (said, real) = (file.waste().unwrap() as usize, disk.taken().saturating_sub(fresh));
    assert!(said.abs_diff(real) < MIB / 4 + real / 5, "{said} for {real}, {settings:?}");
}

#[test]
fn waste_is_counted_truly() {
    let mut rng = Rng::with_seed(1);
    for settings in those_that_punch() {
        let (disk, mut file) = stored(settings, &text(&mut rng, 8 * MIB));
        store(&mut file, 0, &noise(&mut rng, 8 * MIB));
        assert_knows_its_waste(&disk, settings);
        for _ in 0..500 {
            file.write_at((rng.usize(..2048) * PAGE) as u64, &noise(&mut rng, PAGE)).unwrap();
        }
        file.settle().unwrap();
        assert_knows_its_waste(&disk, settings);
        file.set_size(MIB as u64).unwrap();
        file.settle().unwrap();
        assert_knows_its_waste(&disk, settings);
    }
}

#[test]
fn overwriting_with_less_frees_the_difference() {
    let mut rng = Rng::with_seed(1);
    for settings in those_that_punch().filter(|it| it.algorithm() != Algorithm::Packed) {
        let (disk, mut file) = stored(settings, &noise(&mut rng, 16 * MIB));
        let mut thin = vec![b'a'; 16 * MIB];
        thin.chunks_mut(PAGE).for_each(|page| rng.fill(&mut page[..8]));
        store(&mut file, 0, &thin);
        assert!(disk.taken() < 3 * MIB, "{} bytes, {settings:?}", disk.taken());
    }
}

#[test]
fn cleaning_never_makes_a_deduplicated_file_larger() {
    let mut rng = Rng::with_seed(1);
    // The repeats lie further apart than the dictionary of a rewrite reaches.
    let mut copy = vec![b'a'; 70_000 * PAGE];
    copy.chunks_mut(PAGE).for_each(|page| rng.fill(&mut page[..64]));
    for algorithm in [Algorithm::Chained, Algorithm::Layered] {
        let settings = Settings::new(algorithm, Codec::Lz4).with_dedup(true);
        let (disk, mut file) = stored(settings, b"");
        for (index, part) in copy.chunks(8 * MIB).enumerate() {
            for start in [0, copy.len()] {
                store(&mut file, start + index * 8 * MIB, part);
            }
        }
        let before = disk.taken();
        file.compact().unwrap();
        assert!(disk.taken() <= before, "{before} became {}, {algorithm}", disk.taken());
    }
}

/// So many pages of the map change that some are replaced before the commit, which finds no space.
#[test]
fn freeing_much_of_a_deduplicated_file_on_a_full_disk_spares_its_map() {
    const STEP: usize = 2 * MIB;
    const KEPT: usize = 11;
    let piece = |number: usize| noise(&mut Rng::with_seed(number as u64), 4 * PAGE);
    for is_cut in [false, true] {
        let settings = Settings::new(Algorithm::Layered, Codec::ZSTD).with_dedup(true);
        let (disk, mut file) = stored(settings, b"");
        for numbers in [[0..KEPT - 1, 250..800], [KEPT - 1..250, 0..0]] {
            for number in numbers.into_iter().flatten() {
                file.write_at((number * STEP) as u64, &piece(number)).unwrap();
            }
            file.settle().and_then(|()| file.sync()).unwrap();
        }
        disk.set_free(Some(0));
        let (before, start) = (disk.now(), (KEPT * STEP) as u64);
        match is_cut {
            true => file.set_size(start).unwrap(),
            false => file.punch_hole(start, 1500 * MIB as u64).unwrap(),
        }
        let mut rng = Rng::with_seed(1);
        let cuts = before..=disk.now();
        let states: Vec<_> = cuts.map(|time| disk.after_power_cut(time, &mut rng)).collect();
        for state in states.iter().chain([&disk]) {
            assert_eq!(damage_in(state), [], "cut: {is_cut}");
            let (file, mut found) = (open(state).unwrap(), vec![0; 4 * PAGE]);
            for number in 0..KEPT {
                file.read_at((number * STEP) as u64, &mut found).unwrap();
                assert!(found == piece(number), "piece {number}, cut: {is_cut}");
            }
        }
    }
}

/// None of these frees a page by itself, or has a chunk for each block.
#[test]
fn whole_blocks_are_punched_and_cut_on_a_full_disk_in_every_form() {
    const BLOCK: usize = 64 << 10;
    let content = text(&mut Rng::with_seed(1), 9 * MIB);
    let mut forms: Vec<_> = those_that_punch().map(|it| stored(it, &vec![7; 9 * MIB]).0).collect();
    let (cold, mut file) = stored(Settings::default(), &content);
    file.cool().unwrap();
    let (logged, mut file) = stored(Settings::default(), &content);
    file.write_at(8 * MIB as u64, b"in the log").and_then(|()| file.sync()).unwrap();
    let converted = Disk::holding(&content);
    open(&converted).unwrap().convert(Settings::default()).unwrap();
    let killed = (0..).map(|time| converted.after_kill(time, &mut Rng::with_seed(1)));
    let half_converted = killed.into_iter().find(|disk| open(disk).unwrap().settings().is_some());
    forms.extend([cold, logged, half_converted.unwrap()]);
    for (form, disk) in forms.iter().enumerate() {
        let (mut content, mut file) = (content_of(disk).unwrap(), open(disk).unwrap());
        for step in 0..3 {
            disk.set_free(Some(0));
            match step {
                2 => file.set_size(131 * BLOCK as u64),
                _ => file.punch_hole(((130 + step) * BLOCK) as u64, BLOCK as u64),
            }
            .and_then(|()| file.sync())
            .unwrap_or_else(|error| panic!("form {form}, step {step}: {error}"));
        }
        content.truncate(131 * BLOCK);
        content[130 * BLOCK..].fill(0);
        assert!(content_of(disk).unwrap() == content, "form {form}");
        disk.set_free(None);
        open(disk).unwrap().settle().unwrap();
        assert!(content_of(disk).unwrap() == content && damage_in(disk).is_empty(), "form {form}");
    }
}
