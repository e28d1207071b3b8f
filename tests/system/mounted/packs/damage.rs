//! Packs that are damaged or lost.

use super::super::harness::{AS_NOBODY, needs};
use super::HIDINGS;
use crate::support::Scratch;

/// `harm` to the one pack costs all its members.
fn assert_is_reported_and_repaired(harm: &str) {
    let scratch = Scratch::packed();
    scratch.script(&format!("pack=$(packs); {harm}"));
    let report = String::from_utf8(scratch.exits(4, "pleatfs check store 2>&1").stdout).unwrap();
    assert!((1..60).step_by(3).all(|n| report.contains(&format!("a/{n}"))), "{report}");
    scratch.mount("");
    scratch.fails(1, "cat mnt/a/58", "Input/output error");
    scratch.fails(1, "echo more | tee -a mnt/a/58", "Input/output error");
    scratch.sh("[ $(stat -c %s mnt/a/58) = 11700 ]; rm mnt/a/1; echo new > mnt/a/4");
    scratch.unmount();
    scratch.exits(1, "pleatfs check --repair store");
    assert_eq!(
        scratch.sh("pleatfs check store > /dev/null; pleatfs get store a/4 out; cat out"),
        "new\n"
    );
}

#[test]
fn damage_past_the_parity_gives_errors_and_no_zeros() {
    needs!();
    for harm in ["harm $pack 1 2 3", "rm $pack", "truncate -s 0 $pack"] {
        assert_is_reported_and_repaired(harm);
    }
}

#[test]
fn a_read_of_bad_blocks_gives_the_right_bytes_and_heals_the_pack() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script("cp $(packs) whole; harm $(packs) 0 3");
    assert!(
        scratch.json(4, "pleatfs check --json store")["damaged"][0]["damage"][0]["start"].is_null()
    );
    scratch.mount("");
    scratch.script("diff -r tree mnt; soon 'cmp -s whole $(packs)'; harm $(packs) 2; pleatfs check mnt; cmp whole $(packs)");
    assert_eq!(scratch.json(0, "pleatfs status --json mnt")[0]["healed"], 2);
    scratch.unmount();
    scratch
        .script("harm $(packs) 1; pleatfs check --repair store || [ $? = 1 ]; cmp whole $(packs)");
}

#[test]
fn no_one_block_of_the_pool_costs_anything() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script(
        "mv store whole
         for name in $(ls whole/$POOL); do for ((at = 0; at * 4096 < $(stat -c %s whole/$POOL/$name); at++)); do
             cp -a whole store; harm store/$POOL/$name $at; pleatfs get store . out; diff -r tree out; rm -r out store
         done; done
         cp -a whole store; rm store/$POOL/names; pleatfs mount store mnt; diff -r tree mnt; pleatfs unmount mnt
         cp -r store bare; pleatfs get bare . out; diff -r tree out",
    );
}

#[test]
fn stubs_that_a_tool_has_linked_give_errors_until_a_repair_parts_them() {
    needs!("hardlink");
    let scratch = Scratch::with_small_files();
    scratch.script(
        r#"find tree -exec touch -d 2020-01-01 {} +; cp -a tree/. store; as_store store; pleatfs convert --pack store
         hardlink -q store; [ $(find store -type f -links +1 | wc -l) -gt 9 ]
         is_right_or_refused() { for n in $(ls tree/$1); do ! cat mnt/$1/$n > got 2> /dev/null || cmp got tree/$1/$n; done; }
         pleatfs mount store mnt; is_right_or_refused a; for top in tree mnt; do mv $top/b $top/c; done; is_right_or_refused c
         pleatfs compact mnt &> /dev/null || true; pleatfs unmount mnt; pleatfs get store . out &> /dev/null && exit 1
         for name in $(cd out; find . -type f); do cmp {tree,out}/$name; done; rm -r out"#,
    );
    scratch.exits(4, "pleatfs check store");
    scratch.exits(1, "pleatfs check --repair store");
    scratch.sh("pleatfs check store; pleatfs get store . out; diff -r tree out");
}

