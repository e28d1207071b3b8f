//! Large directories, few descriptors, and how many requests and extents it takes.

use std::fs::{self, File};
use std::io::Write;

use super::harness::needs;
use crate::support::{LAYOUT_COUNT, Scratch, text};

fn on_tmpfs() -> Scratch {
    let scratch = Scratch::new();
    scratch.store_on("-t tmpfs -o nr_inodes=0 tmpfs");
    scratch
}

#[test]
fn deleting_while_listing_skips_nothing() {
    needs!(root);
    let scratch = on_tmpfs();
    scratch.sh("cd store; seq 200000 | xargs touch");
    scratch.mount("");
    let entries = fs::read_dir(scratch.path("mnt")).unwrap();
    assert_eq!(
        entries.map(|entry| fs::remove_file(entry.unwrap().path()).unwrap()).count(),
        200_000
    );
    assert_eq!(scratch.sh("ls -A store/ mnt | wc -w"), "2\n");
    scratch.finish();
}

#[test]
fn few_descriptors_are_enough_for_many_files() {
    needs!(root);
    let scratch = on_tmpfs();
    for index in 0..50_000 {
        scratch.write(
            &format!("disk/tree/algorithm{}:{}/{index}", index % LAYOUT_COUNT, index % 700),
            index.to_string(),
        );
    }
    let mount = "ulimit -n 256; pleatfs mount --log log store mnt";
    scratch.sh(&format!("({mount}); cp -r disk/tree mnt"));
    scratch.unmount();
    scratch.sh(&format!("({mount}); diff -r disk/tree mnt/tree"));
    scratch.finish();
}

#[test]
fn more_files_can_be_open_than_the_daemon_has_descriptors() {
    needs!();
    let scratch = Scratch::new();
    scratch.sh("ulimit -n 128; pleatfs mount --log log store mnt");
    let name = |index: usize| format!("mnt/algorithm{}:{index}", index % LAYOUT_COUNT);
    let mut files: Vec<_> =
        (0..300).map(|i| File::create(scratch.path(name(i))).unwrap()).collect();
    for part in ["one ", "two"] {
        files.iter_mut().for_each(|file| file.write_all(part.as_bytes()).unwrap());
        files.iter().step_by(7).for_each(|file| file.sync_data().unwrap());
    }
    drop(files);
    assert!((0..300).all(|index| scratch.read(&name(index)) == b"one two"));
    scratch.finish_after_remount("");
}

#[test]
fn small_writes_take_no_request_each() {
    needs!();
    let scratch = Scratch::new();
    scratch.sh("RUST_LOG=fuser=debug pleatfs mount --codec lz4 --log log store mnt");
    let data = text(1, 512);
    for n in 0..LAYOUT_COUNT {
        scratch.write("log", "");
        let mut file = File::create(scratch.path(format!("mnt/algorithm{n}:f"))).unwrap();
        (0..100_000).for_each(|_| file.write_all(&data).unwrap());
        file.sync_all().unwrap();
        let log = scratch.log();
        let [all, writes, xattrs] =
            ["FUSE(", "WRITE", "XATTR"].map(|word| log.matches(word).count());
        assert!(
            writes > 0 && all < 2000 && xattrs < 100,
            "layout {n}: {all} requests, {xattrs} for xattrs"
        );
    }
}

#[test]
fn a_backing_file_has_few_extents() {
    needs!(root, "mkfs.ext4", "filefrag");
    let scratch = Scratch::new();
    // A small disk has a small reserve, and so stores a file in more steps.
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -E lazy_journal_init=1", "8G");
    scratch.write("text", text(1, 10_000_000));
    scratch.mount("");
    scratch.in_every_layout("cp $S/text f");
    scratch.finish();
    for line in scratch.sh("filefrag store/*/f").lines() {
        assert!(line.split(' ').nth(1).unwrap().parse::<u32>().unwrap() <= 5, "{line}");
    }
}
