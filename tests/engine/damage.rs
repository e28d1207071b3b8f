//! Damaged bytes give the right data or an error, `check` finds them and `repair` saves the rest.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{Algorithm, Codec, Error, Extent, ExtentKind, Settings};

use crate::engine::disk::{Disk, Fault, Image, PAGE, SECTOR};
use crate::engine::support::*;

/// A small file with a hole, a repeat, an index node and a chunk that has grown.
struct Specimen {
    settings: Settings,
    content: Vec<u8>,
    image: Image,
}

impl Specimen {
    fn new(settings: Settings) -> Self {
        let mut rng = Rng::with_seed(1);
        let mut content = vec![0; 5 * PAGE + 100];
        // Whole pages of text would only make the sweeps longer.
        for page in [0, 1, 4, 5] {
            content[page * PAGE..][..100].copy_from_slice(&text(&mut rng, 100));
        }
        content.copy_within(..100, 3 * PAGE);
        if settings.algorithm() == Algorithm::Uncompressed {
            content.truncate(PAGE + 100);
        }
        let (disk, mut file) = stored(settings, &content);
        let grown = noise(&mut rng, 200);
        content[PAGE - 200..PAGE].copy_from_slice(&grown);
        store(&mut file, PAGE - 200, &grown);
        Self { settings, content, image: disk.image() }
    }

    fn all() -> impl Iterator<Item = Self> {
        let kinds = ALGORITHMS.into_iter().filter(|algorithm| algorithm.forced_space() == 0);
        let plain = kinds.map(|algorithm| small_blocks(algorithm, Codec::Lzw));
        let dedup = [Algorithm::Contiguous, Algorithm::Chained, Algorithm::Layered]
            .map(|algorithm| small_blocks(algorithm, Codec::ZSTD).with_dedup(true));
        plain.chain(dedup).map(Self::new)
    }

    fn damaged(&self, marked: bool, harm: impl FnOnce(&mut Vec<u8>)) -> Arc<Disk> {
        let mut image = self.image.clone();
        image.mark = image.mark.filter(|_| marked);
        harm(&mut image.bytes);
        Disk::new(image)
    }

    /// Holds reading, checking and repairing to account. Returns how many pages could be read.
    fn judge(&self, disk: &Arc<Disk>, case: &str) -> usize {
        let case = format!("{case}, {:?}", self.settings);
        let damage = damage_in(disk);
        let is_listed = |page: &Range<usize>| {
            let mut ranges = damage.iter().filter_map(|damage| damage.logical.as_ref());
            ranges.any(|range| range.contains(&(page.start as u64)))
        };
        let size = self.content.len();
        let pages = (0..size).step_by(PAGE).map(|start| start..size.min(start + PAGE));
        let mut readable = Vec::new();
        match open(disk) {
            Ok(file) => {
                assert_eq!(file.size(), size as u64, "{case}");
                for page in pages.clone() {
                    let mut bytes = vec![0xEE; page.len()];
                    let read = file.read_at(page.start as u64, &mut bytes);
                    assert_eq!(read.is_err(), is_listed(&page), "{case}: {read:?}, {damage:?}");
                    if read.is_ok() {
                        assert!(bytes == self.content[page.clone()], "{case}: wrong bytes");
                        readable.push(page);
                    }
                }
            }
            Err(error) => {
                assert!(matches!(error, Error::Damaged(_)), "{case}: {error}");
                assert_ne!(damage, [], "{case}");
            }
        }
        assert_eq!(disk.now(), 0, "{case}: something was written");
        if damage.is_empty() {
            return readable.len();
        }

        let header_is_cut = disk.image().bytes.len() < 52 + usize::from(self.image.bytes[13]);
        let header_is_gone = header_is_cut || disk.image().bytes.iter().all(|&byte| byte == 0);
        // A repair that also searches for chunks may lose less than a check lists.
        let lost = pleatfs::repair(disk.clone()).unwrap();
        let searches = matches!(self.settings.algorithm(), Algorithm::Chained | Algorithm::Layered);
        assert!(lost == damage || searches || header_is_gone, "{case}");
        let is_lost = |page: &Range<usize>| {
            lost.iter()
                .filter_map(|fault| fault.logical.as_ref())
                .any(|range| range.contains(&(page.start as u64)))
        };
        assert_eq!(damage_in(disk), [], "{case}");
        let repaired = content_of(disk).unwrap();
        assert_eq!(repaired.len(), if header_is_gone { 0 } else { size }, "{case}");
        for page in pages.filter(|_| !header_is_gone) {
            let mut pairs = repaired[page.clone()].iter().zip(&self.content[page.clone()]);
            let may_be_zero = is_lost(&page) && is_listed(&page);
            assert!(pairs.all(|(new, old)| new == old || (may_be_zero && *new == 0)), "{case}");
        }
        readable.len()
    }

