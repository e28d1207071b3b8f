//! A file that joins the pool, leaves it or lies over its member: every crash window and every failed call.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::v1::{SIZES, assert_unnoticed, content, forms, join, loose, open};
use super::{Store, digits};
use crate::engine::disk::{Disk, Image, Packs};
use crate::file::COPIED_UP_TO;
use crate::{Algorithm, BackingFile, Codec, Settings, check};

const LARGE: usize = COPIED_UP_TO as usize + 300_000;

impl Store {
    fn around(&self, disk: &Disk) -> Arc<Disk> {
        let packs = Some(Packs { pool: Some(self.pool.clone()), ..Packs::default() });
        Disk::new(Image { packs, ..disk.image() })
    }

    fn packed(&self, bytes: &[u8]) -> Arc<Disk> {
        let disk = self.around(&loose(bytes, None));
        join(&disk, self.add(&[bytes.into()])[0]).unwrap();
        self.around(&disk)
    }

    fn released(&self) -> BTreeSet<crate::format::Address> {
        self.pool.take_released().0
    }
}

#[test]
fn joining_the_pool_survives_every_fault() {
    let store = Store::new();
    for (size, settings) in SIZES.into_iter().flat_map(|size| forms().map(|form| (size, form))) {
        let member = store.add(&[content(size)])[0];
        assert_unnoticed(&store.around(&loose(&content(size), settings)), |disk| {
            join(disk, member)
        });
    }
    assert!(store.released().is_empty());
}

#[test]
fn migrating_from_a_pack_of_format_1_survives_every_fault() {
    let store = Store::new();
    for bytes in SIZES.map(content) {
        let mut image = super::v1::packed(&bytes, &super::v1::pack_of(&bytes)).image();
        image.packs.as_mut().unwrap().pool = Some(store.pool.clone());
        let member = store.add(&[bytes])[0];
        assert_unnoticed(&Disk::new(image), |disk| join(disk, member));
    }
}

#[test]
fn leaving_the_pool_survives_every_fault() {
    let store = Store::new();
    for bytes in SIZES.map(content) {
        let disk = store.packed(&bytes);
        assert_unnoticed(&disk, |disk| open(disk)?.maintain(BackingFile::unpack));
        assert_unnoticed(&disk, |disk| open(disk)?.make_plain());
    }
}

#[test]
fn coming_to_lie_over_a_large_member_survives_every_fault() {
    let store = Store::new();
    let disk = store.packed(&[content(5000), vec![0; LARGE], content(5000)].concat());
    assert_unnoticed(&disk, |disk| open(disk)?.maintain(BackingFile::unpack));
    assert!(store.released().is_empty());
}

#[test]
fn a_write_to_a_large_member_copies_only_its_start() {
    let (store, bytes) = (Store::new(), digits(1, 24 << 20));
    let disk = store.packed(&bytes);
    let mut file = open(&disk).unwrap();
    file.write_at(20 << 20, b"new").and_then(|()| file.settle()).unwrap();
    assert!(disk.counts().bytes_written < 1 << 20, "{} bytes", disk.counts().bytes_written);
    assert!(file.holds().is_some() && store.released().is_empty());
}

#[test]
fn a_file_over_a_member_acts_as_any_other_and_releases_it_only_when_it_needs_it_no_more() {
    let bytes = digits(1, 9 << 20);
    for seed in 0..8 {
        let (store, mut rng, mut model) = (Store::new(), Rng::with_seed(seed), bytes.clone());
        let disk = store.packed(&bytes);
        let (mut file, mut has_released) = (open(&disk).unwrap(), false);
        for step in 0..12 {
            let (at, len) = (rng.usize(..model.len()), rng.usize(1..3 << 20) >> rng.usize(..16));
            match rng.u8(..8) {
                0 => {
                    model.resize(model.len() - len.min(at), 0);
                    file.set_size(model.len() as u64).unwrap();
                    model.resize(model.len() + len, 0);
                    file.set_size(model.len() as u64).unwrap();
                }
                1 | 2 => {
                    let end = (at + len).min(model.len());
                    model[at..end].fill(0);
                    file.punch_hole(at as u64, len as u64).unwrap();
                }
                3 => file.tidy().unwrap(),
                kind => {
                    let new = if kind == 4 { vec![0; len] } else { digits(step, len) };
                    model.resize(model.len().max(at + len), 0);
                    model[at..at + len].copy_from_slice(&new);
                    file.write_at(at as u64, &new).unwrap();
                }
            }
            file.sync().unwrap();
            has_released |= !store.released().is_empty();
            assert_eq!(has_released, file.holds().is_none(), "seed {seed}, step {step}");
            let after_cut = open(&disk.after_power_cut(disk.now(), &mut rng)).unwrap();
            assert!(after_cut.read_whole().unwrap() == model, "seed {seed}, step {step}");
        }
        assert!(check(disk.clone(), &|_| {}).unwrap().is_empty());
        match seed % 2 {
            0 => file.convert(Settings::default()).unwrap(),
            _ => file.make_plain().unwrap(),
        }
        assert!(has_released || store.released().len() == 1);
        let alone = Disk::new(Image { packs: None, ..disk.image() });
        assert!(open(&alone).unwrap().read_whole().unwrap() == model, "seed {seed}");
    }
}

#[test]
fn no_file_leaves_with_the_length_of_its_stub_by_which_rsync_would_skip_it() {
    let (store, raw) = (Store::new(), Settings::new(Algorithm::Uncompressed, Codec::None));
    let files = Vec::from_iter((0..600).map(|n| digits(n, 1 + n as usize % 60)));
    for (member, bytes) in store.add(&files).into_iter().zip(files) {
        let disk = store.around(&loose(&bytes, None));
        join(&disk, member).and_then(|()| open(&disk)?.convert(raw)).unwrap();
        assert_ne!(disk.image().bytes.len() as u64, member.stub_len());
    }
}
