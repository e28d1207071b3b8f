//! No command rewrites an inode that somebody else uses.

use std::fs::File;
use std::io::Write;

use super::flip_byte;
use crate::support::{Scratch, can_mount, require, text};

#[test]
fn a_file_that_a_program_has_open_is_skipped_and_the_rest_go_on() {
    require!(can_mount(), "FUSE");
    for tree in ["store", "mnt", "store/log"] {
        let scratch = Scratch::new();
        ["store/log", "store/other"].iter().for_each(|name| scratch.write(name, text(1, 200_000)));
        scratch.sh("as_store store");
        if tree == "mnt" {
            scratch.mount("");
        }
        let mut log = File::options().append(true).open(scratch.path("store/log")).unwrap();
        scratch.fails(
            1,
            &format!("pleatfs convert {tree}"),
            "log: skipped: another program has it open",
        );
        log.write_all(b"after").unwrap();
        assert!(scratch.read("store/log") == [&text(1, 200_000)[..], b"after"].concat());
        assert_eq!(scratch.read("store/other").len() < 100_000, tree != "store/log");
        drop(log);
        scratch.sh(&format!("pleatfs convert {tree}; test $(stat -c %s store/log) -lt 100000"));
    }
}

#[test]
fn a_program_that_opens_a_plain_file_during_its_conversion_finds_it_plain() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 40 << 20));
    let script =
        "mkdir store; as_store store; cp in store/log; pleatfs convert --codec zstd:9 store &
                  while [ $(stat -c %s store/log) = $(stat -c %s in) ]; do :; done
                  echo after | tee -a in >> store/log; wait $!";
    scratch.fails(1, script, "another program opened it meanwhile");
    scratch.sh("cmp in store/log");
}

#[test]
fn a_file_with_a_link_outside_the_named_trees_is_skipped() {
    require!(can_mount(), "FUSE");
    let scratch = Scratch::new();
    scratch.write("project/a", text(1, 200_000));
    scratch.sh("mkdir store; as_store store; as_store project; cp -al project store/snapshot; ln project/a store/again; cp project/a original");
    let reason = "skipped: it has a hard link outside";
    for trees in ["store", "store store/snapshot", "--dry-run store", "store/again project"] {
        scratch.fails(1, &format!("pleatfs convert {trees}"), reason);
    }
    scratch.fails(1, "pleatfs truncate store again 5", reason);
    scratch.mount("");
    scratch.fails(1, "pleatfs convert mnt", reason);
    scratch.sh("mv mnt/again mnt/algorithm2:again");
    scratch.unmount();
    assert!(scratch.log().contains(reason));
    scratch.sh("cmp original project/a; pleatfs convert store project; pleatfs decode project/a - | cmp - original");
}

#[test]
fn a_repair_and_an_image_are_no_exception() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 300_000));
    scratch.sh("pleatfs put store in; pleatfs new-disk disk; pleatfs put disk in");
    flip_byte(&scratch, "store/in", 10_000);
    scratch.fails(4, "exec 3< store/in; pleatfs check --repair store", "has it open");
    scratch.fails(4, "ln store/in backup; pleatfs check --repair store", "hard link outside");
    scratch.fails(1, "exec 3< disk; pleatfs convert --codec lz4 disk", "has it open");
    assert_eq!(scratch.sh("ls store"), "in\n");
}