    /// The stored bytes that no checksum covers.
    fn unchecked(&self) -> Range<usize> {
        let header_len = 52 + usize::from(self.image.bytes[13]);
        match self.settings.algorithm() {
            Algorithm::Uncompressed => header_len..self.image.bytes.len() - header_len,
            _ => 0..0,
        }
    }
}

#[test]
fn any_flipped_byte_gives_right_data_or_an_error() {
    for specimen in Specimen::all() {
        let offsets = 0..specimen.image.bytes.len();
        for offset in offsets.filter(|offset| !specimen.unchecked().contains(offset)) {
            // The mark has a say only about the first sector.
            for marked in [true, false].into_iter().take(if offset < SECTOR { 2 } else { 1 }) {
                let disk = specimen.damaged(marked, |bytes| bytes[offset] ^= 1 << (offset % 8));
                specimen.judge(&disk, &format!("byte {offset} flipped, marked: {marked}"));
            }
        }
    }
}

#[test]
fn any_cut_gives_right_data_or_an_error() {
    for specimen in Specimen::all() {
        for marked in [true, false] {
            // With no mark, up to three bytes are too few to tell from a plain file.
            for len in if marked { 1 } else { 4 }..specimen.image.bytes.len() {
                let disk = specimen.damaged(marked, |bytes| bytes.truncate(len));
                assert_ne!(damage_in(&disk), []);
                specimen.judge(&disk, &format!("cut to {len}, marked: {marked}"));
            }
        }
    }
}

#[test]
fn a_zeroed_first_sector_is_never_served_as_plain() {
    for specimen in Specimen::all() {
        // With no mark, a file of one sector leaves nothing but zeros to judge by.
        let has_more = specimen.image.bytes.len() > SECTOR;
        for marked in [true, false].into_iter().filter(|&marked| marked || has_more) {
            let disk = specimen
                .damaged(marked, |bytes| bytes.iter_mut().take(SECTOR).for_each(|byte| *byte = 0));
            assert!(matches!(open(&disk), Err(Error::Damaged(_))));
            if specimen.unchecked().is_empty() {
                specimen.judge(&disk, &format!("first sector zeroed, marked: {marked}"));
            }
        }
    }
}

#[test]
fn a_damaged_chunk_costs_only_its_own_block() {
    for algorithm in ALGORITHMS.into_iter().filter(|&kind| kind != Algorithm::Uncompressed) {
        let settings = small_blocks(algorithm, Codec::Lz4);
        let block_size = settings.block_size() as usize;
        let content = noise(&mut Rng::with_seed(2), 2 * block_size + 100);
        let (disk, file) = stored(settings, &content);
        let is_second = |kind| matches!(kind, ExtentKind::Chunk { block: 1, .. });
        let chunk =
            extents(&file).into_iter().find(|extent| is_second(extent.kind)).unwrap().stored;
        let specimen = Specimen { settings, content, image: disk.image() };
        for offset in [chunk.start + 3, chunk.end - 1] {
            let disk = specimen.damaged(true, |bytes| bytes[offset as usize] ^= 0xFF);
            let readable = specimen.judge(&disk, "second chunk damaged");
            assert_eq!(readable, block_size / PAGE + 1, "{algorithm}");

            let disk = specimen.damaged(true, |_| {});
            disk.set_fault(Some(Fault::Unreadable(offset as usize)));
            // A packed cluster is read whole, and this one holds the first page too.
            let left = readable - usize::from(algorithm == Algorithm::Packed);
            assert_eq!(specimen.judge(&disk, "second chunk unreadable"), left, "{algorithm}");
        }
    }
}

