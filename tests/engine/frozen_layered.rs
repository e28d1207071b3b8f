//! Files of layout 6 that an earlier build wrote. Every later one has to read them.
//!
//! `tests/frozen/v1-layered` holds them. `NAME.zst` is a large one, compressed for the repository,
//! and `NAME.mark` the extended attribute without which it is not whole.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;
use pleatfs::{Algorithm, Codec, ExtentKind, Settings};

use crate::engine::disk::{Disk, Fault, Image, PAGE};
use crate::engine::support::*;

const SMALL: [&str; 5] = ["lzw", "zstd", "zstd-dedup", "patches", "pending-log"];
const LARGE: [&str; 6] =
    ["segments", "segments-dedup", "half-converted", "half-recoded", "void", "void-chained"];
const LONG: [&str; 2] = ["cold", "half-plain"];

fn path(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/frozen/v1-layered", name].iter().collect()
}

fn thaw(name: &str) -> Image {
    let unpacked = || zstd::decode_all(fs::File::open(path(&format!("{name}.zst")))?);
    let bytes = fs::read(path(name)).or_else(|_| unpacked()).expect(name);
    Image { bytes, mark: fs::read(path(&format!("{name}.mark"))).ok(), ..Image::default() }
}

#[test]
fn each_reads_takes_changes_and_is_compacted() {
    let groups = [(&SMALL[..], "content"), (&LARGE, "large-content"), (&LONG, "long-content")];
    for (names, content) in groups {
        for name in names {
            let (disk, mut content) = (Disk::new(thaw(name)), thaw(content).bytes);
            let assert_holds = |content: &[u8]| {
                assert!(content_of(&disk).unwrap() == content, "{name}");
                assert_eq!(damage_in(&disk), [], "{name}");
            };
            assert_holds(&content);
            let (mut file, at) = (open(&disk).unwrap(), content.len() - PAGE);
            store(&mut file, at, b"thaw");
            content[at..][..4].copy_from_slice(b"thaw");
            assert_holds(&content);
            file.compact().unwrap();
            assert_holds(&content);
        }
    }
}

#[test]
fn patches_lie_over_chunks() {
    for name in ["patches", "segments"] {
        let parts = extents(&open(&Disk::new(thaw(name))).unwrap());
        assert!(
            parts.iter().any(|part| matches!(part.kind, ExtentKind::Fragment { .. })),
            "{name}"
        );
    }
}

fn layered(codec: Codec) -> Settings {
    Settings::new(Algorithm::Layered, codec)
}

fn freeze(name: &str, Image { bytes, mark, .. }: Image) {
    if bytes.len() < MIB / 16 {
        fs::write(path(name), bytes).unwrap();
    } else {
        fs::write(path(&format!("{name}.zst")), zstd::encode_all(&bytes[..], 19).unwrap()).unwrap();
    }
    if let Some(mark) = mark.filter(|mark| mark.starts_with(b"1 void")) {
        fs::write(path(&format!("{name}.mark")), mark).unwrap();
    }
}

/// What a kill leaves at the first moment at which `is_wanted` holds.
fn killed(disk: &Disk, is_wanted: impl Fn(&Image) -> bool) -> Image {
    let at = |time| disk.after_kill(time, &mut Rng::with_seed(1)).image();
    (0..disk.now()).map(at).find(is_wanted).unwrap()
}

fn generate_small() {
    let content = crate::engine::frozen::content();
    freeze("content", Image { bytes: content.clone(), ..Image::default() });
    let zstd = layered(Codec::ZSTD);
    let kinds = [small_blocks(Algorithm::Layered, Codec::Lzw), zstd, zstd.with_dedup(true)];
    for (name, settings) in SMALL.into_iter().zip(kinds) {
        freeze(name, stored(settings, &content).0.image());
    }
    let (disk, mut file) = stored(zstd, &[&[b'a'; 2000], &content[2000..]].concat());
    file.write_at(0, &content[..2000]).and_then(|()| file.flush()).unwrap();
    freeze("pending-log", disk.image());
    file.settle().unwrap();
    freeze("patches", disk.image());
}

