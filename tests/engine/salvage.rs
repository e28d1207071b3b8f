//! Repairing a file whose header and its copy are both lost, or whose mark is damaged.

use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{Algorithm, Codec, Damage, Error, Settings};

use crate::engine::disk::{Disk, Fault, Image, PAGE};
use crate::engine::support::*;

const BLOCK: usize = 64 << 10;

/// The file without its first page and its last. The mark has its size if `has_size`.
fn beheaded(disk: &Arc<Disk>, has_size: bool) -> Image {
    if has_size {
        let mut file = open(disk).unwrap();
        file.sync().unwrap();
        file.summarize(1);
    }
    let mut image = disk.image();
    let len = image.bytes.len();
    image.bytes[..PAGE].fill(0);
    image.bytes[len - PAGE..].fill(0);
    image
}

fn gone(damage: &[Damage]) -> usize {
    damage.iter().filter_map(|it| it.logical.clone()).map(Iterator::count).sum()
}

/// Repairs the file, which must then hold `content` but for what the repair has listed.
#[track_caller]
fn repaired(image: Image, content: &[u8]) -> (Vec<u8>, Vec<Damage>) {
    let disk = Disk::new(image);
    let (damage, modified) = (pleatfs::repair(disk.clone()).unwrap(), disk.attributes().modified);
    let (found, mut expected) = (content_of(&disk).unwrap(), content.to_vec());
    for lost in damage.iter().filter_map(|it| it.logical.clone()) {
        expected[lost.start as usize..lost.end as usize].fill(0);
    }
    assert!(expected.starts_with(&found), "wrong bytes: {damage:?}");
    assert_eq!((damage_in(&disk), disk.attributes().modified), (vec![], modified));
    (found, damage)
}

#[test]
fn all_but_the_chunks_that_were_hit_is_found() {
    use Algorithm::{Chained, Contiguous, Layered, Padded, WholeFile};
    for algorithm in [Layered, WholeFile, Contiguous, Chained, Padded(0)] {
        let settings = Settings::new(algorithm, Codec::Lz4);
        let block = settings.block_size() as usize;
        let mut rng = Rng::with_seed(1);
        let mut content = text(&mut rng, (3 * block).max(2 * MIB) + block / 2);
        let (disk, mut file) = stored(settings, &content);
        // Patches in layout 6, and fragments in layout 3.
        for offset in [block + 100, block + 9000, block + 150, 2 * block + 7] {
            rng.fill(&mut content[offset..][..3000]);
            store(&mut file, offset, &content[offset..][..3000]);
        }
        store(&mut file, content.len(), &content[..block]);
        content.extend_from_within(..block);
        for has_size in [false, true] {
            let (found, damage) = repaired(beheaded(&disk, has_size), &content);
            assert!(found.len() - gone(&damage) >= content.len() - 2 * block, "{algorithm}");
            assert!(!has_size || found.len() == content.len(), "{algorithm}");
        }
    }
}

#[test]
fn the_frames_of_a_backing_file_within_the_content_are_not_taken_for_its_own() {
    let inner =
        stored(small_blocks(Algorithm::Layered, Codec::Lz4), &text(&mut Rng::with_seed(1), MIB));
    let inner = inner.0.image().bytes;
    for (algorithm, kept) in [(Algorithm::Layered, BLOCK), (Algorithm::Uncompressed, 0)] {
        let content = match kept {
            0 => [&[1; 2 * PAGE], &inner[..], &[1; 2 * PAGE]].concat(),
            _ => inner[..2 * BLOCK + PAGE].to_vec(),
        };
        let disk = stored(Settings::new(algorithm, Codec::None), &content).0;
        let (found, damage) = repaired(beheaded(&disk, true), &content);
        assert_eq!(found.len() - gone(&damage), kept, "{algorithm}");
    }
}

#[test]
fn what_cannot_be_placed_is_listed_as_gone() {
    let mut rng = Rng::with_seed(1);
    let content = [text(&mut rng, MIB).repeat(2), noise(&mut rng, MIB)].concat();
    for (algorithm, dedup) in
        [(Algorithm::Packed, false), (Algorithm::Layered, true), (Algorithm::Chained, true)]
    {
        let disk = stored(Settings::new(algorithm, Codec::Lz4).with_dedup(dedup), &content).0;
        let (mut image, whole) = (beheaded(&disk, true), disk.image().bytes);
        // The tables of de-duplication lie just before the header's copy.
        let end = whole.len() - 60;
        image.bytes[PAGE..end].copy_from_slice(&whole[PAGE..end]);
        assert_eq!(gone(&repaired(image, &content).1), content.len(), "{algorithm}");
    }
}

#[test]
fn a_failed_call_or_a_power_cut_during_the_search_costs_nothing_more() {
    let content = text(&mut Rng::with_seed(1), 6 * BLOCK);
    let image = beheaded(&stored(Settings::new(Algorithm::Layered, Codec::Lz4), &content).0, false);
    let undisturbed = Disk::new(image.clone());
    pleatfs::repair(undisturbed.clone()).unwrap();
    let (calls, expected) = (undisturbed.counts().calls, content_of(&undisturbed).unwrap());
    assert!(expected[BLOCK..5 * BLOCK] == content[BLOCK..5 * BLOCK]);
    assert_eq!(undisturbed.attributes().modified, image.attributes.modified);
    let failed = (0..calls).map(|number| {
        let disk = Disk::new(image.clone());
        disk.set_fault(Some(Fault::Call { number, errno: libc::EIO }));
        _ = pleatfs::repair(disk.clone());
        Disk::new(disk.image())
    });
    let mut rng = Rng::with_seed(1);
    let cut = (0..undisturbed.now()).map(|time| undisturbed.after_power_cut(time, &mut rng));
    for (case, disk) in failed.chain(cut).enumerate() {
        pleatfs::repair(disk.clone()).unwrap();
        assert!(
            content_of(&disk).unwrap() == expected,
            "case {case} of {calls} calls and then cuts"
        );
    }
}

#[test]
fn a_read_that_fails_once_makes_a_repair_change_nothing_in_a_sound_file() {
    for algorithm in ALGORITHMS {
        let content = text(&mut Rng::with_seed(1), 8 * PAGE);
        let image = stored(small_blocks(algorithm, Codec::Lz4), &content).0.image();
        let undisturbed = Disk::new(image.clone());
        pleatfs::repair(undisturbed.clone()).unwrap();
        for number in 0..undisturbed.counts().calls {
            let disk = Disk::new(image.clone());
            disk.set_fault(Some(Fault::Call { number, errno: libc::EIO }));
            let damage = pleatfs::repair(disk.clone()).unwrap_or_default();
            assert_eq!((damage, disk.now()), (vec![], 0), "{algorithm}, call {number}");
        }
    }
}

#[test]
fn a_damaged_mark_is_damage_and_its_repair_costs_no_byte() {
    let backing = stored(Settings::default(), b"content").0.image().bytes;
    for (mark, bytes, content) in [
        ("1 sixe 7 8", &backing[..], &b"content"[..]),
        ("plaiN", &backing, &backing),
        ("?", b"ordinary", b"ordinary"),
        ("q", b"", b""),
    ] {
        let image = Image { mark: Some(mark.into()), bytes: bytes.into(), ..Image::default() };
        let disk = Disk::new(image.clone());
        assert!(matches!(open(&disk), Err(Error::Damaged(why)) if why.contains(mark)));
        assert_eq!((damage_in(&disk).len(), disk.now()), (1, 0));
        assert_eq!(repaired(image, content).0, content);
    }
}