#[test]
fn a_damaged_front_index_costs_no_data() {
    for algorithm in [Algorithm::Contiguous, Algorithm::Padded(0)] {
        let content = text(&mut Rng::with_seed(3), 50 * PAGE);
        let (disk, file) = stored(small_blocks(algorithm, Codec::Lzw), &content);
        let index = extents(&file).into_iter().find(|extent| extent.kind == ExtentKind::Index);
        let index = index.unwrap().stored;
        let mut image = disk.image();
        image.bytes[index.start as usize..index.end as usize].fill(0xFF);
        // Past the first sector, which the header shares.
        disk.set_fault(Some(Fault::Unreadable(SECTOR)));
        for disk in [Disk::new(image), disk] {
            assert!(content_of(&disk).unwrap() == content);
            assert_eq!(damage_in(&disk).len(), 1);
        }
    }
}

#[test]
fn a_damaged_log_record_is_reported_once_a_later_one_vouches_for_it() {
    let (disk, mut file) = stored(Settings::default(), b"base");
    for (offset, word) in [(4, b"first"), (9, b"later"), (14, b"final")] {
        file.write_at(offset, word).unwrap();
        file.sync().unwrap();
    }
    let mut image = disk.image();
    let record = image.bytes.windows(5).position(|bytes| bytes == b"later").unwrap();
    image.bytes[record] ^= 1;
    let disk = Disk::new(image);
    assert!(matches!(open(&disk), Err(Error::Damaged(_))));
    assert_eq!(pleatfs::repair(disk.clone()).unwrap().len(), 1);
    assert_eq!(content_of(&disk).unwrap(), b"basefirst");
}

#[test]
fn an_unreadable_index_node_costs_only_the_blocks_under_it() {
    let settings = small_blocks(Algorithm::Chained, Codec::Lz4);
    let content = text(&mut Rng::with_seed(4), 200 * PAGE);
    let (disk, file) = stored(settings, &content);
    // Links are shorter than nodes, and the first node is the top one.
    let is_node =
        |extent: &Extent| extent.kind == ExtentKind::Index && extent.stored.clone().count() > 13;
    let node = extents(&file).into_iter().filter(is_node).nth(2).unwrap().stored;
    let disk = Disk::new(disk.image());
    disk.set_fault(Some(Fault::Unreadable(node.start as usize)));
    let specimen = Specimen { settings, content, image: disk.image() };
    assert_eq!(specimen.judge(&disk, "unreadable node"), 200 - 64);
}

#[test]
fn a_failed_call_during_a_repair_zeroes_nothing() {
    for specimen in Specimen::all() {
        // The header's checksum: all the data can be saved.
        let damaged = || specimen.damaged(true, |bytes| bytes[8] ^= 1);
        let undisturbed = damaged();
        pleatfs::repair(undisturbed.clone()).unwrap();
        for number in 0..undisturbed.counts().calls {
            let disk = damaged();
            disk.set_fault(Some(Fault::Call { number, errno: libc::EIO }));
            let damage = pleatfs::repair(disk.clone());
            disk.set_fault(None);
            let damage = damage.or_else(|_| pleatfs::repair(disk.clone())).unwrap();
            let is_intact = content_of(&disk).unwrap() == specimen.content;
            let is_listed = damage.iter().any(|damage| damage.logical.is_some());
            assert!(is_intact && !is_listed, "call {number}, {:?}", specimen.settings);
        }
    }
}

