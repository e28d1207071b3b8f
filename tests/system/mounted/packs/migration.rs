//! The packs of release 0.3. `tests/system/cli/frozen.rs` says what the store holds.

use super::super::harness::needs;
use super::HIDINGS;
use crate::support::Scratch;

const SAME: &str = r#"
    same() { for n in {1..38}; do seq $n ${n}00 | cmp - $1/d/$n; done; }
    old() { find store/ -name '.pleatfs-pack-*'; }
"#;

fn thawed() -> Scratch {
    Scratch::thawed(
        include_bytes!("../../../frozen/v0.3-packed.tar.zst"),
        "store",
        "--xattrs --no-same-owner",
    )
}

#[test]
fn a_mount_that_packs_moves_their_members_to_the_pool() {
    needs!();
    let scratch = thawed();
    scratch.mount("--pack-after 1s");
    scratch.script(&format!(
        "{SAME} same mnt; soon '[ -z \"$(old)\" ]'; [ -n \"$(packs)\" ]; same mnt"
    ));
    scratch.finish_after_remount("");
}

#[test]
fn until_then_every_operation_works_on_them() {
    needs!();
    let scratch = thawed();
    scratch.mount("");
    scratch.script(&format!(
        "{SAME} mv mnt/d/3 mnt/moved; ln mnt/moved mnt/d/3; ln mnt/d/4 mnt/link; exec 3< mnt/d/5; same mnt
         rm -r mnt/d; [ -z \"$(old)\" ]; seq 5 500 | cmp - <(cat <&3); seq 4 400 | cmp - mnt/link"
    ));
    scratch.finish();
}

#[test]
fn one_stays_while_any_entry_beside_it_cannot_be_told_from_a_member() {
    needs!(root, "setfattr");
    for (hide, show) in HIDINGS {
        thawed().script(&format!(
            "{SAME} f=store/d/7; touch cover; getfattr -d $f > marks; {hide}
             pleatfs compact store || true; {show}; pleatfs get store . out; same out"
        ));
    }
}

#[test]
fn a_nearly_full_disk_is_enough() {
    needs!(root, "mkfs.ext4");
    let scratch = thawed();
    scratch.sh("mv store thawed");
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script(&format!(
        "{SAME} cp -a thawed/. store; fill
         for freed in 0 8K 64K; do
             truncate -s -$freed disk/fill1M; sync -f disk; pleatfs compact store/ &> /dev/null || true
             pleatfs check store/; pleatfs get store/ . out; same out; rm -r out
         done
         [ -z \"$(old)\" ]"
    ));
}

/// File `N` of `d`, from 1 to 150, is `seq N 300`. `one` and `other` name two whose stubs have one length.
#[test]
fn stubs_that_a_tool_has_linked_are_not_migrated_as_each_other() {
    needs!();
    let scratch = Scratch::thawed(
        include_bytes!("../../../frozen/v0.3-twins.tar.zst"),
        "store",
        "--xattrs --no-same-owner",
    );
    scratch.sh(
        "ln -f store/d/$(cat store/one) store/d/$(cat store/other); pleatfs compact store || true",
    );
    scratch.fails(1, "pleatfs get store d/$(cat store/other) out", "a tool has");
    scratch.exits(1, "pleatfs check --repair store");
    scratch.sh("pleatfs compact store; pleatfs get store d out; for n in {1..150}; do seq $n 300 | cmp - out/$n; done");
}
