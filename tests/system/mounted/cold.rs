//! `convert --cold`, `--older-than` and `mount --cold-after`.

use std::io::Write;
use std::time::Duration;

use super::harness::{eventually, needs};
use crate::support::{MIB, Scratch, text};

/// With a file `text` of four windows, which shrinks to under a half when it is cooled.
fn with_text() -> Scratch {
    let scratch = Scratch::new();
    scratch
        .write("text", (0..4).flat_map(|seed| text(seed, MIB / 4).repeat(4)).collect::<Vec<_>>());
    scratch
}

impl Scratch {
    fn chunks(&self, path: &str) -> u64 {
        self.info(path)["chunks"].as_u64().unwrap()
    }
}

#[test]
fn convert_cools_old_files_of_any_layout_and_leaves_those_with_a_prefix() {
    needs!();
    for top in ["store", "mnt"] {
        let scratch = with_text();
        scratch.sh(
            "pleatfs put store text young; touch -d '8 days ago' text; cp -p text store/plain
            for name in old algorithm6:x algorithm2:d/x; do pleatfs put store text $name; done
            pleatfs put --algorithm 3 store text chained",
        );
        if top == "mnt" {
            scratch.mount("");
        }
        let (convert, stored) = (
            format!("pleatfs convert --json --cold --older-than 7d {top}"),
            "cksum store/*[^d] store/old store/*/x",
        );
        let before = scratch.sh(stored);
        let estimate = scratch.json(0, &format!("{convert} --dry-run"));
        assert_eq!(scratch.sh(stored), before);
        let done = scratch.json(0, &convert);
        assert_eq!(
            (&done["files"], &done["changed"], &estimate["changed"]),
            (&5.into(), &3.into(), &3.into())
        );
        let error = estimate["disk_after"].as_f64().unwrap() / done["disk_after"].as_f64().unwrap();
        assert!((0.9..1.1).contains(&error), "{estimate} and {done}");
        let names = ["old", "plain", "chained", "young", "algorithm6:x", "algorithm2:d/x"];
        assert_eq!(
            names.map(|name| scratch.chunks(&format!("{top}/{name}"))),
            [4, 4, 4, 64, 64, 64]
        );
        assert!(scratch.taken("store/old") < scratch.taken("store/young") / 2);
        assert_eq!(scratch.json(0, &convert)["changed"], 0);
        assert_eq!(scratch.json(0, &format!("{convert} --codec zstd:12"))["changed"], 3);
        assert_eq!(scratch.info(&format!("{top}/old"))["codec"], "zstd:3");
        scratch.fails(2, "pleatfs convert --older-than 7 store", "like 30s");
        if top == "store" {
            scratch.mount("");
        }
        scratch.sh("for f in old plain chained; do cmp text mnt/$f; test ! mnt/$f -nt text; done");
        scratch.finish_after_remount("");
    }
}

#[test]
fn a_mount_cools_what_is_due() {
    needs!();
    let scratch = with_text();
    scratch.sh(
        "for name in d/earlier algorithm6:x algorithm6:d/x; do pleatfs put store text $name; done
        cp text store/plain; cp text outside; ln outside store/linked",
    );
    scratch.mount("--cold-after 2s");
    scratch.sh("cp text mnt/later");
    for name in ["d/earlier", "plain", "later"] {
        eventually(name, || scratch.chunks(&format!("mnt/{name}")) == 4);
        scratch.sh(&format!("cmp text mnt/{name}"));
    }
    assert_eq!(
        ["mnt/algorithm6:x", "mnt/algorithm6:d/x"].map(|name| scratch.chunks(name)),
        [64, 64]
    );
    scratch.sh("cmp text outside");
    scratch.finish_after_remount("");
}

#[test]
fn the_old_part_of_a_growing_log_is_cooled_though_no_mount_lasts_that_long() {
    needs!();
    let scratch = with_text();
    let mut expected = scratch.read("text");
    scratch.sh("pleatfs put store text app");
    eventually("the start of the log is cooled", || {
        scratch.mount("--cold-after 4s");
        let mut log = std::fs::File::options().append(true).open(scratch.path("mnt/app")).unwrap();
        for _ in 0..10 {
            log.write_all(b"one more line\n").and_then(|()| log.sync_data()).unwrap();
            expected.extend(b"one more line\n");
            std::thread::sleep(Duration::from_millis(100));
        }
        drop(log);
        scratch.unmount();
        scratch.chunks("store/app") == 5
    });
    scratch.mount("");
    assert!(scratch.read("mnt/app") == expected);
    assert_eq!(scratch.sh("getfattr -d -m - mnt/app"), "");
    scratch.finish();
}
