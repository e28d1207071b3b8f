//! A killed daemon, and a disk that loses power.

use super::harness::{eventually, needs, with_samples};
use crate::support::{BINARY, Scratch};

#[test]
fn acknowledged_writes_survive_kills_and_power_cuts() {
    needs!(root, "xfs_io", "python3", "mkfs.ext4");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/crash-test.sh");
    let said = Scratch::new().sh(&format!("PLEATFS='{BINARY}' '{script}' 3 3"));
    assert!(said.contains("survived 3 kills and 3 power cuts"), "{said}");
}

#[test]
fn all_that_a_kill_during_a_copy_leaves_can_be_read_and_removed() {
    needs!();
    let scratch = with_samples();
    scratch.sh("for d in $(seq 40); do mkdir -p tree/$d; for n in 0 1 2 3 4 5 6; do
                    ln text tree/$d/algorithm$n:f
                done; done");
    scratch.mount("");
    let mut copy =
        scratch.command("cp -a --no-preserve=links tree mnt 2>/dev/null").spawn().unwrap();
    let copied = || std::fs::read_dir(scratch.path("store/tree")).map_or(0, Iterator::count);
    eventually("the copy is under way", || copied() > 2);
    scratch.kill_daemon();
    copy.wait().unwrap();
    scratch.remount("");
    scratch.sh("for f in $(find mnt -type f); do cmp -n $(stat -c %s $f) text $f; done");
    assert_eq!(scratch.sh("rm -rf mnt/tree; ls -A store"), "");
    scratch.finish();
}
