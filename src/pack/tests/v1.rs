//! Members and packs of format 1 on the simulated disk: every crash window, every failed call, and damage.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::engine::disk::{Attributes, Disk, Fault, Image, Packs};
use crate::format::Member;
use crate::pack::v1::fuzzing::{exercise_pack, sample_pack};
use crate::pack::v1::write::PackWriter;
use crate::{
    Algorithm, BackingFile, Cache, Codec, Error, Result, Settings, Storage, check, repair,
};

pub(super) fn content(len: usize) -> Vec<u8> {
    (0..).flat_map(|n: u32| format!("line {}\n", n * n % 1009).into_bytes()).take(len).collect()
}

/// A pack in which `bytes` lie between two other files.
pub(super) fn pack_of(bytes: &[u8]) -> (Member, Arc<Disk>) {
    let mut writer = PackWriter::default();
    for (name, bytes) in [("a", &b"before"[..]), ("b", bytes), ("c", b"after")] {
        writer.add(name.as_ref(), bytes).unwrap();
    }
    let (pack, members) = writer.finish(Codec::Zstd(3), 0, u64::MAX, &|| Ok(())).unwrap();
    (members[1], Disk::holding(&pack))
}

pub(super) fn open(disk: &Arc<Disk>) -> Result<BackingFile> {
    BackingFile::open(disk.clone(), &Cache::default())
}

fn with_packs(disk: &Disk, packs: &[&(Member, Arc<Disk>)]) -> Arc<Disk> {
    let packs = packs.iter().map(|(member, pack)| (member.pack, pack.clone())).collect();
    Disk::new(Image { packs: Some(Packs { old: packs, pool: None }), ..disk.image() })
}

/// A file that is not packed yet.
pub(super) fn loose(bytes: &[u8], settings: Option<Settings>) -> Arc<Disk> {
    let xattrs = BTreeMap::from([("user.note".into(), b"kept".to_vec())]);
    let attributes = Attributes { xattrs, mode: 0o640, ..Attributes::default() };
    let disk = Disk::new(Image { bytes: bytes.into(), attributes, ..Image::default() });
    settings.into_iter().for_each(|settings| open(&disk).unwrap().convert(settings).unwrap());
    disk
}

/// The packer's steps, with the syncs of the whole disk between them.
pub(super) fn join(disk: &Arc<Disk>, member: Member) -> Result<()> {
    let mut file = open(disk)?;
    file.join_pack(member, Settings::default())?;
    disk.sync_disk();
    file.become_stub(member)?;
    disk.sync_disk();
    file.finish_joining(member, None)
}

pub(super) fn packed(bytes: &[u8], pack: &(Member, Arc<Disk>)) -> Arc<Disk> {
    let disk = with_packs(&loose(bytes, None), &[pack]);
    join(&disk, pack.0).unwrap();
    with_packs(&disk, &[pack])
}

/// What a program sees of the file.
fn seen(disk: &Arc<Disk>) -> impl PartialEq + use<> {
    let (file, attributes) = (open(disk).unwrap(), disk.attributes());
    assert!(check(disk.clone(), &|_| {}).unwrap().is_empty());
    let note = attributes.xattrs.get("user.note").cloned();
    (file.read_whole().unwrap(), file.modified().or(disk.modified()), attributes.mode, note)
}

/// Asserts that the file looks the same wherever `work` crashes or fails, and that `work` can be retried.
pub(super) fn assert_unnoticed(start: &Arc<Disk>, work: impl Fn(&Arc<Disk>) -> Result<()>) {
    let (before, disk, mut rng) = (seen(start), Disk::new(start.image()), Rng::with_seed(1));
    work(&disk).unwrap();
    let mut left = Vec::new();
    for time in 0..=disk.now() {
        left.push((format!("a kill at {time}"), disk.after_kill(time, &mut rng)));
        left.extend(
            (0..12).map(|_| (format!("a cut at {time}"), disk.after_power_cut(time, &mut rng))),
        );
    }
    for (number, errno) in
        (0..disk.counts().calls).flat_map(|n| [(n, libc::EIO), (n, libc::ENOSPC)])
    {
        let disk = Disk::new(start.image());
        disk.set_fault(Some(Fault::Call { number, errno }));
        _ = work(&disk);
        disk.set_fault(None);
        left.push((
            format!("a cut after call {number} failed"),
            disk.after_power_cut(disk.now(), &mut rng),
        ));
        left.push((format!("call {number} failed"), Disk::new(disk.image())));
    }
    for (what, disk) in left {
        assert!(seen(&disk) == before, "it has changed: {what}");
        work(&disk).unwrap();
        assert!(seen(&disk) == before, "it has changed in the second try: {what}");
    }
}

pub(super) const SIZES: [usize; 4] = [1, 777, 4096, 70_001];