#[test]
fn a_member_stays_while_any_entry_cannot_be_told_from_its_stub() {
    needs!(root, "setfattr");
    for (hide, show) in
        [&HIDINGS[..], &[("mount -t tmpfs tmpfs store/a", "umount store/a")]].concat()
    {
        Scratch::packed().script(&format!(
            "f=store/a/58; touch cover; getfattr -d $f > marks; {hide}
             pleatfs compact store || true; {show}; pleatfs get store . out; diff -r tree out"
        ));
    }
}

#[test]
fn root_packs_nothing_in_a_users_store_that_the_user_could_then_not_read() {
    needs!(root);
    let scratch = Scratch::with_small_files();
    scratch.sh(&scratch.isolated(&format!(
        "cp -a tree/. store; chown -R 65534:65534 .; chown 0 store/a/*; as_store store/; pleatfs convert --pack store
        [ $(stat -c %b store/b/59) = 0 ]
        {AS_NOBODY} sh -c 'pleatfs mount store mnt && diff -r tree mnt && pleatfs unmount mnt'"
    )));
}

#[test]
fn a_stub_with_a_damaged_or_lost_mark_gives_errors_and_gets_its_bytes_back() {
    needs!("setfattr");
    let flip = |at: usize| {
        format!(
            r#"mark=$(getfattr --only-values -n user.pleatfs $f); [ ${{mark:{at}:1}} = 0 ] && new=1 || new=0
            setfattr -n user.pleatfs -v "${{mark:0:{at}}}$new${{mark:{at}+1}}" $f"#
        )
    };
    // The keyword, the pack's id, the hash, the slot and the size. The last is what tar leaves.
    let flips = [0, 5, 17, 22, 33].map(flip);
    let others =
        ["setfattr -x user.pleatfs $f", "truncate -s 9000 $f", "rm $f; : > $f; chmod 444 $f"];
    for harm in flips.iter().map(String::as_str).chain(others) {
        let scratch = Scratch::packed();
        scratch.script(&format!("f=store/a/58; {harm}"));
        scratch.mount("");
        scratch.fails(1, "cat mnt/a/58", "Input/output error");
        scratch.sh("diff -r -x 58 tree mnt");
        assert_eq!(scratch.json(4, "pleatfs check --json mnt")["damaged"][0]["path"], "mnt/a/58");
        scratch.unmount();
        let found = scratch.json(1, "pleatfs check --repair --json store");
        assert_eq!(found["damaged"][0]["bytes_gone"], 0, "{harm}");
        scratch.sh("pleatfs check store; pleatfs get store . out; diff -r tree out");
    }
}

#[test]
fn a_store_that_tar_has_left_with_empty_files_is_not_mounted_until_it_is_repaired() {
    needs!(root, "setpriv");
    let scratch = Scratch::with_small_files();
    // GNU tar 1.34 fails on them. A release that does not leaves nothing to repair.
    let script = r#"trap 'pleatfs unmount mnt || true' EXIT
        seq 100000 > tree/large; : > tree/void; chmod 444 tree/a/* tree/large tree/void
        cp -a tree store; as_store store/; pleatfs convert --pack store &> /dev/null
        : > store/b/plain; chmod 444 store/b/plain; touch -d @1000 store/b/plain; cp -a store/b/plain tree/b
        mkdir -p mnt/.pleatfs/store; code() { "$@" >> said 2>&1 || echo $? >> codes; }
        if ! tar -cS --xattrs -C store . | tar -x --xattrs -C mnt/.pleatfs/store 2> /dev/null; then
            code pleatfs compress --no-autostart mnt; code pleatfs mount mnt; code pleatfs compact mnt/a
            code pleatfs check mnt/large; code pleatfs check --repair mnt
            [ "$(xargs < codes)" = '1 1 1 4 1' ]; [ $(grep -c 'no bytes are gone' said) = 5 ]
            grep '^and 15 more are repaired' said; grep '22 repaired, with at least 0 B lost in 2 files' said
            [ "$(grep 'bytes may be gone' said | cut -d: -f1 | xargs)" = 'mnt/large mnt/void' ]
            rm -f tree/large; : > tree/large
        fi
        pleatfs mount mnt; diff -r tree mnt; pleatfs check mnt"#;
    scratch.sh(&scratch.unprivileged("", script));
}

#[test]
fn a_stub_that_no_pack_names_is_left_as_it_is_and_so_are_the_packs() {
    needs!("setfattr");
    let scratch = Scratch::packed();
    let state = "cksum store/.pleatfs-packs-*/???????? store/a/moved";
    scratch.sh("cd store/a; mv 58 moved; rm [0-9]*; setfattr -n user.pleatfs -v harm moved");
    let before = scratch.sh(state);
    scratch.fails(4, "pleatfs check --repair store", "no pack is known");
    assert_eq!(scratch.sh(state), before);
}

