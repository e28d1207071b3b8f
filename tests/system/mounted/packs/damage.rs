//! Packs that are damaged or lost.

use super::super::harness::{AS_NOBODY, needs};
use crate::support::Scratch;

/// `harm` costs the 20 members in `a`, and no other file.
fn assert_is_reported_and_repaired(harm: &str) {
    let scratch = Scratch::packed();
    scratch.script(&format!("pack=$(packs store/a); {harm}"));
    let report = String::from_utf8(scratch.exits(4, "pleatfs check store 2>&1").stdout).unwrap();
    assert!((1..60).step_by(3).all(|n| report.contains(&format!("a/{n}"))), "{report}");
    assert!(!report.contains("b/"), "{report}");
    scratch.mount("");
    scratch.fails(1, "cat mnt/a/58", "Input/output error");
    scratch.fails(1, "echo more | tee -a mnt/a/58", "Input/output error");
    scratch.sh(
        "diff -r tree/b mnt/b; [ $(stat -c %s mnt/a/58) = 11700 ]; rm mnt/a/1; echo new > mnt/a/4",
    );
    scratch.unmount();
    scratch.sh("pleatfs check --repair store || true; pleatfs check store");
    assert_eq!(scratch.sh("pleatfs get store a/4 out; cat out"), "new\n");
}

#[test]
fn a_damaged_chunk_gives_errors_for_its_members() {
    needs!();
    assert_is_reported_and_repaired(
        "printf harm | dd of=$pack bs=1 seek=900 conv=notrunc status=none",
    );
}

#[test]
fn a_lost_pack_gives_errors_and_no_zeros() {
    needs!();
    assert_is_reported_and_repaired("rm $pack");
    assert_is_reported_and_repaired("truncate -s 0 $pack");
}

#[test]
fn a_damaged_header_costs_no_byte() {
    let scratch = Scratch::packed();
    scratch.script("printf harm | dd of=$(packs store/a) bs=1 seek=20 conv=notrunc status=none");
    scratch.exits(4, "pleatfs check store");
    scratch.sh("pleatfs get store . out; diff -r tree out; rm -r out");
    scratch.sh("pleatfs check --repair store || true; pleatfs check store");
    scratch.sh("pleatfs get store a/58 out; cmp tree/a/58 out");
}

#[test]
fn a_pack_stays_while_any_entry_beside_it_cannot_be_told_from_a_member() {
    needs!(root, "setfattr");
    let mark = "$(getfattr --only-values -n user.pleatfs $f)";
    for (hide, show) in [
        ("mount --bind cover $f", "umount $f"),
        (&*format!("setfattr -n user.pleatfs -v \"x{mark}\" $f"), "put_back"),
        ("setfattr -x user.pleatfs $f", "put_back"),
        ("truncate -s +2 $f", "truncate -s -2 $f"),
    ] {
        // All members of the pack, and then enough of them to make a rewrite worth while.
        for files in ["store/a/*", "store/a/5*"] {
            let scratch = Scratch::packed();
            scratch.script(&format!(
                r#"touch cover; getfattr -d {files} > marks; put_back() {{ setfattr --restore marks; }}
                for f in {files}; do {hide}; done
                pleatfs compact store || true
                for f in {files}; do {show}; done
                pleatfs get store . out; diff -r tree out"#
            ));
        }
    }
}

#[test]
fn a_pack_that_the_daemon_may_not_read_is_neither_listed_nor_removed() {
    needs!(root);
    let scratch = Scratch::packed();
    let script = "pleatfs mount store mnt; ls -A mnt/a | sort -n > listed
        for pack in store/a/.pleatfs-pack-*; do rm -f mnt/a/${pack##*/}; done
        pleatfs compact mnt &> /dev/null || true; pleatfs unmount mnt";
    scratch.write("user.sh", script);
    scratch.sh(&scratch.isolated(&format!(
        "chown -R 65534:65534 .; chown 0 store/a/.pleatfs-pack-*; {AS_NOBODY} bash -eu user.sh"
    )));
    assert_eq!(scratch.sh("cat listed"), scratch.sh("ls tree/a | sort -n"));
    scratch.sh("[ $(ls -A store/a | wc -l) = 21 ]");
}

#[test]
fn root_packs_nothing_in_a_users_store_that_the_user_could_then_not_read() {
    needs!(root);
    let scratch = Scratch::with_small_files();
    scratch.sh(&scratch.isolated(&format!(
        "cp -a tree/. store; chown -R 65534:65534 .; chown 0 store/a/*; pleatfs convert --pack store
        [ -n \"$(find store/b -name '.pleatfs-pack-*')\" ]
        {AS_NOBODY} sh -c 'pleatfs mount store mnt && diff -r tree mnt && pleatfs unmount mnt'"
    )));
}
