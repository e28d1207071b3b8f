//! Where a user stands: before `compress` by `estimate`, and after it by `status`.

use super::super::harness::{eventually, needs};
use crate::support::{Scratch, noise, text};

fn number(value: &serde_json::Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// Waits for the count that has `files` files.
fn status_with(scratch: &Scratch, files: u64) -> serde_json::Value {
    let status = || scratch.json(0, "pleatfs status --json disk/d")[0].take();
    eventually("a count", || status()["files"] == files);
    status()
}

#[test]
fn status_says_what_it_holds_and_takes_and_whether_uncompress_fits() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096 -I 256", "100M");
    (0..200).for_each(|n| scratch.write(&format!("disk/d/{}/{n}", n / 100), text(n % 100, 50_000)));
    scratch.run("ln disk/d/0/1 disk/d/hard; compress disk/d");
    let status = status_with(&scratch, 200);
    let sizes = ["logical_size", "shared", "with_parity"].map(|key| number(&status[key]));
    assert_eq!(sizes, [10_000_000, 5_000_000, 10_000_000]);
    assert_eq!(status["uncompress_fits"], true);
    let free: u64 = scratch.sh("df -B1 --output=avail disk | tail -n 1").trim().parse().unwrap();
    assert!(number(&status["available"]).abs_diff(free) < 10 << 20, "{status}");

    scratch.sh("cd disk/d; echo x > sparse; truncate -s 1G sparse; pleatfs sync .");
    let status = status_with(&scratch, 201);
    assert_eq!(number(&status["logical_size"]), 10_000_000 + (1 << 30));
    assert_eq!(status["uncompress_fits"], true);
    let metrics = scratch.sh("pleatfs status --prometheus disk/d");
    let line =
        format!("pleatfs_shared_bytes{{path=\"{}\"}} 5000000\n", scratch.path("disk/d").display());
    assert!(metrics.contains(&line), "{metrics}");

    let taken = scratch.sh("pleatfs unmount disk/d; du -sB1 disk/d/.pleatfs/store | cut -f1");
    assert_eq!(number(&status["disk_after"]), taken.trim().parse::<u64>().unwrap());
    assert!(scratch.sh("pleatfs status --prometheus disk/d").contains("/d\"} 8\n"));
    scratch.run(
        "fallocate -l $(($(df --output=avail disk | tail -n 1) - 5000))k disk/filler; pleatfs mount disk/d",
    );
    assert_eq!(status_with(&scratch, 201)["uncompress_fits"], false);
    scratch.run("pleatfs status disk/d | grep 'would not fit'; refuses 'free another' pleatfs uncompress disk/d");
}

#[test]
fn an_estimate_points_at_a_deep_directory_and_ends_with_a_command_that_works() {
    needs!();
    let scratch = Scratch::new();
    let deep = "top/my work/a/b/c/node_modules";
    (0..300).for_each(|n| scratch.write(&format!("{deep}/{}/{n}", n / 290), text(n, 20_000)));
    scratch.write("top/my work/a/film", noise(1, 8 << 20));
    scratch.write("top/notes/small", text(1, 50_000));
    let said = scratch.sh("pleatfs estimate --exclude '*.db' top");
    let command = said.lines().last().unwrap().trim();
    assert_eq!(command, format!("pleatfs compress --exclude='*.db' '{deep}'"), "{said}");
    let best = scratch.json(0, "pleatfs estimate --json top")[0]["best"][0].take();
    let done = scratch.json(0, &format!("{command} --no-autostart --json"));
    let [foreseen, real] = [best, done].map(|it| number(&it["disk_after"]));
    assert!(foreseen.abs_diff(real) < 300_000, "{foreseen}, {real}");
}

#[test]
fn an_estimate_names_the_directory_with_both_ends_of_its_hard_links() {
    let scratch = Scratch::new();
    (0..100).for_each(|n| scratch.write(&format!("home/.cache/store/{n}"), text(n, 30_000)));
    scratch.sh("mkdir -p home/src/app; cp -al home/.cache/store home/src/app/node_modules");
    let (said, home) = (scratch.sh("pleatfs estimate home/src/app"), scratch.path("home"));
    assert!(
        said.contains(&format!("Both ends of those links are in {}\n", home.display())),
        "{said}"
    );
    assert!(said.ends_with(&format!("pleatfs estimate {}\n", home.display())), "{said}");
    assert!(scratch.sh("pleatfs estimate home").ends_with("  pleatfs compress home\n"));
}

#[test]
fn with_no_free_block_compress_says_how_little_to_free_and_that_is_enough() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -b 4096", "64M");
    scratch.write("big", text(1, 20 << 20));
    (0..60).for_each(|n| scratch.write(&format!("store/{n}"), text(n, 50_000)));
    scratch.run(
        "cp big store/; fallocate -l 64k disk/small
         for n in 1M 4k 4k; do dd if=/dev/zero of=disk/fill bs=$n oflag=append conv=notrunc,fsync 2> /dev/null || true; sync -f disk; done
         refuses 'free 64 KiB' compress disk/store; cmp big store/big
         rm disk/small; sync -f disk; compress disk/store; cmp big store/big",
    );
    assert!(scratch.taken("disk/store/big") < 10 << 20);
}

#[test]
fn many_files_that_fail_for_one_cause_take_a_few_lines() {
    needs!();
    let scratch = Scratch::new();
    (0..40).for_each(|n| scratch.write(&format!("store/{n}"), b"\x89PLEAT\r\n and no more"));
    let said = scratch.exits(1, "as_store store; pleatfs compact store 2>&1").stdout;
    let said = String::from_utf8(said).unwrap();
    assert!(said.lines().count() == 7 && said.contains("and 35 more: "), "{said}");
}
