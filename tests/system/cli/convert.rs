//! `convert` and `compact`.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::{describe, flip_byte, json, make_tree};
use crate::support::{Scratch, can_mount, has_program, noise, require, text};

#[test]
fn a_directory_is_mounted_converted_used_and_made_plain_again() {
    require!(
        can_mount() && has_program("rsync") && has_program("setfattr"),
        "FUSE, rsync and attr"
    );
    let scratch = Scratch::new();
    make_tree(&scratch);
    scratch.sh("mv tree store; setfattr -n user.note -v kept store/log; echo x | pleatfs encode - - > store/coded; pleatfs encode -f store/coded store/coded");
    scratch.sh("cp -a store copy; pleatfs decode store/coded - > x; mv x copy/coded; touch -r store/coded copy/coded; touch -r store copy");
    for leave_in in ["mnt", "store"] {
        scratch.mount("");
        scratch.sh("pleatfs convert mnt");
        assert!(
            scratch.info("mnt")["groups"]
                .as_array()
                .unwrap()
                .iter()
                .all(|group| group["layout"] == "layered")
        );
        scratch.sh("echo changed >> mnt/deep/empty");
        if leave_in == "store" {
            scratch.unmount();
        }
        scratch.sh(&format!("pleatfs convert --plain {leave_in}"));
        if leave_in == "mnt" {
            scratch.unmount();
        }
        // `coded` holds a backing file as its content, so it carries a mark that says it is plain.
        let differences = scratch.sh("rsync -naHXci --delete copy/ store/");
        assert_eq!(differences, ".f........x coded\n>fcst...... deep/empty\n");
    }
    assert_eq!(scratch.log(), "");
}

#[test]
fn conversion_keeps_the_inode_and_all_that_is_not_named() {
    let scratch = Scratch::new();
    make_tree(&scratch);
    scratch.sh("pleatfs put --codec lz4 --block-size 16K store tree");
    let identity = "find store/tree -printf '%p %i %n %m %U %T@\\n'";
    let before = scratch.sh(identity);
    for (options, expected) in [
        ("--algorithm 2", r#"2 "lz4" 16384 false"#),
        ("--codec lzw --dedup", r#"2 "lzw" 16384 true"#),
        ("--algorithm 5 --no-dedup", r#"5 "lzw" 4096 false"#),
        ("--algorithm 4:10 --block-size 1M", r#"4 "lzw" 1048576 false"#),
    ] {
        scratch.sh(&format!("pleatfs convert {options} store"));
        let found = scratch.info("store/tree/log");
        assert_eq!(
            ["algorithm", "codec", "block_size", "dedup"]
                .map(|field| found[field].to_string())
                .join(" "),
            expected
        );
        assert_eq!(scratch.sh(identity), before);
        assert_eq!(
            json(scratch.exits(0, &format!("pleatfs convert --json {options} store")))["changed"],
            0
        );
    }
    scratch.sh("pleatfs get store tree out");
    assert_eq!(describe(&scratch, "out"), describe(&scratch, "tree"));
}

#[test]
fn a_dry_run_changes_nothing_and_comes_close() {
    let scratch = Scratch::new();
    let content = [text(1, 6 << 20), noise(2, 6 << 20)].concat();
    scratch.write("store/mixed", &content);
    scratch.sh("as_store store");
    let guess = json(scratch.exits(0, "pleatfs convert --dry-run --json store"));
    assert!(scratch.read("store/mixed") == content);
    let real = json(scratch.exits(0, "pleatfs convert --json store"));
    assert_eq!(guess["disk_before"], real["disk_before"]);
    let error = guess["disk_after"].as_f64().unwrap() / real["disk_after"].as_f64().unwrap();
    assert!((0.9..1.1).contains(&error), "{guess} {real}");
}

#[test]
fn a_file_that_cannot_be_done_is_left_whole_and_the_rest_go_on() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 500_000));
    scratch.sh("pleatfs put store in a; pleatfs put store in b");
    flip_byte(&scratch, "store/a", 40_000);
    let damaged = scratch.read("store/a");
    scratch.fails(1, "pleatfs convert --codec lzw store", "store/a: damaged");
    scratch.fails(1, "pleatfs convert --plain store/a", "store/a: damaged");
    assert!(scratch.read("store/a") == damaged);
    assert_eq!(scratch.info("store/b")["codec"], "lzw");
    scratch.fails(2, "pleatfs convert --plain --codec lz4 store", "cannot be used with");
}

#[test]
fn a_killed_conversion_can_be_rerun() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 20 << 20));
    scratch.sh(r#"
        mkdir store; as_store store; cp in store/f
        for options in "--codec lzw" --plain; do
            size=$(stat -c %s store/f)
            pleatfs convert $options store & converting=$!
            while [ $(stat -c %s store/f) = $size ]; do :; done
            kill -9 $converting || true; wait
            pleatfs get store f - | cmp - in
            pleatfs convert $options store
        done
        cmp in store/f
    "#);
}

