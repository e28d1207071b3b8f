//! What `pleatfs mount` and `unmount` refuse, and what they advise.

use super::harness::needs;
use crate::support::Scratch;

#[test]
fn a_store_or_a_mount_point_in_use_is_refused() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.sh("mkdir mnt/sub");
    for store in ["store", "store/sub", "--read-only store"] {
        scratch.fails(1, &format!("pleatfs mount {store} other"), "is in use: it is mounted at");
    }
    scratch.fails(1, "pleatfs mount other mnt", "already mounted there");
    scratch.finish();
}

#[test]
fn a_store_and_a_mount_point_inside_each_other_are_refused() {
    needs!();
    let scratch = Scratch::new();
    scratch.sh("mkdir a; ln -s a link");
    for paths in ["a a", "a a/b", "a/b a", "a link/b"] {
        scratch.fails(1, &format!("pleatfs mount {paths}"), "inside each other");
    }
}

#[test]
fn a_stale_mount_is_named_and_can_be_unmounted() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.kill_daemon();
    scratch.fails(1, "pleatfs mount store mnt", "stale mount whose daemon is gone; run `pleatfs");
    scratch.remount("");
    scratch.finish();
}

#[test]
fn a_store_of_a_newer_format_is_refused() {
    needs!();
    let scratch = Scratch::new();
    scratch.sh("mkdir store; : | pleatfs encode - store/f");
    // An empty file is all header. Its checksum, in bytes 8 to 11, covers what follows.
    let mut header = scratch.read("store/f");
    header[12] += 1;
    let checksum = crc32c::crc32c(&header[12..]);
    header[8..12].copy_from_slice(&checksum.to_le_bytes());
    scratch.write("store/f", header);
    scratch.fails(1, "pleatfs mount store mnt", "upgrade pleatfs");
}

#[test]
fn a_missing_device_is_named() {
    needs!(root);
    let scratch = Scratch::new();
    let script = scratch.isolated("mount -t tmpfs tmpfs /dev; pleatfs mount store mnt");
    scratch.fails(1, &script, "modprobe fuse");
}

#[test]
fn a_device_closed_to_the_user_is_named() {
    needs!(root, "setpriv");
    let scratch = Scratch::new();
    let script = scratch.unprivileged("chmod 600 /usr/local/sbin/fuse", "pleatfs mount store mnt");
    scratch.fails(1, &script, "/dev/fuse is closed to this user");
}

#[test]
fn a_missing_fusermount_is_named() {
    needs!(root, "setpriv");
    let scratch = Scratch::new();
    let hide = "mount --bind /dev/null $(command -v fusermount3)";
    scratch.fails(1, &scratch.unprivileged(hide, "pleatfs mount store mnt"), "install the fuse3");
}

#[test]
fn unmount_refuses_a_busy_mount_and_any_other_directory() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.fails(1, "exec 3> mnt/f; pleatfs unmount mnt", "it is busy");
    scratch.fails(1, "pleatfs unmount store", "not a pleatfs mount point");
    scratch.finish();
}
