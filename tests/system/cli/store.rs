//! `put`, `get`, `ls`, `rm` and `truncate` on a directory.

use super::{describe, flip_byte, json, make_tree};
use crate::support::{PREFIXES, Scratch, can_mount, require, text};

#[test]
fn a_tree_comes_back_with_modes_times_links_and_holes() {
    let scratch = Scratch::new();
    make_tree(&scratch);
    scratch.sh("pleatfs put store tree; pleatfs get store tree out");
    assert_eq!(describe(&scratch, "out"), describe(&scratch, "tree"));
    scratch.sh("[ out/log -ef out/deep/hard ]; [ $(du -k out/sparse | cut -f1) -lt 200 ]");
    scratch.sh(
        "[ $(stat -c %s store/tree/log) -lt 200000 ]; [ $(stat -c %s store/tree/sparse) -lt 9000 ]",
    );
}

#[test]
fn put_obeys_prefixes_and_layout_options() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 300_000));
    for prefix in PREFIXES {
        scratch.sh(&format!(
            "pleatfs put store in {prefix}x; pleatfs get store {prefix}x - | cmp - in"
        ));
    }
    scratch.sh("pleatfs put store in algorithm2:d/sub/; pleatfs put --algorithm 4:64 --codec lz4 --block-size 8k --dedup store in");
    let settings = |name| {
        ["algorithm", "forced_space", "codec"]
            .map(|field| scratch.info(name)[field].to_string())
            .join(" ")
    };
    assert_eq!(settings("store/algorithm4:128:x"), r#"4 128 "lzw""#);
    assert_eq!(settings("store/algorithm2:d/sub/in"), r#"2 0 "lzw""#);
    assert_eq!(settings("store/in"), r#"4 64 "lz4""#);
    assert!(settings("store/x").starts_with(r#"6 0 "zstd"#));
    assert_eq!(scratch.info("store/in")["block_size"], 8192);
    assert_eq!(scratch.info("store/in")["dedup"], true);
    scratch.fails(1, "pleatfs put store in algorithm9:x", "unknown algorithm");
}

#[test]
fn streams_go_in_and_out() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 3_000_000));
    scratch.sh("cat in | pleatfs put store - a; pleatfs put store <(cat in) b; pleatfs put store /proc/version c");
    scratch.sh("pleatfs get store a - | cmp - in; pleatfs get store b /dev/stdout | cmp - in; pleatfs get store c - | cmp - /proc/version");
    scratch.sh("pleatfs get --raw store a - | cmp - store/a; pleatfs get --raw store a raw; cmp raw store/a");
    scratch.fails(1, "pleatfs put store - < in", "give a NAME");
    scratch.fails(1, "pleatfs get store . -", "not a regular file");
}

#[test]
fn nothing_is_overwritten_without_force() {
    let scratch = Scratch::new();
    scratch.sh("echo old > f; pleatfs put store f; echo new > f");
    scratch.fails(1, "pleatfs put store f", "--force");
    scratch.fails(1, "pleatfs get store f", "--force");
    assert_eq!(scratch.sh("cat f; pleatfs get store f -"), "new\nold\n");
    assert_eq!(scratch.sh("pleatfs put --force store f; echo other > f; pleatfs get -f store f; cat f; ls -A store"), "new\nf\n");
}

#[test]
fn a_failed_or_killed_copy_leaves_no_half_file() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 900_000));
    scratch.sh("pleatfs put store in; mkdir out");
    flip_byte(&scratch, "store/in", 50_000);
    scratch.fails(1, "pleatfs get store in out/", "damaged");
    scratch.sh("mkfifo pipe; pleatfs put store pipe slow & exec 3> pipe; head -c 30M /dev/urandom >&3; kill -9 $!; ! wait $!");
    assert_eq!(scratch.sh("ls -A out store"), "out:\n\nstore:\nin\n");
}

