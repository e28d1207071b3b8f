//! What is compressed and what stays plain, at once and later.

use super::super::harness::{eventually, needs, with_samples};
use crate::support::{Scratch, noise, text};

#[test]
fn exclusions_match_as_in_gitignore_however_many_there_are() {
    needs!();
    let scratch = with_samples();
    scratch.run(
        "mkdir -p mnt/d/build; for name in a.log keep.log build d/build/f; do cp text mnt/$name; done; seq 9999 | tee mnt/1 > mnt/2
         compress $(seq -f '--exclude=pattern-that-matches-nothing-%.0f' 200) --exclude '*.log' --exclude '!keep.log' --exclude build/ mnt",
    );
    let is_plain = |name| scratch.info(&format!("mnt/{name}"))["algorithm"].is_null();
    assert_eq!(
        ["a.log", "keep.log", "build", "d/build/f"].map(is_plain),
        [true, false, false, true]
    );
    assert_eq!(scratch.info("mnt/1")["packed"], true);
}

#[test]
fn the_estimate_of_hard_links_is_what_compress_saves() {
    needs!();
    let scratch = Scratch::new();
    (0..100).for_each(|n| scratch.write(&format!("t/day1/{n}"), text(n, 100_000)));
    let estimate = scratch.json(0, "cp -al t/day1 t/day2; pleatfs estimate --json t")[0].take();
    let result = scratch.json(0, "pleatfs compress --no-autostart --json t");
    assert_eq!(estimate["disk_before"], result["disk_before"]);
    let error = estimate["disk_after"].as_f64().unwrap() / result["disk_after"].as_f64().unwrap();
    assert!((0.8..1.25).contains(&error), "{estimate} {result}");
}

#[test]
fn what_btrfs_has_compressed_is_not_counted_as_saved() {
    needs!(root, "mkfs.btrfs");
    let scratch = Scratch::new();
    scratch.sh("truncate -s 300M image; mkfs.btrfs -q image; mkdir disk; mount -o loop,compress=zstd:1 image disk");
    (0..4).for_each(|n| scratch.write(&format!("disk/d/{n}"), text(n, 8 << 20)));
    let used = || {
        scratch
            .sh("sync -f disk; df -B1 --output=used disk | tail -n 1")
            .trim()
            .parse::<i64>()
            .unwrap()
    };
    let (before, estimate) = (used(), scratch.json(0, "pleatfs estimate --json disk/d")[0].take());
    let result =
        scratch.json(0, "pleatfs compress --no-autostart --json disk/d; pleatfs unmount disk/d");
    let freed = before - used();
    for said in [estimate, result] {
        let claimed = said["disk_before"].as_i64().unwrap() - said["disk_after"].as_i64().unwrap();
        assert!((claimed - freed).abs() < 2 << 20, "df has gained {freed}: {said}");
    }
}

#[test]
fn no_file_comes_out_larger_than_it_was() {
    needs!();
    let scratch = Scratch::new();
    for (n, len) in [0, 1, 4096, 5000, 8192, 300_000].into_iter().enumerate() {
        scratch.write(&format!("mnt/{n}/text"), text(1, len));
        scratch.write(&format!("mnt/{n}/d/noise"), noise(1, len));
    }
    // Only the first sample of this one compresses.
    scratch.write("mnt/misleading", [vec![7; 64 << 10], noise(1, 96 << 20)].concat());
    let blocks = || scratch.sh("find mnt -type f -printf '%p %b\n' | sort");
    let before = blocks();
    scratch.run("compress mnt; pleatfs unmount mnt; pleatfs mount mnt");
    let number = |line: &str| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap();
    for (old, new) in before.lines().zip(blocks().lines()) {
        // A large file may take a block for the list of its extents.
        assert!(number(new) <= number(old) + number(old) / 10_000, "{old}, and then {new}");
    }
}

#[test]
fn a_log_that_began_small_is_compressed_even_while_it_stays_open() {
    needs!();
    let scratch = with_samples();
    scratch.run("mkdir -p mnt/{closed,open}; for d in mnt/*; do echo started > $d/log; done; compress --pack-after 1s mnt");
    let mut open =
        std::fs::File::options().append(true).open(scratch.path("mnt/open/log")).unwrap();
    // The pass over the whole store must not be what finds it.
    scratch.sh("cat text >> mnt/closed/log");
    eventually("the closed log", || scratch.info("mnt/closed/log")["algorithm"] == 6);
    std::io::Write::write_all(&mut open, &scratch.read("text"))
        .and_then(|()| open.sync_all())
        .unwrap();
    eventually("the open log", || scratch.info("mnt/open/log")["algorithm"] == 6);
    scratch.sh("for log in mnt/*/log; do echo started | cat - text | cmp - $log; done");
}

#[test]
fn uncompress_converts_each_file_once_whatever_the_packer_would_do() {
    needs!();
    let scratch = Scratch::new();
    (0..3000).for_each(|n| scratch.write(&format!("mnt/{}/{n}", n / 100), text(n, 1500)));
    scratch.run("compress --pack-after 0s mnt");
    let said = scratch.json(0, "pleatfs uncompress --json mnt");
    assert_eq!([&said["files"], &said["changed"]], [3000, 3000]);
    assert_eq!(scratch.sh("find mnt -name '.pleatfs*'"), "");
}

#[test]
fn a_protected_directory_with_packed_files_is_no_obstacle_to_uncompress() {
    needs!(root, "chattr");
    let script = "mkdir -p mnt/locked; for n in 1 2 3; do seq $n 9000 > mnt/locked/$n; done; compress mnt; chattr +i mnt/locked
        pleatfs info mnt | grep -c '3 files packed'; uncompress mnt
        lsattr -d mnt/locked | grep -q ^....i; chattr -i mnt/locked; ls -A mnt/locked | xargs";
    assert_eq!(Scratch::new().run(script), "1\n1 2 3\n");
}

#[test]
fn a_closed_file_of_another_user_keeps_no_pack_from_going() {
    needs!(root, "setpriv");
    let script = "mkdir mnt; for n in 1 2 3; do seq $n 9000 > mnt/$n; done; chown -R 65534:65534 mnt
        echo odd. > mnt/roots; chmod 600 mnt/roots; $NOBODY pleatfs compress --no-autostart mnt > /dev/null
        $NOBODY pleatfs uncompress mnt | grep -c '3 files made plain'; ls -A mnt | xargs";
    assert_eq!(Scratch::new().with_nobody(script), "1\n1 2 3 roots\n");
}

#[test]
fn root_without_the_right_to_trace_reaches_the_store() {
    needs!(root, "setpriv");
    let script = r#"boxed() { setpriv --bounding-set -sys_ptrace --inh-caps -all pleatfs "$@" > /dev/null; }
        mkdir -m 1777 mnt; cp text mnt; boxed compress --no-autostart mnt
        for command in 'freeze mnt -- sh -c ls$IFS$PLEATFS_STORE/text' 'compress --no-autostart --dedup mnt' \
            'mount mnt' 'check mnt' 'mount -o remount,noexec mnt' 'uncompress mnt'; do
            $NOBODY mktemp -p mnt > /dev/null; boxed $command
        done; cmp text mnt/text"#;
    assert_eq!(with_samples().with_nobody(script), "");
}
