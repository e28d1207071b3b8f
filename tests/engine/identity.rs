//! Plain files stay plain, backing files stay backing files, and newer ones are refused.

use fastrand::Rng;
use pleatfs::{BackingFile, Cache, Error, Settings};

use crate::engine::disk::{Disk, Fault, Image};
use crate::engine::support::*;

fn backing_bytes() -> Vec<u8> {
    stored(Settings::default(), &noise(&mut Rng::with_seed(1), 2000)).0.image().bytes
}

#[test]
fn a_plain_file_is_read_and_written_as_it_is() {
    let disk = Disk::holding(b"\x89PNG\r\n\x1a\n picture");
    let mut file = open(&disk).unwrap();
    store(&mut file, 9, b"P");
    assert_eq!(file.settings(), None);
    assert_eq!(disk.image().bytes, b"\x89PNG\r\n\x1a\n Picture");
    assert_eq!(disk.image().mark, None);
}

#[test]
fn a_backing_file_written_into_a_plain_one_stays_user_data() {
    let bytes = backing_bytes();
    for piece in [1, 5, bytes.len()] {
        let disk = Disk::holding(b"plain");
        let mut file = open(&disk).unwrap();
        for (index, part) in bytes.chunks(piece).enumerate() {
            store(&mut file, index * piece, part);
        }
        assert!(content_of(&disk).unwrap() == bytes);
    }
}

#[test]
fn a_plain_file_that_ends_in_a_header_stays_user_data() {
    let mut bytes = backing_bytes();
    bytes[..8].fill(0);
    let disk = Disk::holding(b"plain");
    store(&mut open(&disk).unwrap(), 0, &bytes);
    assert!(content_of(&disk).unwrap() == bytes);
}

#[test]
fn a_plain_file_cut_to_a_look_alike_survives_a_kill() {
    let disk = Disk::holding(b"\x89PLEase keep this");
    open(&disk).unwrap().set_size(4).unwrap();
    assert_eq!(content_of(&disk).unwrap(), b"\x89PLE");
}

#[test]
fn a_look_alike_made_plain_stays_user_data() {
    let bytes = backing_bytes();
    let (disk, mut file) = stored(Settings::default(), &bytes);
    file.make_plain().unwrap();
    assert!(disk.image().bytes == bytes);
    assert!(content_of(&disk).unwrap() == bytes);
}

#[test]
fn no_header_is_written_under_a_mark_that_says_plain() {
    let failures = (0..4).filter(|&number| {
        let disk = Disk::new(Image {
            bytes: b"old".to_vec(),
            mark: Some(b"plain".to_vec()),
            ..Image::default()
        });
        disk.set_fault(Some(Fault::Call { number, errno: libc::ENOSPC }));
        let created = BackingFile::create(disk.clone(), Settings::default(), &Cache::default());
        disk.set_fault(None);
        let Ok(mut file) = created else { return true };
        store(&mut file, 0, b"new");
        assert_eq!(content_of(&disk).unwrap(), b"new");
        false
    });
    assert_eq!(failures.count(), 3);
}

#[test]
fn a_copy_without_the_mark_still_decodes() {
    let content = text(&mut Rng::with_seed(2), 20_000);
    for algorithm in ALGORITHMS {
        let (disk, _) = stored(Settings::new(algorithm, pleatfs::Codec::Lzw), &content);
        assert!(content_of(&Disk::holding(&disk.image().bytes)).unwrap() == content);
    }
}

#[test]
fn what_a_newer_release_wrote_is_refused_by_name_and_left_alone() {
    let fields = [
        (12, 2, "format version 2"),
        (14, 8, "feature bit 3"),
        (16, 7, "layout 7"),
        (17, 9, "codec 9"),
        (19, 23, "block size 8388608"),
        (22, 3, "tail state 3"),
    ];
    for (offset, value, name) in fields {
        let mut bytes = backing_bytes();
        forge_header(&mut bytes, offset, &[value]);
        let disk = Disk::holding(&bytes);
        let errors = [
            open(&disk).err(),
            pleatfs::check(disk.clone(), &|_| {}).err(),
            pleatfs::repair(disk.clone()).err(),
        ];
        for error in errors {
            assert!(
                matches!(&error, Some(Error::Newer(what)) if what.starts_with(name)),
                "{error:?}"
            );
        }
        assert_eq!(disk.now(), 0);
    }
}
