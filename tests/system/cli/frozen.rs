//! What release 0.1.0 left when it was killed. Every later one has to open it.
//!
//! `tests/frozen/v1-killed.tar.zst` holds `store` and `images`, with their xattrs. Each file of the
//! store was `seq 20000`, and its name gives the command and the call of it that the kill came at.
//! Each image had that file as `old`, and was getting it as `new`.

use crate::support::{Scratch, can_mount, require};

const KILLED: &[u8] = include_bytes!("../../frozen/v1-killed.tar.zst");

fn thawed(packed: &[u8]) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("frozen.tar", zstd::decode_all(packed).unwrap());
    scratch.sh("tar -x --xattrs --no-same-owner -f frozen.tar; seq 20000 > content");
    scratch
}

#[test]
fn each_file_reads_and_its_conversion_can_be_finished() {
    for rest in ["--algorithm 6 store; pleatfs convert --plain store", "--plain store"] {
        thawed(KILLED).sh(&format!(
            "pleatfs check store; pleatfs get store . out
            for file in out/*; do cmp content $file; done
            pleatfs convert {rest}
            diff -r out store"
        ));
    }
}

#[test]
fn each_file_takes_writes_through_a_mount() {
    require!(can_mount(), "FUSE");
    let scratch = thawed(KILLED);
    scratch.mount("");
    scratch.sh("for file in mnt/*; do cmp content $file; echo 20001 >> $file; done");
    scratch.remount("");
    scratch.sh("for file in mnt/*; do seq 20001 | cmp - $file; done; pleatfs check mnt");
}

#[test]
fn each_image_reads_and_takes_changes() {
    let counts = thawed(KILLED).sh("for image in images/*; do
            pleatfs check $image >&2; pleatfs put $image content later
            rm -rf out; pleatfs get $image . out; test -e out/old -a -e out/later
            for file in out/*; do cmp content $file; done
            ls out | wc -l
        done | sort -u");
    assert_eq!(counts, "2\n3\n", "some have the new file, and some not");
}

/// `v0.2-store.tar.zst` is a store of release 0.2.0, whose files were all `seq 20000` with one time. They
/// were written through a mount, which was then killed, or else had their conversion killed.
#[test]
fn a_store_of_release_0_2_is_read_mounted_and_made_plain() {
    require!(can_mount(), "FUSE");
    let scratch = thawed(include_bytes!("../../frozen/v0.2-store.tar.zst"));
    let check = |top: &str| {
        let script = format!(
            "find {top} -type f -exec cmp content {{}} \\; -printf '%T@\\n' | uniq -c | xargs
             getfattr --only-values -n user.pleatfs{} {top}/noted",
            if top == "store" { ".user" } else { "" }
        );
        assert_eq!(scratch.sh(&script), "18 1000000000.0000000000\nmine");
    };
    scratch.sh("pleatfs check store");
    scratch.mount("");
    check("mnt");
    scratch.unmount();
    scratch.sh("pleatfs convert --plain store");
    check("store");
}
