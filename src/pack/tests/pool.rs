//! Sharing, freeing and healing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::{Store, digits};
use crate::engine::disk::{Disk, Fault};
use crate::format::{Member, PAGE};
use crate::pack::fuzzing::{exercise_pack, sample_packs};
use crate::pack::read::Pack;
use crate::storage::Members;
use crate::{Codec, Error};

fn harm(pack: &Path, blocks: impl IntoIterator<Item = u64>) {
    let file = File::options().write(true).open(pack).unwrap();
    blocks.into_iter().for_each(|at| file.write_all_at(b"harm", at * PAGE as u64 + 99).unwrap());
}

fn blocks(pack: &Path) -> u64 {
    pack.metadata().unwrap().len() / PAGE as u64
}

#[test]
fn equal_bytes_are_stored_once_among_one_owners_files() {
    let (mut store, files) = (Store::new(), Vec::from_iter((0..200).map(|n| digits(n, 9000))));
    store.add(&[&files[..], &files].concat());
    let once = store.stored();
    assert!(once < 200 * 9000 * 6 / 10, "{once}");
    store.reopen();
    let again = store.add(&files);
    assert!(store.stored() < once + 30_000);
    again
        .iter()
        .zip(&files)
        .for_each(|(member, bytes)| assert!(store.read(*member).unwrap() == *bytes));
    store.add_as(1, &files);
    assert!(store.stored() > 2 * once - 30_000);
}

#[test]
fn bytes_that_have_shifted_in_a_large_file_are_found_again() {
    let (store, old) = (Store::new(), digits(1, 8 << 20));
    store.add(std::slice::from_ref(&old));
    let (once, new) =
        (store.stored(), [&old[..3_000_000], b"inserted", &old[3_000_000..]].concat());
    let member = store.add(std::slice::from_ref(&new))[0];
    assert!(store.stored() < once + once / 12, "{} after {once}", store.stored());
    assert!(store.read(member).unwrap() == new);
    let parity = (store.packs().len() * 2 * PAGE) as u64;
    assert!(parity * 100 <= store.stored() * 3, "{parity} of {}", store.stored());
}

#[test]
fn zeros_in_a_large_file_stay_a_hole() {
    let (store, bytes) =
        (Store::new(), [digits(1, 5000), vec![0; 9 << 20], digits(2, 5000)].concat());
    let member = store.add(std::slice::from_ref(&bytes))[0];
    assert!(store.read(member).unwrap() == bytes);
    let next = store.pool.next_data(member.to_bits(), 1 << 20).unwrap().unwrap();
    assert!(next.start > 8 << 20 && next.end == member.size, "{next:?}");
}

#[test]
fn every_member_reads_right_and_nothing_else_stays_whatever_is_added_and_freed() {
    for seed in 0..6 {
        let (mut store, mut rng) = (Store::new(), Rng::with_seed(seed));
        let mut live = Vec::<(Member, Vec<u8>)>::new();
        for step in 0..40 {
            let mut file = || match rng.u8(..12) {
                0 => (0..rng.usize(2..5)).flat_map(|_| digits(rng.u64(..4), 300_000)).collect(),
                _ => digits(rng.u64(..30), [1, 40, 3000, 90_000][rng.usize(..4)]),
            };
            let files = Vec::from_iter(std::iter::repeat_with(&mut file).take(step % 9));
            live.extend(store.add_as(rng.u32(..2), &files).into_iter().zip(files));
            let gone = Vec::from_iter(live.extract_if(.., |_| rng.u8(..6) == 0).map(|it| it.0));
            store.free(&gone).unwrap();
            assert!(gone.iter().all(|member| store.read(*member).is_err()), "seed {seed}");
            if rng.bool() {
                store.reopen();
            }
            let is_whole = |(member, bytes): &(_, Vec<u8>)| store.read(*member).unwrap() == *bytes;
            assert!(live.iter().all(is_whole), "seed {seed}, step {step}");
        }
        store.free(&Vec::from_iter(live.iter().map(|it| it.0))).unwrap();
        assert_eq!(store.stored(), 0, "seed {seed}");
    }
}