#[test]
fn compact_gives_a_fresh_copy_s_size_while_a_reader_has_the_file_open() {
    require!(can_mount(), "FUSE");
    let scratch = Scratch::mounted("");
    let mut content = text(1, 4 << 20);
    scratch.write("mnt/algorithm3:db", &content);
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..10 {
        let file = File::options().write(true).open(scratch.path("mnt/algorithm3:db")).unwrap();
        for _ in 0..50 {
            let at = rng.usize(..content.len() / 64) * 64;
            content[at..at + 64].fill_with(|| rng.lowercase() as u8);
            file.write_all_at(&content[at..at + 64], at as u64).unwrap();
        }
    }
    assert!(scratch.info("mnt/algorithm3:db")["fragments"].as_u64().unwrap() > 10);

    scratch.remount("");
    let reader = File::open(scratch.path("mnt/algorithm3:db")).unwrap();
    scratch.sh("pleatfs compact mnt");
    let mut read = vec![0; content.len()];
    reader.read_exact_at(&mut read, 0).unwrap();
    assert!(read == content);
    scratch.write("mnt/algorithm3:fresh", &content);
    let (compacted, fresh) =
        (scratch.info("mnt/algorithm3:db"), scratch.info("mnt/algorithm3:fresh"));
    assert_eq!(
        [&compacted["fragments"], &compacted["stored_size"]],
        [&0.into(), &fresh["stored_size"]]
    );
    assert!(scratch.sh("pleatfs compact mnt").starts_with("0 of 2 files compacted"));
}

#[test]
fn a_plain_file_keeps_its_time_wherever_its_conversion_is_killed() {
    require!(has_program("strace"), "strace");
    let scratch = Scratch::new();
    scratch.write("text", text(1, 100_000));
    let times = scratch.sh(
        "for call in pwrite64 fsetxattr fsync ftruncate utimensat; do for nth in $(seq 99); do
             rm -rf store; mkdir store; as_store store; cp text store; touch -d @1000000000 store/text
             if strace -f -qq -o /dev/null -e inject=$call:signal=KILL:when=$nth pleatfs convert store >&2; then break; fi
             pleatfs convert store >&2; pleatfs convert --plain store >&2; stat -c %Y store/text
         done; done | uniq",
    );
    assert_eq!(times, "1000000000\n");
}

#[test]
fn a_plain_file_past_the_largest_size_is_skipped_and_stays_whole() {
    let scratch = Scratch::new();
    scratch.write("store/thin", text(1, 100_000));
    scratch.sh("as_store store");
    let file = File::options().write(true).open(scratch.path("store/thin")).unwrap();
    require!(file.set_len(pleatfs::MAX_FILE_SIZE + 1).is_ok(), "a disk for files of over 15 TiB");
    drop(file);
    for options in ["", "--algorithm 2"] {
        scratch.fails(1, &format!("pleatfs convert {options} store"), "the limit is 15 TiB");
        assert_eq!(scratch.exits(0, "head -c 100000 store/thin").stdout, text(1, 100_000));
    }
}