#[test]
fn the_repair_of_an_overwritten_stub_keeps_a_copy_of_its_pack() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script("cp $(packs) pack; echo odd > store/a/58");
    scratch.exits(1, "pleatfs check --repair store");
    scratch.sh(
        "cmp pack store/a/.pleatfs-pack-*.pleatfs-damaged; grep odd store/a/58.pleatfs-damaged",
    );
}

#[test]
fn uncompress_removes_no_pack_while_a_file_beside_it_may_be_a_member() {
    needs!(root, "setfattr");
    for harm in [
        "setfattr -x user.pleatfs $f",
        "rm $f; : > $f; chmod 444 $f",
        "setfattr -x user.pleatfs $f; rm $store/$POOL/names",
    ] {
        let scratch = Scratch::with_small_files();
        let prelude = "store=mnt/.pleatfs/store; f=$store/a/58";
        scratch.script(&format!(
            "{prelude}; cp -a tree mnt; pleatfs compress --no-autostart mnt; pleatfs unmount mnt; {harm}"
        ));
        scratch.fails(1, "pleatfs uncompress mnt", "a/58");
        scratch.script(&format!("{prelude}; [ $(packs $store | wc -l) = 1 ]"));
    }
}

#[test]
fn a_member_that_was_emptied_is_not_taken_for_one_that_was_lost() {
    needs!();
    let scratch = Scratch::with_small_files();
    scratch.sh("cp -a tree mnt; pleatfs compress --no-autostart mnt
        for top in tree mnt; do : > $top/a/1; : > $top/a/4; chmod 444 $top/a/4; done
        pleatfs convert --plain mnt/a/4; pleatfs check mnt; pleatfs uncompress mnt; diff -r tree mnt");
}

#[test]
fn a_repair_sets_no_pack_apart_that_a_stub_still_names() {
    needs!();
    Scratch::packed().script(
        "pack=$(packs); cp $pack whole; : > $pack; pleatfs check --repair store/a || true
         cp whole $pack; [ $(ls store/$POOL | grep -c damaged) = 0 ]; pleatfs get store b out; diff -r tree/b out",
    );
}

#[test]
fn a_mount_scrubs_its_packs_once_a_month() {
    needs!("getfattr");
    let scratch = Scratch::packed();
    let noted = "getfattr --only-values -n user.pleatfs.scrubbed store/$POOL";
    scratch.script(&format!(
        "cp $(packs) whole; harm $(packs) 2; touch -d '31 days ago' $(packs)
         pleatfs mount --pack-after 0s store mnt; soon 'cmp -s whole $(packs)'; {noted}"
    ));
    assert_eq!(scratch.json(0, "pleatfs status --json mnt")[0]["healed"], 1);
    scratch.script(
        r#"pleatfs unmount mnt; harm $(packs) 1 2 3
         setfattr -n user.pleatfs.scrubbed -v "{\"began\": $(date +%s), \"next\": 0}" store/$POOL
         pleatfs mount --pack-after 0s store mnt; soon '! pleatfs status mnt > said'; grep "damaged .*$POOL" said"#,
    );
}