#[test]
fn a_name_cannot_leave_the_store() {
    let scratch = Scratch::new();
    scratch.sh("mkdir store outside; echo mine > outside/f; ln -s ../outside store/way; ln -s ../outside/f store/link");
    for name in ["../outside/f", "a/../../outside/f", "$PWD/outside/f", "way/f"] {
        for command in [
            "put -f store outside/f {}",
            "get store {} -",
            "rm store {}",
            "truncate store {} 0",
            "ls store {}",
        ] {
            scratch.fails(1, &format!("pleatfs {}", command.replace("{}", name)), "the store");
        }
    }
    scratch.exits(1, "pleatfs get store link -");
    scratch.exits(1, "pleatfs truncate store link 0");
    assert_eq!(
        scratch
            .sh("echo new | pleatfs put -f store - link; pleatfs rm -r store way; cat outside/f"),
        "mine\n"
    );
}

#[test]
fn ls_shows_both_sizes_and_a_total() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 100_000));
    scratch.sh("pleatfs put store in a; pleatfs put store in d/b; echo plain > store/d/c");
    let stored = scratch.read("store/a").len();
    let lines: Vec<String> = scratch
        .sh("pleatfs ls store")
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    assert!(
        lines[1].starts_with(&format!("100000 {stored} ")) && lines[1].ends_with("% a"),
        "{lines:?}"
    );
    assert!(
        lines[2].starts_with(&format!("100006 {} ", stored + 6)) && lines[2].ends_with(" d/"),
        "{lines:?}"
    );
    assert!(
        lines[3].starts_with("200006 ") && lines[3].ends_with("total, in 3 files"),
        "{lines:?}"
    );
    assert_eq!(
        json(scratch.exits(0, "pleatfs ls --json store d"))["entries"][1]["logical_size"],
        6
    );

    flip_byte(&scratch, "store/a", 20);
    assert_eq!(json(scratch.exits(1, "pleatfs ls --json store"))["entries"][0]["path"], "a");
    scratch.fails(1, "pleatfs ls store nothing", "No such file");
    scratch.fails(1, "pleatfs ls in", "neither a directory nor");
}

#[test]
fn rm_takes_a_full_directory_only_when_told() {
    let scratch = Scratch::new();
    scratch.sh(
        "echo x | pleatfs put store - d/e/f; echo y | pleatfs put store - g; pleatfs rm store g",
    );
    scratch.fails(1, "pleatfs rm store g", "No such file");
    scratch.fails(1, "pleatfs rm store d", "-r");
    scratch.fails(1, "pleatfs rm -r store .", "the store itself");
    assert_eq!(scratch.sh("pleatfs get store d/e/f -; pleatfs rm -r store d; ls -A store"), "x\n");
}

#[test]
fn truncate_cuts_and_extends() {
    let scratch = Scratch::new();
    for prefix in PREFIXES {
        scratch.write("in", text(1, 300_000));
        scratch.sh(&format!(
            "pleatfs put store in {prefix}x
             for size in 70001 1M 0; do
                 pleatfs truncate store {prefix}x $size; truncate -s $size in; pleatfs get store {prefix}x - | cmp - in
             done"
        ));
    }
    scratch.fails(1, "pleatfs truncate store x 16T", "too large");
    scratch.fails(2, "pleatfs truncate store x lots", "a size is a number");
}

#[test]
fn a_mounted_store_is_refused_with_its_mount_point() {
    require!(can_mount(), "FUSE");
    let scratch = Scratch::mounted("");
    scratch.sh("mkdir mnt/d; echo x > mnt/d/f");
    let mountpoint = scratch.path("mnt").display().to_string();
    for command in [
        "put store log g",
        "get store d/f -",
        "ls store",
        "ls store/d",
        "rm store d/f",
        "truncate store d/f 0",
        "ls mnt",
        "convert store/d/f",
        "compact .",
        "decode store/d/f -",
    ] {
        scratch.fails(1, &format!("pleatfs {command}"), &mountpoint);
    }
    scratch.fails(8, "pleatfs check store", &mountpoint);
    scratch.fails(8, "pleatfs check --repair mnt", &mountpoint);
}
