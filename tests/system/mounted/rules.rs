//! `pleatfs set`.

use serde_json::json;

use super::harness::{AS_NOBODY, needs, with_samples};

#[test]
fn new_files_follow_the_nearest_rule_and_convert_brings_old_ones_into_line() {
    needs!();
    for live in [true, false] {
        let scratch = with_samples();
        scratch.sh("mkdir -p store/a/b store/a/algorithm2:c; pleatfs put store text a/b/old");
        let top = if live { "mnt" } else { "store" };
        if live {
            scratch.mount("");
        }
        let add = |name: &str| {
            scratch.sh(&if live {
                format!("cp text mnt/{name}")
            } else {
                format!("pleatfs put store text {name}")
            });
            scratch.stored_as(&format!("{top}/{name}"))
        };
        assert_eq!(add("a/b/before"), "6:0 zstd");
        scratch.sh(&format!("cd {top}; pleatfs set --codec lz4 a; pleatfs set --algorithm 3 a; pleatfs set --algorithm 4:64 --block-size 8K a/b"));
        let names = ["x", "a/x", "a/b/x", "a/algorithm2:c/x", "a/b/algorithm5:x"];
        assert_eq!(names.map(add), ["6:0 zstd", "3:0 lz4", "4:64 lz4", "2:0 lzw", "5:0 lzw"]);
        let rule = json!({"algorithm": 4, "forced_space": 64, "codec": "lz4", "block_size": 8192, "dedup": null});
        assert_eq!(scratch.info(&format!("{top}/a/b"))["rule"], rule);
        assert!(
            scratch
                .sh(&format!("pleatfs info {top}/a"))
                .contains("new files get algorithm=3 codec=lz4")
        );

        assert_eq!(scratch.json(0, &format!("pleatfs convert --json {top}/a/b"))["changed"], 2);
        assert_eq!(scratch.stored_as(&format!("{top}/a/b/old")), "4:64 lz4");
        assert_eq!(
            scratch.json(0, &format!("pleatfs convert --json --cold {top}/a"))["changed"],
            0
        );
        assert_eq!(
            scratch.json(0, &format!("pleatfs set --json --clear {top}/a/b"))["rule"],
            json!(null)
        );
        assert_eq!(add("a/b/after"), "3:0 lz4");

        if live {
            scratch.unmount();
        }
        scratch.mount("--codec zstd:1");
        scratch.sh("mv mnt/a mnt/moved; cp text mnt/moved/b/last; cmp text mnt/moved/b/old");
        assert_eq!(scratch.stored_as("mnt/moved/b/last"), "3:0 lz4");
        assert_eq!(scratch.sh("getfattr -d -m - mnt/moved"), "");
        scratch.finish();
    }
}

#[test]
fn a_rule_is_refused_where_it_could_not_hold() {
    needs!(root, "setpriv");
    let scratch = with_samples();
    scratch.mount("--allow-other");
    scratch.sh("mkdir -m 777 mnt/d; cp text mnt/f; install $(command -v pleatfs) .");
    scratch.fails(1, "pleatfs set --dedup mnt/f", "not a directory");
    scratch.fails(2, "pleatfs set mnt/d", "required");
    scratch.fails(2, "pleatfs set --clear --dedup mnt/d", "cannot be used");
    scratch.fails(1, "pleatfs set --dedup store/d", "it is mounted");
    scratch.fails(1, &format!("{AS_NOBODY} ./pleatfs set --dedup mnt/d"), "not permitted");
    scratch.remount("--read-only");
    scratch.fails(1, "pleatfs set --dedup mnt/d", "Read-only");
    assert_eq!(scratch.info("mnt/d")["rule"], json!(null));
    scratch.finish();
}
