//! What the daemon remembers of the files that it has judged.

use std::fs::File;
use std::time::{Duration, SystemTime};

use super::rig::{Rig, Store, text};
use crate::fs::PACK_AFTER;

fn mount_for_a_while(store: &Store) {
    let rig = Rig::with(store, |options| options.is_nested = true);
    rig.pass(3 * PACK_AFTER);
    rig.fs.close_store().unwrap();
}

#[test]
fn a_verdict_outlasts_the_mount_and_ends_with_a_change() {
    let (store, mut noise) = (Store::new(), vec![0; 400_000]);
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let long_ago = SystemTime::now() - Duration::from_secs(60);
    let write = |bytes: &[u8], time| {
        std::fs::write(store.path("f"), bytes).unwrap();
        File::open(store.path("f")).unwrap().set_modified(time).unwrap();
    };
    write(&noise, long_ago);
    mount_for_a_while(&store);
    // Only a daemon that reads the file again can find that it has become worth compressing.
    write(&text(1, 400_000), long_ago);
    mount_for_a_while(&store);
    assert_eq!(store.open("f").settings(), None);
    write(&text(2, 400_000), SystemTime::now());
    mount_for_a_while(&store);
    assert!(store.open("f").settings().is_some() && store.get("f") == text(2, 400_000));
}
