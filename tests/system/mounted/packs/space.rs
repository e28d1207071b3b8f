//! The space follows what is done to a packed tree.

use super::super::harness::{AS_NOBODY, needs};
use crate::support::{Scratch, noise};

#[test]
fn the_space_follows_an_install_a_checkout_and_a_removal() {
    needs!("git");
    let scratch = Scratch::with_small_files();
    scratch.mount("--pack-after 1s");
    scratch.script(
        r#"export GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test; git() { command git --git-dir=repo --work-tree=mnt "$@"; }
           cp -a tree/. mnt; git init -qb one; git add -A; git commit -qm one
           is_small() { [ $(($(kib store) - $(kib store/$POOL))) -lt 40 ]; }; soon is_small
           git checkout -qb two; sed -i 's/e/E/' mnt/a/*; rm -r mnt/b; git commit -qam two; soon is_small
           git checkout -q one; diff -r tree mnt; soon is_small; [ -z "$(git status --porcelain)" ]
           find mnt -type f -delete; soon '[ -z "$(packs)" ]'; rm -r mnt/*"#,
    );
    scratch.finish();
}

#[test]
fn members_are_read_emptied_and_freed_in_any_pattern_on_a_full_disk() {
    needs!(root, "mkfs.ext4", "mkfs.xfs");
    for (mkfs, size) in [("mkfs.ext4 -q -b 4096 -m 0", "32M"), ("mkfs.xfs -q", "300M")] {
        let scratch = Scratch::new();
        (0..1000).for_each(|n| scratch.write(&format!("tree/{n}"), noise(n, 4000)));
        scratch.store_on_image(mkfs, size);
        scratch.script("cp -a tree/. store; as_store store/; pleatfs convert --pack store/");
        scratch.mount("");
        scratch.script(
            "before=$(kib store/$POOL); fill; diff -r tree mnt
             if (echo more >> mnt/57) 2> /dev/null && sync mnt/57 2> /dev/null; then echo more >> tree/57; fi
             for top in tree mnt; do : > $top/2; truncate -s 0 $top/4; rm $top/*[13569]; done
             soon '[ $(kib store/$POOL) -lt $((before * 6 / 10)) ]'; diff -r tree mnt; rm disk/fill*",
        );
        scratch.unmount();
        scratch.sh("pleatfs check store/");
    }
}

#[test]
fn the_bytes_of_a_removed_file_are_in_no_later_copy() {
    needs!();
    let scratch = Scratch::with_small_files();
    scratch.script(
        "for n in 1 2 3; do echo secret$n > tree/token$n; done; cp -a tree/. store; as_store store
         pleatfs convert --pack --codec none store; grep -q secret1 $(packs); pleatfs mount store mnt
         is_gone() { ! grep -rq $1 store; }; rm mnt/token1; soon 'is_gone secret1'
         shred -u mnt/token2; pleatfs freeze mnt -- sh -c '! grep -rq secret2 \"$PLEATFS_STORE\"/'
         pleatfs unmount mnt; pleatfs rm store token3; is_gone secret3",
    );
}

#[test]
fn a_copy_of_a_stub_keeps_its_member() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script("cp -a store/a store/copy; pleatfs rm -r store b; pleatfs mount store mnt; rm -r mnt/a; pleatfs unmount mnt");
    scratch.sh("pleatfs compact store; pleatfs get store copy out; diff -r tree/a out");
}

#[test]
fn stubs_that_are_away_as_in_lost_and_found_keep_their_bytes_unless_they_are_pruned() {
    needs!();
    let scratch = Scratch::with_small_files();
    scratch.script(
        "cp -a tree mnt; pleatfs compress --no-autostart mnt; pleatfs unmount mnt; ln -s mnt/.pleatfs/store .
         unseal; mkdir found; for n in 1 4 58; do mv store/a/$n found/#$n; done
         pleatfs mount mnt; rm mnt/b/*; pleatfs unmount mnt; pleatfs check --repair mnt",
    );
    for command in ["compact", "uncompress"] {
        scratch.fails(1, &format!("pleatfs {command} mnt"), "lacks 3 files");
    }
    scratch.script(
        "unseal; mv found store/; pleatfs get store/ found out; for n in 1 4 58; do cmp tree/a/$n out/#$n; done
         rm -r store/found; pleatfs compact --prune mnt; [ -z \"$(packs)\" ]; pleatfs uncompress mnt",
    );
}

#[test]
fn what_a_killed_daemon_had_not_freed_yet_is_freed_by_the_next() {
    needs!();
    let scratch = Scratch::packed();
    scratch.mount("");
    scratch.sh("find mnt -type f -delete");
    scratch.kill_daemon();
    scratch.remount("");
    scratch.script("soon '[ -z \"$(packs)\" ]'");
}

#[test]
fn uncompress_keeps_the_packs_while_a_stub_lies_where_it_cannot_look() {
    needs!(root);
    let scratch = Scratch::with_small_files();
    let script = format!(
        r#"cp -a tree mnt; chown -R 65534:65534 .; user() {{ HOME=$S {AS_NOBODY} pleatfs "$@"; }}
        user compress --no-autostart mnt; user unmount mnt; closed=mnt/.pleatfs/store/a/closed
        mkdir -m 700 $closed; mv $closed/../58 $closed; user uncompress mnt && exit 1
        pleatfs uncompress mnt; cmp tree/a/58 mnt/a/closed/58"#
    );
    scratch.sh(&scratch.isolated(&script));
}

#[test]
fn a_freeze_says_so_if_the_bytes_of_a_removed_file_could_not_be_freed() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script("echo junk > store/$POOL/00000001; pleatfs mount store mnt; rm mnt/a/1");
    scratch.fails(1, "pleatfs freeze mnt -- true", "bytes of removed files");
}

#[test]
fn on_btrfs_a_stub_has_no_extent_and_an_inline_file_stays_as_it_is() {
    needs!(root, "mkfs.btrfs");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.btrfs -q", "300M");
    scratch.script(
        "cp -a tree/. store; sync -f disk; as_store store/; pleatfs convert --pack store/; sync -f disk
         [ \"$(stat -c %b store/b/[2-5]? | sort -u)\" = 0 ]",
    );
    assert_eq!(scratch.info("store/a/1")["packed"], false);
}

#[test]
fn the_estimate_holds_where_a_mark_does_not_fit_beside_an_acl() {
    needs!(root, "mkfs.ext4", "setfacl");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -I 256", "100M");
    let used = || {
        scratch
            .sh("sync -f disk; df --output=used -B1 disk | tail -1")
            .trim()
            .parse::<i64>()
            .unwrap()
    };
    scratch.sh(
        "mkdir disk/d; setfacl -d -m g:1234:rx disk/d; seq 100000 | split -l 400 - disk/d/small
        yes line | head -c 6M | split -b 30K - disk/d/large || true",
    );
    let (before, promised) = (used(), &scratch.json(0, "pleatfs estimate --json disk/d")[0]);
    let [from, to] = ["disk_before", "disk_after"].map(|key| promised[key].as_i64().unwrap());
    scratch.sh("pleatfs compress --no-autostart disk/d; pleatfs unmount disk/d");
    let freed = before - used();
    scratch.sh("pleatfs uncompress disk/d");
    assert!((from - to - freed).abs() < 200_000, "{freed} bytes freed, of {}", from - to);
}

#[test]
fn packing_on_a_full_disk_loses_nothing() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script(
        "cp -a tree/. store; ! dd if=/dev/zero of=disk/fill bs=4k conv=fsync 2> /dev/null
         for freed in 0 8K 48K 96K; do
             truncate -s -$freed disk/fill; sync -f disk; as_store store/; pleatfs convert --pack store/ &> /dev/null || true
             pleatfs check store/; pleatfs get store/ . out; diff -r tree out; rm -r out
         done
         [ $(packs | wc -l) = 1 ]",
    );
}

#[test]
fn compact_fails_if_it_cannot_rewrite_a_pack_and_rm_does_not() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script(
        "cp -a tree/. store; as_store store/; pleatfs convert --pack store/; rm store/$POOL/spare
         for n in 16M 4k 8k 12k 16k; do sync -f disk; fallocate -l $n disk/fill$n 2> /dev/null || true; done
         [ $(stat -fc %a disk) = 0 ]",
    );
    scratch.fails(0, "pleatfs rm store/ a/1", "warning: packs");
    scratch.fails(1, "pleatfs compact --prune store/", "No space left");
    scratch.sh("rm disk/fill*; sync -f disk; pleatfs compact --prune store/");
}

#[test]
fn compact_frees_no_member_whose_file_moves_during_its_walk() {
    needs!();
    let scratch = Scratch::packed();
    scratch.mount("");
    scratch.script(
        "while [ ! -e stop ]; do mv mnt/b mnt/a/b; mv mnt/a/1 mnt/z; mv mnt/a/b mnt/b; mv mnt/z mnt/a/1; done &
         for _ in {1..40}; do pleatfs compact mnt &> /dev/null || true; done; touch stop; wait $!
         pleatfs compact mnt; pleatfs unmount mnt; pleatfs get store . out; diff -r tree out",
    );
}

#[test]
fn a_copy_of_a_stub_that_has_been_seen_keeps_its_member_while_it_cannot_be_seen() {
    needs!(root);
    let scratch = Scratch::packed();
    scratch.script(
        "cp -a store/a store/copy; pleatfs mount store mnt; pleatfs compact mnt; mount -t tmpfs tmpfs store/copy
         rm -r mnt/a; pleatfs unmount mnt; umount store/copy; pleatfs get store copy out; diff -r tree/a out",
    );
}
