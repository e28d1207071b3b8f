//! When the daemon packs files, and when it gives their space back.

use std::time::Duration;

use rustix::fs::XattrFlags;
use rustix::io::Errno;

use super::rig::{Rig, SECOND, Store, text};
use crate::format::Settings;
use crate::fs::ControlRequest;

const AGE: Duration = Duration::from_secs(30);
const FILES: u64 = 14;

fn write(rig: &Rig, name: &str, bytes: &[u8]) {
    let handle = rig.create(name).unwrap();
    rig.write(handle, 0, bytes).and_then(|()| rig.close(handle)).unwrap();
}

fn packing(store: &Store) -> Rig {
    Rig::with(store, |options| options.pack_after = Some(AGE))
}

fn fill(rig: &Rig) {
    (0..FILES).for_each(|n| write(rig, &n.to_string(), &text(n, 3000)));
}

fn packed(store: &Store) -> Rig {
    let rig = packing(store);
    fill(&rig);
    rig.pass(3 * AGE);
    assert_eq!(members(store), FILES);
    rig
}

fn members(store: &Store) -> u64 {
    let names = (0..FILES).map(|n| n.to_string()).filter(|name| store.path(name).exists());
    names.filter(|name| store.open(name).member().is_some()).count() as u64
}

#[test]
fn files_are_packed_once_they_have_stayed_unchanged_and_only_on_request() {
    let (store, other) = (Store::new(), Store::new());
    let (rig, usual) = (packing(&store), Rig::new(&other));
    for rig in [&rig, &usual] {
        fill(rig);
        rig.pass(AGE - SECOND);
    }
    assert_eq!(members(&store), 0);
    [&rig, &usual].into_iter().for_each(|rig| _ = rig.pass(2 * AGE));
    assert_eq!((members(&store), store.packs().len(), other.packs().len()), (FILES, 1, 0));
    (0..FILES).for_each(|n| assert!(rig.read(&n.to_string()).unwrap() == text(n, 3000)));
}

#[test]
fn the_coolers_stamp_keeps_no_file_out_and_goes_when_it_joins() {
    let (store, stamp) = (Store::new(), "user.pleatfs.aged");
    (0..FILES).for_each(|n| store.put(&n.to_string(), Settings::default(), &text(n, 3000)));
    rustix::fs::setxattr(store.path("3"), stamp, b"1 2 3", XattrFlags::empty()).unwrap();
    packing(&store).pass(3 * AGE);
    assert_eq!(members(&store), FILES);
    assert_eq!(rustix::fs::getxattr(store.path("3"), stamp, &mut [0; 9]), Err(Errno::NODATA));
}

#[test]
fn a_file_that_is_open_for_writing_stays_out() {
    let store = Store::new();
    let rig = packing(&store);
    fill(&rig);
    let writer = rig.open("3", true).unwrap();
    rig.pass(3 * AGE);
    assert_eq!((members(&store), store.open("3").member()), (FILES - 1, None));
    rig.close(writer).unwrap();
}

#[test]
fn the_space_of_members_that_have_gone_comes_back_without_the_option() {
    let store = Store::new();
    packed(&store).fs.close_store().unwrap();
    let (rig, whole) = (Rig::new(&store), store.packs()[0]);
    (0..FILES / 2).for_each(|n| rig.remove(&n.to_string()).unwrap());
    rig.pass(10 * SECOND);
    assert!(matches!(store.packs()[..], [len] if len < whole));
    assert!(rig.read("12").unwrap() == text(12, 3000));
    (FILES / 2..FILES).for_each(|n| rig.remove(&n.to_string()).unwrap());
    rig.fs.close_store().unwrap();
    assert!(store.packs().is_empty());
}

#[test]
fn a_removed_member_can_be_read_while_it_is_open() {
    let store = Store::new();
    let rig = packed(&store);
    let (reader, mut bytes) = (rig.open("7", false).unwrap(), vec![0; 3000]);
    (0..FILES).for_each(|n| rig.remove(&n.to_string()).unwrap());
    rig.pass(AGE);
    rig.fs.shared.inodes.pool.close_all();
    rig.fs.data.read(reader.id, 0, &mut bytes).unwrap();
    assert!(bytes == text(7, 3000));
    rig.fs.files.release(reader);
    rig.fs.names.forget(reader.id, u64::MAX);
    rig.pass(AGE);
    assert!(store.packs().is_empty());
}

#[test]
fn changed_members_are_packed_again_and_the_packs_stay_few() {
    let store = Store::new();
    let rig = packed(&store);
    for round in 0..30 {
        for name in [round % FILES, (round + 5) % FILES].map(|n| n.to_string()) {
            let writer = rig.open(&name, true).unwrap();
            rig.write(writer, 10, b"changed").and_then(|()| rig.close(writer)).unwrap();
        }
        rig.pass(3 * AGE);
    }
    assert_eq!((members(&store), store.packs().len()), (FILES, 1));
    assert_eq!(&store.get("4")[10..17], b"changed");
}

#[test]
fn a_freeze_begins_with_no_bytes_of_removed_files() {
    let store = Store::new();
    let rig = packed(&store);
    (0..FILES).for_each(|n| rig.remove(&n.to_string()).unwrap());
    rig.ask(ControlRequest::Freeze).unwrap();
    assert!(store.packs().is_empty());
}

#[test]
fn a_large_file_is_packed_once_it_is_cold() {
    let (store, day) = (Store::new(), 86_400 * SECOND);
    let rig = Rig::with(&store, |it| (it.pack_after, it.cold_after) = (Some(AGE), Some(day)));
    write(&rig, "large", &text(1, 3 << 20));
    rig.pass(day / 2);
    assert_eq!(store.open("large").member(), None);
    rig.pass(day);
    assert!(store.open("large").member().is_some() && store.get("large") == text(1, 3 << 20));
}

#[test]
fn nothing_is_packed_during_a_freeze() {
    let store = Store::new();
    let rig = packing(&store);
    fill(&rig);
    rig.pass(AGE - SECOND);
    rig.ask(ControlRequest::Freeze).unwrap();
    rig.pass(10 * SECOND);
    assert!(store.packs().is_empty());
    rig.ask(ControlRequest::Thaw).unwrap();
    rig.pass(3 * AGE);
    assert_eq!(members(&store), FILES);
}

#[test]
fn a_large_directory_is_packed_and_reclaimed_a_part_at_a_time() {
    let store = Store::new();
    let rig = packing(&store);
    (0..96).for_each(|n| write(&rig, &n.to_string(), &text(n, 60_000)));
    // The files' timestamps are real time, so one survey has to come after all are old enough.
    rig.clock.step(10 * AGE);
    rig.pass(AGE);
    let whole = store.packs();
    (0..96).filter(|n| n % 8 != 0).for_each(|n| rig.remove(&n.to_string()).unwrap());
    rig.pass(AGE);
    assert!(store.packs().iter().sum::<u64>() < whole.iter().sum::<u64>() / 4);
    (0..96).step_by(8).for_each(|n| assert!(store.get(&n.to_string()) == text(n, 60_000)));
}

#[test]
fn files_that_come_of_age_one_after_another_share_a_pack() {
    let store = Store::new();
    let rig = packing(&store);
    // Any two of these files alone would gain nothing from a pack.
    (0..FILES).for_each(|n| write(&rig, &n.to_string(), &text(n, 60_000)));
    rig.pass(3 * AGE);
    assert!(members(&store) > FILES / 2);
}
