//! What a conversion refuses, and what it does not take on trust after a crash.

use crate::storage::Inode;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use pleatfs::{BackingFile, Cache, Codec, Error, Settings, Storage};

use crate::engine::disk::{Attributes, CAPABILITY, Disk, Image, PAGE};
use crate::engine::support::*;

#[test]
fn privileges_do_not_come_back_to_a_file_that_was_changed_after_the_crash() {
    let xattrs = [(CAPABILITY.to_owned(), b"net_raw".to_vec())].into();
    let attributes = Attributes { xattrs, is_caller_root: true, ..Attributes::default() };
    let disk = Disk::new(Image { bytes: vec![1; 9000], attributes, ..Image::default() });
    open(&disk).unwrap().convert(Settings::default()).unwrap();
    let killed = |time| disk.after_kill(time, &mut Rng::with_seed(1));
    let time =
        (0..).find(|&time| !killed(time).attributes().xattrs.contains_key(CAPABILITY)).unwrap();
    for is_changed in [false, true] {
        let disk = killed(time);
        if is_changed {
            disk.write_at(5000, b"other code").unwrap();
        }
        open(&disk).unwrap().settle().unwrap();
        let names: Vec<_> = disk.attributes().xattrs.into_keys().collect();
        assert_eq!(names, Vec::from_iter((!is_changed).then_some(CAPABILITY)));
    }
}

fn on_disk_that_allows(max_len: usize, image: Image) -> std::sync::Arc<Disk> {
    let attributes = Attributes { max_len: max_len as u64, ..Attributes::default() };
    Disk::new(Image { attributes, ..image })
}

#[test]
fn a_file_with_no_space_past_its_end_is_skipped_before_the_first_write() {
    let disk = on_disk_that_allows(MIB, Image { bytes: vec![1; MIB - PAGE], ..Image::default() });
    let refused = open(&disk).unwrap().convert(Settings::default());
    assert!(matches!(refused, Err(Error::Unsafe(reason)) if reason.contains("turned back")));
    assert_eq!((disk.counts().bytes_written, disk.image().mark), (0, None));
}

#[test]
fn a_sparse_file_of_over_half_the_largest_size_is_turned_back() {
    let mut content = vec![0; 30 * MIB];
    content[29 * MIB] = 1;
    let disk = on_disk_that_allows(40 * MIB, stored(Settings::default(), &content).0.image());
    open(&disk).unwrap().make_plain().unwrap();
    assert!(disk.image().bytes == content && disk.counts().longest <= 40 * MIB);
}

#[test]
fn an_unknown_mark_on_a_newer_header_is_refused_by_name_and_left_alone() {
    let mut image = stored(Settings::default(), b"content").0.image();
    forge_header(&mut image.bytes, 12, &[2]);
    let disk = Disk::new(Image { mark: Some(b"2 pack 17".to_vec()), ..image });
    let checked = pleatfs::check(disk.clone(), &|_| {}).map(drop);
    for result in [checked, pleatfs::repair(disk.clone()).map(drop)] {
        assert!(matches!(result, Err(Error::Newer(what)) if what.contains("version 2")));
    }
    assert_eq!(disk.now(), 0);
    BackingFile::create(disk.clone(), Settings::default(), &Cache::default()).unwrap();
    assert_eq!(content_of(&disk).unwrap(), b"");
}

#[test]
fn a_crash_while_a_log_is_folded_keeps_the_synced_time_and_mode() {
    let mut rng = Rng::with_seed(1);
    for algorithm in ALGORITHMS {
        let (disk, mut file) = stored(small_blocks(algorithm, Codec::Lz4), &text(&mut rng, 9000));
        file.write_at(9000, b"more").unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(1_000_000_000)).unwrap();
        file.sync().unwrap();
        disk.set_mode(0o4755).and_then(|()| disk.sync_all()).unwrap();
        let (began, wanted) = (disk.now(), disk.attributes());
        file.settle().unwrap();
        for time in began..=disk.now() {
            for disk in [disk.after_kill(time, &mut rng), disk.after_power_cut(time, &mut rng)] {
                open(&disk).unwrap().settle().unwrap();
                let Attributes { mode, modified, xattrs, .. } = disk.attributes();
                let kept = (mode, modified, xattrs.len());
                assert_eq!(kept, (wanted.mode, wanted.modified, 0), "{algorithm}, at {time}");
            }
        }
    }
}
