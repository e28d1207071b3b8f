//! One store has one writer, by whatever way a second one comes.

use super::harness::{needs, with_samples};
use crate::support::Scratch;

const WRITERS: [&str; 4] = ["convert --codec lz4", "compact", "check --repair", "mount {} other #"];

#[track_caller]
fn keeps_writers_out_of(scratch: &Scratch, tree: &str) {
    for command in WRITERS.map(|command| command.replace("{}", tree)) {
        scratch.fails(
            if command.starts_with("check") { 8 } else { 1 },
            &format!("pleatfs {command} {tree}"),
            "is in use",
        );
    }
}

#[test]
fn a_store_on_another_disk_is_safe_from_a_command_on_a_directory_above() {
    needs!(root);
    let scratch = with_samples();
    scratch.sh("mkdir -p srv/disk; mount -t tmpfs tmpfs srv/disk; mkdir srv/disk/store; ln -s srv/disk/store .");
    scratch.mount("");
    scratch.sh("cp text mnt/f");
    keeps_writers_out_of(&scratch, "srv");
    scratch.finish();
}

#[test]
fn a_disk_inside_a_mounted_store_is_safe_by_each_of_its_paths() {
    needs!(root);
    let scratch = Scratch::new();
    scratch
        .sh("mkdir -p store/disk elsewhere; mount -t tmpfs tmpfs store/disk; mkdir store/disk/sub
                mount --bind store/disk elsewhere");
    scratch.mount("");
    for tree in ["store/disk", "store/disk/sub", "elsewhere", "elsewhere/sub"] {
        keeps_writers_out_of(&scratch, tree);
    }
    scratch.finish();
}

#[test]
fn a_store_that_is_a_bind_mount_is_safe_from_a_command_above_its_source() {
    needs!(root);
    let scratch = Scratch::new();
    scratch.sh("mkdir -p srv/deep/real store; mount --bind srv/deep/real store");
    scratch.mount("");
    keeps_writers_out_of(&scratch, "srv");
    scratch.finish();
}

#[test]
fn two_stores_that_share_an_inode_do_not_both_write_it() {
    needs!();
    let scratch = with_samples();
    scratch.sh("pleatfs put store text f; cp -al store twin; pleatfs mount twin other");
    scratch.mount("");
    scratch.fails(1, "exec 3>> other/f; echo x >> mnt/f", "busy");
    scratch.take_log_line(&["another process"]);
    scratch.sh("cmp text mnt/f; pleatfs unmount other");
}
