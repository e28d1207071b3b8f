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
        "cp -a tree/. store; chown -R 65534:65534 .; chown 0 store/a/*; as_store store/; pleatfs convert --pack store
        [ -n \"$(find store/b -name '.pleatfs-pack-*')\" ]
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
    // The keyword, the pack's id, the offset, the size and the hash. The last is what tar leaves.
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
            [ "$(xargs < codes)" = '1 1 1 4 1' ]; [ $(grep -c 'no bytes are gone' said) = 20 ]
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
    let state = "cd store/a; cksum .pleatfs-pack-* moved";
    scratch.sh("cd store/a; mv 58 moved; rm [0-9]*; setfattr -n user.pleatfs -v harm moved");
    let before = scratch.sh(state);
    scratch.fails(4, "pleatfs check --repair store", "no pack beside it");
    assert_eq!(scratch.sh(state), before);
}

#[test]
fn the_repair_of_an_overwritten_stub_keeps_a_copy_of_its_pack() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script("cp $(packs store/a) pack; echo odd > store/a/58");
    scratch.exits(1, "pleatfs check --repair store");
    scratch.sh(
        "cmp pack store/a/.pleatfs-pack-*.pleatfs-damaged; grep odd store/a/58.pleatfs-damaged",
    );
}

#[test]
fn a_packs_damaged_mark_costs_no_member() {
    needs!("setfattr");
    let scratch = Scratch::packed();
    scratch.script("setfattr -n user.pleatfs -v pabk $(packs store/a)");
    scratch.mount("");
    scratch.sh("diff -r tree mnt");
    scratch.unmount();
    scratch.exits(4, "pleatfs check store");
    scratch.exits(1, "pleatfs check --repair store");
    scratch.script(
        "pleatfs check store; pleatfs get store . out; diff -r tree out; [ $(packs | wc -l) = 3 ]",
    );
}

#[test]
fn uncompress_removes_no_pack_while_a_file_beside_it_may_be_a_member() {
    needs!(root, "setfattr");
    let lose_names = "pack=$(packs $store/a); find $store/a -name '[0-9]*' ! -name 58 -delete
        printf harm | dd of=$pack bs=1 seek=$(($(stat -c %s $pack) - 80)) conv=notrunc status=none";
    for harm in [
        "setfattr -x user.pleatfs $f",
        "rm $f; : > $f",
        &format!("setfattr -x user.pleatfs $f; {lose_names}"),
    ] {
        let scratch = Scratch::with_small_files();
        let prelude = "store=mnt/.pleatfs/store; f=$store/a/58";
        scratch.script(&format!(
            "{prelude}; cp -a tree mnt; pleatfs compress --no-autostart mnt; pleatfs unmount mnt; {harm}"
        ));
        scratch.fails(1, "pleatfs uncompress mnt", "a/58");
        scratch.script(&format!("{prelude}; [ $(packs $store | wc -l) = 3 ]"));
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
