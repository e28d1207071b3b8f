//! `info`.

use super::json;
use crate::support::{Scratch, can_mount, require, text};

#[test]
fn a_file_shows_its_settings_sizes_and_map() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 100_000));
    scratch.sh("pleatfs put --block-size 8K store in algorithm4:2000:x");
    let said = scratch.sh("pleatfs info --map store/algorithm4:2000:x");
    let stored = scratch.read("store/algorithm4:2000:x").len();
    for fact in [
        "padded (algorithm 4)",
        "lzw",
        "8192 bytes",
        "2000 bytes",
        "100000 bytes",
        &format!("{stored} bytes"),
        "###---",
    ] {
        assert!(said.contains(fact), "no {fact:?} in {said}");
    }
    let found = scratch.info("store/algorithm4:2000:x");
    assert_eq!(
        [&found["chunks"], &found["fragments"], &found["waste"], &found["stored_size"]],
        [13, 0, 0, stored]
    );
    assert_eq!(scratch.info("in")["layout"], "plain");
}

#[test]
fn a_directory_is_summed_by_layout_and_codec_with_hard_links_once() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 50_000));
    scratch.sh("for name in algorithm2:a d/algorithm2:b c; do pleatfs put store in $name; done; ln store/c store/d/again; cp in store/plain");
    let found = scratch.info("store");
    assert_eq!([&found["files"], &found["logical_size"]], [4, 200_000]);
    let groups: Vec<_> = found["groups"]
        .as_array()
        .unwrap()
        .iter()
        .map(|group| format!("{} {}", group["layout"], group["files"]))
        .collect();
    assert_eq!(groups, [r#""contiguous" 2"#, r#""layered" 1"#, r#""plain" 1"#]);
    assert!(scratch.sh("pleatfs info store").contains("total"));
}

#[test]
fn a_live_mount_and_its_store_say_the_same() {
    require!(can_mount(), "FUSE");
    let scratch = Scratch::mounted("");
    scratch.write("mnt/d/algorithm3:x", text(1, 400_000));
    scratch.sh("echo more >> mnt/d/algorithm3:x; echo small > mnt/y");
    let report = |top: &str| {
        json(scratch.exits(0, &format!("cd {top}; pleatfs info --json --map . d/algorithm3:x")))
    };
    let live = report("mnt");
    scratch.unmount();
    assert_eq!(live, report("store"));
}

#[test]
fn one_bad_path_does_not_hide_the_others() {
    let scratch = Scratch::new();
    scratch.write("there", "x");
    scratch.fails(1, "pleatfs info missing there", "missing: No such file");
    assert_eq!(json(scratch.exits(1, "pleatfs info --json missing there"))[0]["path"], "there");
}
