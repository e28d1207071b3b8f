//! What `compress` leaves alone, and that it and `estimate` say what `df` will.

use super::super::harness::{needs, with_samples};
use crate::support::{Scratch, noise, text};

/// `disk/d` on a disk of its own, with mails, logs, media and a sparse file.
fn with_mixed_tree(mkfs: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.store_on_image(mkfs, "320M");
    (0..600)
        .for_each(|n| scratch.write(&format!("disk/d/mail/{n}"), text(n, 500 + 5 * n as usize)));
    scratch.write("disk/d/logs/large", text(1, 9 << 20));
    scratch.write("disk/d/media/film", noise(1, 3 << 20));
    scratch.write("disk/d/media/image", noise(2, 1 << 20));
    scratch.sh("truncate -s 100M disk/d/media/image");
    scratch
}

fn number(value: &serde_json::Value) -> f64 {
    value.as_f64().unwrap()
}

fn assert_true_savings(scratch: &Scratch) -> serde_json::Value {
    let used = || {
        let script = "sync -f disk; df -B1 --output=used disk | tail -n 1";
        scratch.sh(script).trim().parse::<f64>().unwrap()
    };
    let (list, before) = ("find disk/d -type f -printf '%p %s %b %A@ %T@ %C@\\n'", used());
    let listed = scratch.sh(list);
    let estimate = scratch.json(0, "pleatfs estimate --json disk/d");
    assert_eq!(scratch.json(0, "pleatfs compress --dry-run --json disk/d"), estimate);
    assert_eq!(scratch.sh(list), listed);
    let result = scratch.json(0, "pleatfs compress --no-autostart --json disk/d");
    scratch.sh("pleatfs unmount disk/d");
    let (freed, all) = (before - used(), number(&result["disk_before"]));
    for said in [&estimate[0], &result] {
        let claimed = number(&said["disk_before"]) - number(&said["disk_after"]);
        assert!((claimed - freed).abs() < 0.05 * all, "df has gained {freed}: {said}");
    }
    let ranked = estimate[0]["subdirectories"].as_array().unwrap();
    assert_eq!(
        (&ranked[0]["path"], &ranked[2]["worth_it"]),
        (&"disk/d/logs".into(), &false.into())
    );
    scratch.sh("pleatfs uncompress disk/d");
    result
}

#[test]
fn the_saving_and_its_estimate_agree_with_df() {
    needs!(root, "mkfs.ext4");
    assert_true_savings(&with_mixed_tree("mkfs.ext4 -q -b 4096"));
}

#[test]
fn reflinked_copies_are_left_as_they_are() {
    needs!(root, "mkfs.xfs");
    let scratch = with_mixed_tree("mkfs.xfs -q");
    scratch.write("disk/d/media/a", text(2, 4 << 20));
    scratch.sh("cd disk/d/media; cp --reflink=always a b; cp --reflink=always a c");
    assert_eq!(assert_true_savings(&scratch)["skipped_by_reason"]["reflinked"], 3);
}

#[test]
fn each_reason_to_leave_files_takes_one_line() {
    needs!();
    let scratch = Scratch::new();
    for n in 0..30 {
        scratch.write(&format!("mnt/{n}.jpg"), noise(n, 70_000));
        for name in ["mnt/keep/", "mnt/", "cache/"] {
            scratch.write(&format!("{name}{n}.txt"), text(n, 70_000));
        }
    }
    let said =
        scratch.sh("cp -al cache mnt/; pleatfs compress --no-autostart --exclude keep mnt 2>&1");
    assert_eq!(said.lines().filter(|line| line.contains("30 files")).count(), 3, "{said}");
    let plain = || {
        ["1.jpg", "keep/1.txt", "cache/1.txt", "1.txt"]
            .map(|name| scratch.info(&format!("mnt/{name}"))["algorithm"].is_null())
    };
    assert_eq!(plain(), [true, true, true, false]);
    scratch.run("compress --all mnt");
    assert_eq!(plain(), [false, true, true, false]);
    scratch.run("uncompress mnt");
}

#[test]
fn only_compress_packs_by_itself() {
    needs!();
    for (command, packs) in
        [("compress --no-autostart", true), ("compress --no-autostart --no-pack", false)]
    {
        let scratch = Scratch::new();
        (0..9).for_each(|n| scratch.write(&format!("d/{n}"), text(n, 9000)));
        scratch.sh(&format!("pleatfs {command} d"));
        assert_eq!(scratch.info("d/1")["packed"], packs, "{command}");
        scratch.run("uncompress d");
    }
}

#[test]
fn an_estimate_steps_over_mounts_and_names_what_it_cannot_find() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.write("mnt/inside", text(1, 1 << 20));
    assert!(scratch.sh("pleatfs estimate").contains("./mnt, which is a mount"));
    scratch.fails(1, "pleatfs estimate missing", "No such file");
    scratch.finish();
}

#[test]
fn a_file_with_a_link_outside_stays_plain_and_is_counted() {
    needs!();
    let scratch = with_samples();
    scratch.sh("mkdir mnt; cp text mnt/own; ln text mnt/shared");
    scratch.sh("pleatfs compress --no-autostart mnt > said; grep 'Left plain: 1 file .*link' said");
    assert_eq!(scratch.info("mnt/own")["algorithm"], 6);
    scratch.sh("cmp text mnt/own; cmp text mnt/shared; pleatfs uncompress mnt; cmp text mnt/own");
}

#[test]
fn both_need_little_space_and_uncompress_checks_it_first() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    let half_noise: Vec<u8> =
        (0..80).flat_map(|n| [noise(n, 1 << 19), text(n, 1 << 19)].concat()).collect();
    scratch.write("large", half_noise);
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096", "200M");
    let leave_free = |mib: u32| {
        format!(
            "rm -f disk/filler; sync -f disk; fallocate -l $(($(df --output=avail disk | tail -1) - {mib} * 1024))k disk/filler"
        )
    };
    scratch.sh(&format!(
        "cp large disk/store/; {}; pleatfs compress --no-autostart disk/store",
        leave_free(16)
    ));
    let saved = 80 - (scratch.taken("disk/store/large") >> 20) as u32;
    assert!(saved > 25);
    scratch.fails(
        1,
        &format!("{}; pleatfs uncompress disk/store", leave_free(saved - 4)),
        "free another",
    );
    assert_eq!(scratch.info("disk/store/large")["algorithm"], 6);
    scratch.sh(&format!(
        "{}; pleatfs uncompress disk/store; cmp large disk/store/large",
        leave_free(saved + 22)
    ));
    assert_eq!(scratch.sh("ls -A disk"), "filler\nlost+found\nstore\n");
}
