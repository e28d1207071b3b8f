//! The options of `pleatfs mount`.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use super::data::EVERYDAY;
use super::harness::{behaves_like_a_plain_directory, eventually, needs, with_samples};
use super::snapshot::Snapshot;
use crate::support::{LAYOUT_COUNT, Scratch, noise};

#[test]
fn layout_options_apply_to_new_files() {
    needs!();
    let scratch = with_samples();
    scratch.mount("--algorithm 4:64 --codec lz4 --block-size 16KiB");
    scratch.sh("cp text mnt/f; cp text mnt/algorithm2:f");
    assert_eq!(scratch.stored_as("mnt/f"), "4:64 lz4");
    assert_eq!(scratch.stored_as("mnt/algorithm2:f"), "2:0 lz4");
    assert_eq!(scratch.info("mnt/f")["block_size"], 16384);
    scratch.finish_after_remount("");
}

#[test]
fn everyday_tools_work_under_other_options() {
    needs!();
    for options in ["--cache 0", "--cache 64k --block-size 4k", "--dedup", "-o sync,noatime"] {
        behaves_like_a_plain_directory(options, EVERYDAY);
    }
}

#[test]
fn dedup_stores_a_repeated_block_once() {
    needs!();
    let scratch = Scratch::mounted("--dedup --codec none");
    scratch.write("repeats", noise(1, 8192).repeat(100));
    scratch.in_every_layout("cp $S/repeats f; cmp $S/repeats f");
    scratch.finish_after_remount("");
    // Allocated bytes, since in layout 0 each copy of the map follows a hole.
    scratch.sh("for f in store/*/f; do test $(($(stat -c '%b * %B' $f))) -lt 80000; done");
}

#[test]
fn with_no_cache_a_write_reaches_the_store_before_it_returns() {
    needs!();
    let scratch = Scratch::mounted("--cache 0");
    for n in 0..LAYOUT_COUNT {
        let mut file = File::create(scratch.path(format!("mnt/algorithm{n}:f"))).unwrap();
        file.write_all(&noise(n as u64, 5000)).unwrap();
        scratch.write("copy", scratch.read(&format!("store/algorithm{n}:f")));
        assert_eq!(scratch.exits(0, "pleatfs decode copy -").stdout, noise(n as u64, 5000));
    }
    scratch.finish_after_remount("");
}

#[test]
fn a_read_only_mount_reads_and_changes_nothing() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout("cp $S/text f");
    scratch.remount("--read-only");
    let before = Snapshot::of(&scratch.path("store"));
    scratch.in_every_layout("cmp $S/text f; sync f");
    for change in ["tee -a", "rm", "chmod 600", "pleatfs convert --algorithm 1"] {
        scratch.fails(1, &format!("{change} mnt/algorithm3:d/f"), "Read-only file system");
    }
    scratch.finish();
    Snapshot::of(&scratch.path("store")).assert_unchanged_since(&before, "in the store");
}

#[test]
fn a_foreground_daemon_logs_to_standard_error_and_ends_with_the_mount() {
    needs!();
    let scratch = Scratch::new();
    let mut command = scratch.command("RUST_LOG=pleatfs=info exec pleatfs mount -f store mnt");
    let daemon = command.stderr(Stdio::piped()).spawn().unwrap();
    eventually("the mount", || scratch.command("mountpoint -q mnt").status().unwrap().success());
    scratch.write("mnt/f", "x");
    scratch.unmount();
    let ended = daemon.wait_with_output().unwrap();
    assert!(ended.status.success());
    assert!(String::from_utf8_lossy(&ended.stderr).contains("is mounted at"));
}

#[test]
fn paths_may_hold_what_mount_options_and_the_mount_table_escape() {
    needs!();
    Scratch::new().sh(r#"store='a, b\c' at='m, n'; trap 'pleatfs unmount "$at" || true' EXIT
        pleatfs mount "$store" "$at"; echo x > "$at/f"; test "$(findmnt -no SOURCE "$at")" = "$PWD/$store"
        pleatfs unmount "$at"; test "$(pleatfs get "$store" f -)" = x"#);
}
