//! An image against a map of names to bytes, on a disk that loses power at every step.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::engine::disk::Disk;

type Files = BTreeMap<Name, Vec<u8>>;

fn files_in(disk: Arc<Disk>) -> Files {
    let image = Image::open(disk, Access::Read).unwrap();
    image.verify().unwrap();
    let read = |name: Name| {
        let storage = image.open(&name, Access::Read).unwrap().storage;
        let mut bytes = vec![0xEE; storage.len().unwrap() as usize];
        storage.read_at(0, &mut bytes).unwrap();
        (name, bytes)
    };
    let root = Name::default();
    image.list(&root).unwrap().iter().map(|entry| read(root.join(entry))).collect()
}

fn change(storage: &dyn Storage, bytes: &mut Vec<u8>, rng: &mut Rng) -> Result<()> {
    for _ in 0..4 {
        let (start, len) = (rng.usize(..20_000), rng.usize(1..10_000));
        match rng.u8(..4) {
            0 => {
                bytes.resize(start, 0);
                storage.set_len(start as u64)?;
            }
            1 if start + len <= bytes.len() => {
                bytes[start..][..len].fill(0);
                storage.zero(start as u64, len as u64)?;
            }
            _ => {
                bytes.resize(bytes.len().max(start + len), 0);
                rng.fill(&mut bytes[start..][..len]);
                storage.write_at(start as u64, &bytes[start..][..len])?;
            }
        }
    }
    Ok(())
}

/// One command: it removes, changes or replaces a file. Returns what the image should then hold.
fn command(disk: Arc<Disk>, mut files: Files, rng: &mut Rng) -> Result<Files> {
    let image = Image::open(disk, Access::Write)?;
    let name = Name::default().join(rng.u8(..8).to_string().as_ref());
    match (files.get_mut(&name), rng.u8(..4)) {
        (Some(_), 0) => {
            files.remove(&name);
            image.remove(&name).and_then(|()| image.commit()).expect("rm always has space");
            return Ok(files);
        }
        (Some(bytes), 1 | 2) => change(&*image.open(&name, Access::Write)?.storage, bytes, rng)?,
        _ => {
            let mut bytes = Vec::new();
            let mut fill = |storage: Arc<dyn Storage>| change(&*storage, &mut bytes, rng);
            let meta = Meta::fresh(FileType::RegularFile, 0o644);
            image.make(
                &name,
                &meta,
                NewEntry::File(&mut fill),
                Naming { replace: true, sync: false },
            )?;
            files.insert(name, bytes);
        }
    }
    image.commit().map(|()| files)
}

#[test]
fn a_command_takes_effect_whole_or_not_at_all() {
    let mut rng = Rng::with_seed(1);
    let mut disk = Disk::empty();
    Image::format(disk.clone(), 128 << 10).unwrap();
    let (mut files, mut times_full) = (Files::new(), 0);
    for round in 0..400 {
        disk = Disk::new(disk.image());
        let after = command(disk.clone(), files.clone(), &mut rng).unwrap_or_else(|error| {
            assert!(error.is_disk_full(), "round {round}: {error}");
            times_full += 1;
            files.clone()
        });
        assert!(files_in(disk.after_power_cut(disk.now(), &mut rng)) == after, "round {round}");
        for time in 0..disk.now() {
            let found = files_in(disk.after_power_cut(time, &mut rng));
            assert!(found == files || found == after, "round {round}, time {time}");
        }
        // Every other command starts from what a crash near the end of the last one left.
        if rng.bool() {
            disk = disk.after_power_cut(disk.now().saturating_sub(rng.usize(..4)), &mut rng);
        }
        files = files_in(disk.clone());
    }
    assert!((10..200).contains(&times_full), "{times_full}");
}