#[test]
fn repair_finds_chained_chunks_under_any_damaged_index_node() {
    let mut rng = Rng::with_seed(1);
    for dedup in [false, true] {
        let mut content = text(&mut rng, 200 * PAGE);
        let (disk, mut file) =
            stored(small_blocks(Algorithm::Chained, Codec::Lzw).with_dedup(dedup), &content);
        for offset in [5 * PAGE, 70 * PAGE, 5 * PAGE + 900] {
            rng.fill(&mut content[offset..][..500]);
            store(&mut file, offset, &content[offset..][..500]);
        }
        let is_node = |extent: &&Extent| {
            extent.kind == ExtentKind::Index && extent.stored.end - extent.stored.start > 100
        };
        let extents = extents(&file);
        assert_eq!(extents.iter().filter(is_node).count(), 5);
        for node in extents.iter().filter(is_node) {
            let mut bytes = disk.image().bytes;
            bytes[node.stored.start as usize] ^= 1;
            let disk = Disk::holding(&bytes);
            assert!(content_of(&disk).is_err());
            let damage = pleatfs::repair(disk.clone()).unwrap();
            assert!(
                !damage.is_empty() && damage.iter().all(|fault| fault.logical.is_none()),
                "{damage:?}"
            );
            assert!(content_of(&disk).unwrap() == content);
        }
    }
}

#[test]
fn either_copy_of_the_deduplication_map_is_enough() {
    let content = text(&mut Rng::with_seed(1), 3 * PAGE).repeat(2);
    let (disk, file) =
        stored(small_blocks(Algorithm::Chained, Codec::Lzw).with_dedup(true), &content);
    let mut maps = extents(&file);
    maps.retain(|extent| matches!(extent.kind, ExtentKind::Chunk { block: 3.., .. }));
    assert_eq!(maps.len(), 2);
    for map in maps {
        let mut bytes = disk.image().bytes;
        bytes[map.stored.end as usize - 1] ^= 1;
        let disk = Disk::holding(&bytes);
        assert!(content_of(&disk).unwrap() == content);
        assert_eq!(damage_in(&disk).len(), 1);
    }
}

#[test]
fn repair_finds_layered_chunks_from_before_the_generation_wrapped() {
    const GENERATION: usize = 52 + 15;
    let content = text(&mut Rng::with_seed(1), MIB);
    for generation in [1000, u32::MAX - 1] {
        let mut bytes = stored(Settings::default(), b"").0.image().bytes;
        forge_header(&mut bytes, GENERATION, &generation.to_le_bytes());
        let disk = Disk::holding(&bytes);
        let mut file = open(&disk).unwrap();
        for (index, part) in content.chunks(MIB / 4).enumerate() {
            store(&mut file, index * MIB / 4, part);
        }
        let leaf = extents(&file).into_iter().find(|it| it.kind == ExtentKind::Index).unwrap();
        let mut bytes = disk.image().bytes;
        bytes[leaf.stored.start as usize + 5] ^= 1;
        let disk = Disk::holding(&bytes);
        assert!(content_of(&disk).is_err());
        pleatfs::repair(disk.clone()).unwrap();
        assert!(content_of(&disk).unwrap() == content, "from generation {generation}");
    }
}

#[test]
fn a_file_whose_conversion_has_met_damage_half_way_can_be_repaired() {
    let recoded = Settings::new(Algorithm::Layered, Codec::ZSTD);
    for target in [None, Some(recoded)] {
        let mut content = text(&mut Rng::with_seed(1), 12 * MIB);
        let (disk, file) = stored(Settings::new(Algorithm::Layered, Codec::Lz4), &content);
        let is_chunk = |it: &Extent| matches!(it.kind, ExtentKind::Chunk { .. });
        let chunk = extents(&file).into_iter().filter(is_chunk).nth(150).unwrap();
        let mut bytes = disk.image().bytes;
        bytes[chunk.stored.end as usize - 1] ^= 1;
        let disk = Disk::holding(&bytes);
        let convert = || {
            let mut file = open(&disk)?;
            match target {
                Some(settings) => file.convert(settings),
                None => file.make_plain(),
            }
        };
        assert!(matches!(convert(), Err(Error::Damaged(_))));

        let lost = pleatfs::repair(disk.clone()).unwrap()[0].logical.clone().unwrap();
        assert_eq!(lost.end - lost.start, 64 << 10);
        content[lost.start as usize..lost.end as usize].fill(0);
        convert().unwrap();
        assert!(content_of(&disk).unwrap() == content, "to {target:?}");
    }
}