#[test]
fn any_two_blocks_of_a_pack_are_healed() {
    let (mut store, files) = (Store::new(), Vec::from_iter((0..12).map(|n| digits(n, 4000))));
    let (members, pack) = (store.add(&files), store.packs().remove(0));
    let (whole, count) = (std::fs::read(&pack).unwrap(), blocks(&pack));
    for pair in (0..count).flat_map(|one| (one..count).map(move |other| [one, other])) {
        harm(&pack, pair);
        store.reopen();
        assert!(members.iter().zip(&files).all(|(it, bytes)| store.read(*it).unwrap() == *bytes));
        assert_eq!(store.pool.scrub(&|| Ok(())).unwrap().len(), 1);
        store.free(&[]).unwrap();
        assert!(store.pool.healed() == 1 && std::fs::read(&pack).unwrap() == whole, "{pair:?}");
    }
    File::options().write(true).open(&pack).unwrap().set_len((count - 2) * PAGE as u64).unwrap();
    store.reopen();
    assert!(store.read(members[11]).unwrap() == files[11]);
}

#[test]
fn a_block_that_the_disk_cannot_read_is_rebuilt() {
    let (store, bytes) = (Store::new(), digits(1, 60_000));
    let (id, stored) = (
        store.add(std::slice::from_ref(&bytes))[0].pack as u32,
        std::fs::read(&store.packs()[0]).unwrap(),
    );
    for at in (0..stored.len()).step_by(PAGE) {
        let disk = Disk::holding(&stored);
        disk.set_fault(Some(Fault::Unreadable(at)));
        let pack = Pack::open(Arc::clone(&disk) as _, id, Box::new(|| {})).unwrap();
        assert!(pack.decode(0).unwrap() == bytes, "at {at}");
    }
}

#[test]
fn past_the_parity_a_block_costs_at_most_256_files() {
    let mut store = Store::new();
    let files = Vec::from_iter((0..1500).map(|n| format!("file {n}\n").into_bytes()));
    let (members, pack) = (store.add(&files), store.packs().remove(0));
    let (whole, count) = (std::fs::read(&pack).unwrap(), blocks(&pack));
    let mut worst = 0;
    for block in 0..count - 2 {
        std::fs::write(&pack, &whole).unwrap();
        harm(&pack, [block, count - 2, count - 1]);
        store.reopen();
        // Opening the pack anew for each lost file would take long.
        let opened = store.pool.open_anew(members[0].pack as u32).unwrap();
        let chunks = opened.table.chunks.iter().enumerate();
        let lost = chunks.filter(|(at, _)| opened.decode(*at).is_err()).map(|it| it.1.pieces.len());
        worst = lost.sum::<usize>().max(worst);
    }
    assert!((1..=256).contains(&worst), "{worst}");
}

#[test]
fn nothing_is_freed_while_a_pack_cannot_be_read() {
    let (mut store, bytes) = (Store::new(), [digits(1, 2 << 20)]);
    let first = store.add(&bytes)[0];
    let before = store.packs();
    let second = store.add(&[[&bytes[0][..], &digits(2, 1 << 20)].concat()])[0];
    let own = store.top.path().join(super::Pool::path_of(second.pack as u32));
    assert!(!before.contains(&own));
    let whole = std::fs::read(&own).unwrap();
    std::fs::write(&own, "harm").unwrap();
    store.reopen();
    assert!(matches!(store.free(&[first]), Err(Error::Unsafe(_))));
    std::fs::write(&own, whole).unwrap();
    store.free(&[first]).unwrap();
    assert!(store.read(second).is_ok() && store.read(first).is_err());
}

#[test]
fn a_mark_with_any_bit_flipped_reads_nothing() {
    let store = Store::new();
    let member = store.add(&[digits(1, 500), digits(2, 500)])[0];
    for bit in 0..128 {
        assert!(store.pool.read(member.to_bits() ^ 1 << bit, 0, &mut [0]).is_err(), "bit {bit}");
    }
}

#[test]
fn an_older_version_of_a_pack_gives_no_byte_of_another_file() {
    let mut store = Store::new();
    store.add(&[digits(1, 500)]);
    let (pack, old) = (store.packs().remove(0), std::fs::read(&store.packs()[0]).unwrap());
    let lost = store.add(&[digits(2, 500)])[0];
    // As the packer does once a mark names the member. Nothing then tells that its slot was used.
    store.pool.trim_released();
    std::fs::write(&pack, old).unwrap();
    store.reopen();
    assert_eq!(store.add(&[digits(3, 500)])[0].address(), lost.address());
    assert!(store.read(lost).is_err());
}

#[test]
fn the_fuzz_target_reaches_the_members() {
    let [_, mut pack, table] = sample_packs(Codec::None).unwrap();
    assert_eq!(exercise_pack(&pack).unwrap(), 0);
    (1..4).for_each(|block| pack[block * PAGE] ^= 1);
    assert!(exercise_pack(&pack).unwrap() > 0);
    for at in 0..table.len() {
        _ = exercise_pack(&[&table[..at], &[table[at] ^ 0x81], &table[at + 1..]].concat());
    }
}
