//! Cleaning and converting on a live mount.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::harness::{eventually, needs, with_samples};
use super::snapshot::Snapshot;
use crate::support::{LAYOUT_COUNT, PREFIXES, Scratch, noise, text};

#[test]
fn recompressing_an_open_file_keeps_inode_links_time_and_bytes() {
    needs!("setfattr");
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout("cp $S/text f; ln f g; setfattr -n user.k -v v f; chmod 640 f");
    let before = Snapshot::of(&scratch.path("mnt"));
    for (how, stored_as) in [("--plain", "null:0 none"), ("--algorithm 2 --codec zstd", "2:0 zstd")]
    {
        scratch.in_every_layout(&format!(
            "exec 3<> f; pleatfs convert {how} f; dd iflag=direct bs=1M <&3 | cmp - $S/text"
        ));
        assert!(
            (0..LAYOUT_COUNT)
                .all(|n| scratch.stored_as(&format!("mnt/algorithm{n}:d/g")) == stored_as)
        );
        scratch.remount("");
        Snapshot::of(&scratch.path("mnt")).assert_unchanged_since(&before, how);
    }
    scratch.finish();
}

#[test]
fn a_command_is_not_failed_by_the_lost_write_of_another_file() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.write("mnt/healthy", text(1, 100_000));
    for command in ["compact", "convert --codec lz4"] {
        let other = File::create(scratch.path("mnt/other")).unwrap();
        let beyond = other.write_all_at(&[1; 4096], pleatfs::MAX_FILE_SIZE);
        assert!(beyond.and_then(|()| other.sync_all()).is_err());
        scratch.sh(&format!("pleatfs {command} mnt/healthy"));
    }
    assert_eq!(scratch.read("mnt/healthy"), text(1, 100_000));
}

#[test]
fn the_daemon_cleans_a_wasteful_file_by_itself() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout(
        "cat $S/noise $S/noise > f; sync f; dd if=$S/text of=f conv=notrunc bs=1M; cp $S/text fresh",
    );
    for n in 0..LAYOUT_COUNT {
        let stored = |name| scratch.read(&format!("store/algorithm{n}:d/{name}")).len();
        eventually("the cleaning", || stored("f") < stored("fresh") * 4 / 3);
    }
    scratch.in_every_layout("cmp f fresh");
    scratch.finish_after_remount("");
}

#[test]
fn small_synced_overwrites_leave_the_backing_file_bounded() {
    needs!(root);
    let scratch = Scratch::new();
    scratch.store_on("-t tmpfs tmpfs");
    scratch.mount("");
    let mut rng = fastrand::Rng::with_seed(1);
    for prefix in PREFIXES {
        let (name, mut expected) = (format!("mnt/{prefix}f"), text(1, 200_000));
        scratch.write(&name, &expected);
        let file = File::options().write(true).open(scratch.path(&name)).unwrap();
        for round in 0..5000 {
            let (at, data) = (rng.usize(..199_000), noise(round, 1000));
            file.write_all_at(&data, at as u64).and_then(|()| file.sync_data()).unwrap();
            expected[at..][..1000].copy_from_slice(&data);
            let stored = scratch.path(format!("store/{prefix}f")).metadata().unwrap().len();
            assert!(stored < 2 << 20, "{name} takes {stored} bytes in round {round}");
        }
        assert!(scratch.read(&name) == expected, "{name}");
    }
    scratch.finish_after_remount("");
}