fn generate_large() {
    let page = text(&mut Rng::with_seed(1), PAGE - 4);
    let pages = (0..2400u32).flat_map(|number| [&number.to_le_bytes()[..], &page].concat());
    let unpunched: Vec<u8> = pages.take(2400 * PAGE - 77).collect();
    let mut content = unpunched.clone();
    content[2 * MIB..4 * MIB].fill(0);
    freeze("large-content", Image { bytes: content.clone(), ..Image::default() });

    for (name, dedup) in [("segments", false), ("segments-dedup", true)] {
        let mut outdated = unpunched.clone();
        outdated.chunks_mut(37 * PAGE).for_each(|part| part[0] ^= 1);
        let (disk, mut file) = stored(layered(Codec::None).with_dedup(dedup), &outdated);
        for offset in (0..content.len()).step_by(37 * PAGE) {
            file.write_at(offset as u64, &content[offset..][..1]).unwrap();
        }
        file.punch_hole(2 << 20, 2 << 20).and_then(|()| file.settle()).unwrap();
        freeze(name, disk.image());
    }

    // The root's last field is one more than the first window that is left to do.
    let is_half_done = |image: &Image| {
        image.bytes.get(1..6) == Some(b"PLEAT") && (3..10).contains(&image.bytes[52 + 74])
    };
    let [plain, coded]: [Arc<Disk>; 2] =
        [Disk::holding(&content), Disk::new(stored(layered(Codec::Lz4), &content).0.image())];
    for (name, disk) in [("half-converted", plain), ("half-recoded", coded)] {
        open(&disk).unwrap().convert(layered(Codec::ZSTD)).unwrap();
        freeze(name, killed(&disk, is_half_done));
    }

    for (name, algorithm) in [("void", Algorithm::Layered), ("void-chained", Algorithm::Chained)] {
        let disk = Disk::new(stored(Settings::new(algorithm, Codec::None), &unpunched).0.image());
        disk.set_fault(Some(Fault::Capacity(disk.image().bytes.len())));
        open(&disk).unwrap().punch_hole(2 << 20, 2 << 20).unwrap();
        let is_punched = |image: &Image| {
            image.mark.as_ref().is_some_and(|mark| mark.starts_with(b"1 void"))
                && image.bytes[3 * MIB..][..PAGE] == [0; PAGE]
        };
        freeze(name, killed(&disk, is_punched));
    }
}

#[test]
#[ignore = "adds to the frozen store, once"]
fn generate_long() {
    assert!(!path("long-content.zst").exists(), "a frozen store is never overwritten");
    let page = text(&mut Rng::with_seed(2), PAGE - 4);
    let mut content: Vec<u8> =
        (0..3000u32).flat_map(|number| [&number.to_le_bytes()[..], &page].concat()).collect();
    let (disk, mut file) = stored(layered(Codec::ZSTD), &content);
    file.cool().unwrap();
    content[3 * MIB + 5] ^= 1;
    file.write_at(3 * MIB as u64, &content[3 * MIB..][..PAGE])
        .and_then(|()| file.settle())
        .unwrap();
    freeze("cold", disk.image());

    let disk = Disk::new(disk.image());
    open(&disk).unwrap().make_plain().unwrap();
    let has_begun_second_step = |image: &Image| {
        image.bytes.get(10 * MIB..10 * MIB + PAGE) == Some(&content[10 * MIB..][..PAGE])
    };
    freeze("half-plain", killed(&disk, has_begun_second_step));
    freeze("long-content", Image { bytes: content, ..Image::default() });
}

#[test]
#[ignore = "writes the frozen store, once"]
fn generate() {
    fs::create_dir(path("")).expect("a frozen store is never overwritten");
    generate_small();
    generate_large();
}
