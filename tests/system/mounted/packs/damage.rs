//! Packs that are damaged or lost.

use super::super::harness::needs;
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
