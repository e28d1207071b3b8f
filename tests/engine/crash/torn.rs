//! A file counts as torn only until a sync has covered it, and opening one discards nothing.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pleatfs::{BackingFile, Cache, Codec, Error, Settings};

use crate::engine::disk::{Disk, PAGE};
use crate::engine::support::*;

fn with_checksums() -> impl Iterator<Item = Settings> {
    ALGORITHMS.into_iter().filter(|it| it.number() != 0).map(|it| small_blocks(it, Codec::Lz4))
}

/// A file that a mount has made and closed, with no sync.
fn unsynced(settings: Settings) -> (Arc<Disk>, BackingFile, Vec<u8>) {
    let (disk, content) = (Disk::empty(), noise(&mut Rng::with_seed(1), 20 * PAGE));
    let mut file = BackingFile::create_unsynced(disk.clone(), settings, &Cache::default()).unwrap();
    file.write_at(0, &content).and_then(|()| file.flush()).unwrap();
    (disk, file, content)
}

/// What is left when fsck clears an extent, which leaves ctime alone.
fn without_a_page(disk: &Disk) -> Arc<Disk> {
    let mut image = disk.image();
    image.bytes[10 * PAGE..11 * PAGE].fill(0);
    image.unwritten.insert(10);
    Disk::new(image)
}

fn shown(disk: &Arc<Disk>) -> pleatfs::Result<Vec<u8>> {
    read_all(&open_as_mount(disk, &Cache::default())?)
}

#[test]
fn a_new_file_is_short_after_any_power_cut_and_takes_writes() {
    let mut rng = Rng::with_seed(1);
    for settings in with_checksums() {
        let (disk, _, content) = unsynced(settings);
        for time in (1..=disk.now()).flat_map(|time| [time; 20]) {
            let cut = disk.after_cut_between_pages(time, &mut rng);
            let short = shown(&cut).unwrap();
            assert!(content.starts_with(&short), "{settings:?}");
            store(&mut open_as_mount(&cut, &Cache::default()).unwrap(), short.len(), b"more");
            assert!(content_of(&cut).unwrap() == [&short[..], b"more"].concat(), "{settings:?}");
        }
    }
}

#[test]
fn a_block_that_is_lost_after_a_sync_or_a_checkpoint_is_damage() {
    for (settings, is_checkpoint) in with_checksums().flat_map(|it| [(it, false), (it, true)]) {
        let (disk, mut file, content) = unsynced(settings);
        assert!(shown(&without_a_page(&disk)).unwrap().len() < content.len());
        match is_checkpoint {
            true => file.note_synced(),
            false => file.sync().unwrap(),
        }
        assert!(matches!(shown(&without_a_page(&disk)), Err(Error::Damaged(_))), "{settings:?}");
    }
}

#[test]
fn a_block_that_is_lost_under_a_clock_that_was_set_back_is_damage() {
    let mut image = unsynced(Settings::default()).0.image();
    image.attributes.changed -= Duration::from_secs(3600);
    assert!(matches!(shown(&without_a_page(&Disk::new(image))), Err(Error::Damaged(_))));
}

#[test]
fn nothing_but_a_write_discards_the_rest_of_a_torn_file() {
    for settings in with_checksums() {
        let torn = without_a_page(&unsynced(settings).0);
        let (before, mut file) = (torn.image(), open_as_mount(&torn, &Cache::default()).unwrap());
        file.flush().and_then(|()| file.settle()).and_then(|()| file.sync()).unwrap();
        for refused in [file.compact(), file.cool(), file.make_plain()] {
            assert!(matches!(refused, Err(Error::Damaged(_))), "{settings:?}");
        }
        let after = torn.image();
        assert!((after.bytes, after.mark) == (before.bytes, before.mark), "{settings:?}");
    }
}
