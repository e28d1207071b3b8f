//! Freeing and taking in, with a crash at every step. A pack is replaced only by a synced file, but the
//! renames are synced together at the end, so a power cut leaves each pack in any of its versions.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::{Store, digits};
use crate::Error;
use crate::format::{Address, Member};
use crate::pack::POOL_NAME;
use crate::storage::Members;

type Packs = BTreeMap<PathBuf, Vec<u8>>;

impl Store {
    fn image(&self) -> Packs {
        self.packs().into_iter().map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
    }

    fn restore(&mut self, image: &Packs) {
        self.packs().iter().for_each(|path| std::fs::remove_file(path).unwrap());
        image.iter().for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
        self.reopen();
    }

    fn assert_has(&self, files: &[(Member, Vec<u8>)]) {
        files.iter().for_each(|(member, bytes)| assert!(self.read(*member).unwrap() == *bytes));
    }
}

/// Packs whose members use each other's pieces. Returns the files that stay, and the members that go.
fn entangled(store: &Store) -> (Vec<(Member, Vec<u8>)>, BTreeSet<Address>) {
    let (mut kept, mut gone) = (Vec::new(), BTreeSet::new());
    for round in 0..3 {
        let files = Vec::from_iter((0..9).map(|n| digits(round * 6 + n, 110_000)));
        for (number, (member, bytes)) in store.add(&files).into_iter().zip(files).enumerate() {
            match number % 4 == round as usize && round != 1 {
                true => kept.push((member, bytes)),
                false => gone.extend(member.address()),
            }
        }
    }
    (kept, gone)
}

#[test]
fn a_power_cut_during_freeing_loses_nothing_and_a_rerun_frees_all() {
    let mut store = Store::new();
    let (kept, gone) = entangled(&store);
    let images = RefCell::new(Vec::new());
    let note = || {
        images.borrow_mut().push(store.image());
        Ok(())
    };
    store.pool.collect(&mut gone.clone(), &note).and_then(|()| note()).unwrap();
    let (images, least, mut states) = (images.into_inner(), store.stored(), vec![Packs::new()]);
    for path in images[0].keys() {
        let versions = BTreeSet::from_iter(images.iter().map(|image| image.get(path)));
        let with = |state: &Packs, version: Option<&Vec<u8>>| {
            state.clone().into_iter().chain(version.map(|it| (path.clone(), it.clone()))).collect()
        };
        states = states
            .iter()
            .flat_map(|it| versions.iter().map(|&version| with(it, version)))
            .collect();
    }
    // Whether a pack is rewritten more than once depends on the order of the ids, which are random.
    assert!(images[0].len() == 3 && states.len() >= 8, "{} states", states.len());
    for state in states {
        store.restore(&state);
        // What was being written, in a new file or in the spare's blocks.
        for name in ["new-1", "spare"] {
            std::fs::write(store.top.path().join(POOL_NAME).join(name), digits(0, 5000)).unwrap();
        }
        store.assert_has(&kept);
        store.pool.unseen(|_| true).unwrap();
        store.pool.collect(&mut gone.clone(), &|| Ok(())).unwrap();
        store.assert_has(&kept);
        assert_eq!(store.stored(), least);
    }
}

#[test]
fn freeing_that_fails_at_any_step_loses_nothing_and_goes_on_later() {
    let mut store = Store::new();
    let (kept, gone) = entangled(&store);
    let (start, mut sizes) = (store.image(), BTreeSet::new());
    for failing in 0.. {
        store.restore(&start);
        let (mut left, step) = (gone.clone(), Cell::new(0));
        let go_on = || match step.replace(step.get() + 1) == failing {
            true => Err(Error::from(rustix::io::Errno::IO)),
            false => Ok(()),
        };
        let has_failed = store.pool.collect(&mut left, &go_on).is_err();
        store.assert_has(&kept);
        store.pool.collect(&mut left, &|| Ok(())).unwrap();
        store.assert_has(&kept);
        sizes.insert(store.stored());
        if !has_failed {
            return assert!(failing > 2 && sizes.len() == 1, "{failing} steps, {sizes:?}");
        }
    }
}

#[test]
fn members_that_had_no_stub_yet_at_a_crash_are_known_afterwards() {
    let mut store = Store::new();
    store.add(&[digits(1, 900)]);
    store.pool.trim_released();
    let member = store.add(&[digits(2, 900)])[0].address().unwrap();
    store.reopen();
    assert_eq!(store.pool.take_released(), ([member].into(), vec![member]));
}

#[test]
fn the_release_of_a_member_that_never_reached_its_pack_frees_no_later_one() {
    for is_crash in [true, false] {
        let mut store = Store::new();
        store.add(&[digits(1, 900)]);
        store.pool.trim_released();
        // The pack's next version is lost: in a crash, or to a full disk, after which the intake releases it.
        let (before, lost) = (store.image(), store.add(&[digits(2, 900)])[0]);
        match is_crash {
            true => store.restore(&before),
            false => {
                before.iter().for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
                store.pool.release(lost.to_bits());
            }
        }
        let (mut gone, _) = store.pool.take_released();
        assert_eq!(gone, [lost.address().unwrap()].into());
        let later = (store.add(&[digits(3, 900)])[0], digits(3, 900));
        store.pool.collect(&mut gone, &|| Ok(())).unwrap();
        store.assert_has(&[later]);
    }
}
