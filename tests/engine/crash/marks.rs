//! Windows around the mark that take two or three faults in a row, which chance seldom finds.

use std::sync::Arc;

use fastrand::Rng;
use pleatfs::Settings;

use crate::engine::disk::{Disk, Fault, Image};
use crate::engine::support::*;

/// Many outcomes of a power cut at each moment from `began` on.
fn power_cuts(disk: &Disk, began: usize) -> impl Iterator<Item = Arc<Disk>> {
    let mut rng = Rng::with_seed(1);
    let times = (began..=disk.now()).flat_map(|time| [time; 50]);
    times.map(move |time| disk.after_power_cut(time, &mut rng))
}

fn assert_holds_a_or_b(disk: Arc<Disk>) {
    assert!(matches!(content_of(&disk).unwrap()[..], [b'a' | b'b']));
}

fn assert_survives_a_kill_a_write_and_a_power_cut(converted: &Disk, began: usize) {
    for killed_at in began..=converted.now() {
        let disk = converted.after_kill(killed_at, &mut Rng::with_seed(1));
        store(&mut open(&disk).unwrap(), 0, b"b");
        power_cuts(&disk, killed_at).for_each(assert_holds_a_or_b);
    }
}

/// A file shorter than its new header needs no journal, so only the mark shows the interruption.
#[test]
fn a_killed_conversion_from_plain_can_be_written_to() {
    let disk = Disk::holding(b"a");
    open(&disk).unwrap().convert(Settings::default()).unwrap();
    assert_survives_a_kill_a_write_and_a_power_cut(&disk, 0);
}

#[test]
fn a_killed_conversion_to_plain_can_be_written_to() {
    let (disk, mut file) = stored(Settings::default(), b"a");
    let began = disk.now();
    file.make_plain().unwrap();
    assert_survives_a_kill_a_write_and_a_power_cut(&disk, began);
}

#[test]
fn a_plain_file_converts_safely_after_a_failed_sync() {
    let disk = Disk::holding(b"a");
    let mut file = open(&disk).unwrap();
    store(&mut file, 0, b"b");
    disk.set_fault(Some(Fault::Call { number: disk.counts().calls, errno: libc::EIO }));
    assert!(file.sync().is_err() && disk.sync_failed());
    open(&disk).unwrap().convert(Settings::default()).unwrap();
    power_cuts(&disk, 0).for_each(assert_holds_a_or_b);
}

/// One header in 256 starts like the plain file `\x89PLEAT\r\n\0`, and under the mark of that file's
/// conversion would be taken for it.
#[test]
fn the_mark_of_a_conversion_is_off_the_disk_before_the_header_changes_again() {
    let finished = Disk::holding(b"plain");
    open(&finished).unwrap().convert(Settings::default()).unwrap();
    let mark = Some(format!("plain 5 {}", crc32c::crc32c(b"plain")).into_bytes());
    let interrupted = Disk::new(Image { mark, ..finished.image() });

    for disk in [finished, interrupted] {
        let (began, header) = (disk.now(), disk.image().bytes[..64].to_vec());
        let mut file = open(&disk).unwrap();
        file.write_at(0, b"changed").unwrap();
        file.flush().unwrap();
        for image in power_cuts(&disk, began).map(|disk| disk.image()) {
            assert!(image.bytes.starts_with(&header) || image.mark.unwrap() == b"1");
        }
    }
}