pub(super) fn forms() -> [Option<Settings>; 3] {
    [None, Some(Settings::default()), Some(Settings::new(Algorithm::Chained, Codec::Lzw))]
}

#[test]
fn leaving_a_pack_survives_every_fault() {
    for bytes in SIZES.map(content) {
        let disk = packed(&bytes, &pack_of(&bytes));
        assert_unnoticed(&disk, |disk| open(disk)?.maintain(BackingFile::unpack));
        assert_unnoticed(&disk, |disk| open(disk)?.make_plain());
    }
}

#[test]
fn a_file_that_has_left_needs_its_pack_no_more() {
    let (bytes, mut rng) = (content(9000), Rng::with_seed(1));
    for leave in [BackingFile::unpack, BackingFile::make_plain] {
        let disk = packed(&bytes, &pack_of(&bytes));
        leave(&mut open(&disk).unwrap()).unwrap();
        for _ in 0..50 {
            let alone = with_packs(&disk.after_power_cut(disk.now(), &mut rng), &[]);
            assert!(open(&alone).unwrap().read_whole().unwrap() == bytes);
        }
    }
}

#[test]
fn a_cut_during_the_first_write_leaves_the_old_bytes_or_the_new() {
    let (old, mut rng) = (content(9000), Rng::with_seed(1));
    let (disk, new) = (packed(&old, &pack_of(&old)), [&old[..], b"more"].concat());
    let mut file = open(&disk).unwrap();
    file.write_at(9000, b"more").and_then(|()| file.sync()).unwrap();
    for time in (0..=disk.now()).flat_map(|time| [time; 12]) {
        let found = open(&disk.after_power_cut(time, &mut rng)).unwrap().read_whole().unwrap();
        assert!(found == new || (found == old && time < disk.now()), "a cut at {time}");
    }
}

#[test]
fn a_lost_pack_is_damage() {
    let disk = with_packs(&packed(&content(500), &pack_of(&content(500))), &[]);
    let file = open(&disk).unwrap();
    assert_eq!(file.size(), 500);
    assert!(matches!(file.read_whole(), Err(Error::Damaged(reason)) if reason.contains("missing")));
    assert_eq!(check(disk, &|_| {}).unwrap()[0].logical, Some(0..500));
}

#[test]
fn a_forged_mark_gives_no_byte_of_another_member() {
    let (member, pack) = pack_of(&content(500));
    let disk = packed(&content(500), &(Member { offset: 0, ..member }, pack));
    assert!(matches!(open(&disk).unwrap().read_whole(), Err(Error::Damaged(_))));
}

#[test]
fn no_damage_to_a_pack_goes_unseen_or_gives_wrong_bytes() {
    let bytes = content(3000);
    for at in 0..pack_of(&bytes).1.image().bytes.len() {
        for is_cut in [false, true] {
            // A new pack each time, whose chunks are in no cache.
            let pack = pack_of(&bytes);
            let disk = packed(&bytes, &pack);
            let harmed = match is_cut {
                true => pack.1.set_len(at as u64),
                false => pack.1.write_at(at as u64, &[!pack.1.image().bytes[at]]),
            };
            harmed.unwrap();
            let (read, damage) =
                (open(&disk).unwrap().read_whole(), check(disk.clone(), &|_| {}).unwrap());
            assert!(!damage.is_empty(), "byte {at}");
            assert_eq!(read.is_err(), damage.iter().any(|it| it.logical.is_some()), "byte {at}");
            assert!(read.is_err() || read.unwrap() == bytes, "byte {at}");
        }
    }
}

#[test]
fn repair_keeps_the_chunks_that_are_sound() {
    let bytes: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(1..)).take(200_000).collect();
    let mut writer = PackWriter::default();
    (0..100).for_each(|n| writer.add(n.to_string().as_ref(), b"x").unwrap());
    writer.add("large".as_ref(), &bytes).unwrap();
    let (mut stored, members) = writer.finish(Codec::None, 0, u64::MAX, &|| Ok(())).unwrap();
    stored[100_000] ^= 1;
    let disk = packed(&bytes, &(members[100], Disk::holding(&stored)));
    repair(disk.clone()).unwrap();
    let repaired = open(&with_packs(&disk, &[])).unwrap().read_whole().unwrap();
    let lost = bytes.iter().zip(&repaired).filter(|(old, new)| old != new);
    assert_eq!(
        (repaired.len(), lost.map(|(_, &new)| new).collect()),
        (bytes.len(), vec![0; 32 << 10])
    );
}

#[test]
fn the_fuzz_target_reaches_the_members() {
    let mut pack = sample_pack(Codec::Lz4).unwrap();
    assert_eq!(exercise_pack(&pack).unwrap(), 0);
    pack[200] ^= 1;
    assert!(exercise_pack(&pack).unwrap() > 0);
}
