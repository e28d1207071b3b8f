//! `get --salvage`.

use super::super::harness::{AS_NOBODY, needs};
use super::super::read_errors::WITH_FAULTS;
use crate::support::{Scratch, text};

const STATE: &str = "find store -printf '%p %s %b %T@ %C@\\n'";

/// `large` is a backing file, and so is `headless`.
fn with_large_files() -> Scratch {
    let scratch = Scratch::packed();
    for name in ["large", "headless"] {
        scratch.write(&format!("tree/{name}"), text(name.len() as u64, 3 << 20));
        scratch.sh(&format!("pleatfs put store tree/{name}"));
    }
    scratch
}

/// Fails unless each file in `out` has the bytes of `tree`, but for zeros in the ranges that were `said`.
/// Returns the names with such ranges.
#[track_caller]
fn assert_right_or_listed(scratch: &Scratch, said: &str) -> Vec<String> {
    let mut listed = Vec::new();
    for name in scratch.sh("cd tree; find * -type f | sort").lines() {
        let mut expected = scratch.read(&format!("tree/{name}"));
        for (_, rest) in
            said.lines().filter_map(|it| it.split_once(&format!("store/{name}: bytes ")))
        {
            let (start, end) = rest.split_once(' ').unwrap().0.split_once("..").unwrap();
            expected[start.parse().unwrap()..end.parse().unwrap()].fill(0);
            listed.push(name.into());
        }
        assert!(scratch.read(&format!("out/{name}")) == expected, "{name}: {said}");
    }
    listed.dedup();
    listed
}

#[test]
fn what_is_lost_is_zero_filled_and_listed_and_the_store_is_not_touched() {
    needs!();
    let scratch = with_large_files();
    scratch.sh("pleatfs get --salvage store . out; diff -r tree out; rm -r out");
    scratch.script(
        "harm store/large 20; harm $(packs) 4 5 6
         for at in 0 $(($(stat -c %s store/headless) - 100)); do
             dd if=/dev/zero of=store/headless bs=1 count=100 seek=$at conv=notrunc status=none
         done",
    );
    let before = scratch.sh(STATE);
    let said =
        String::from_utf8(scratch.exits(1, "pleatfs get --salvage store . out").stderr).unwrap();
    let listed = assert_right_or_listed(&scratch, &said);
    assert!(listed.len() > 2 && listed.contains(&"large".into()), "{said}");
    assert!(said.contains("store/headless: damaged"), "{said}");
    let piped = scratch.exits(1, "pleatfs get --salvage store large -").stdout;
    assert!(piped == scratch.read("out/large"));
    scratch.fails(1, "pleatfs get --salvage store large store/a/", "name another place");
    assert_eq!(scratch.sh(STATE), before);
}

#[test]
fn a_sector_that_cannot_be_read_is_reported_also_where_no_checksum_covers_it() {
    needs!("cc");
    let scratch = Scratch::new();
    scratch.build_read_faults();
    scratch.write("text", text(1, 1 << 20));
    scratch.sh(
        "pleatfs put store text algorithm0:raw; pleatfs put store text coded; cp text store/plain",
    );
    for name in ["algorithm0:raw", "coded", "plain"] {
        let get =
            format!("{WITH_FAULTS} READ_BAD_BYTE=50000 pleatfs get --salvage store {name} {name}");
        scratch.fails(1, &get, "zero");
        assert!(scratch.read(name).ends_with(&scratch.read("text")[1 << 19..]), "{name}");
    }
}

#[test]
fn stubs_that_have_lost_their_marks_or_been_linked_come_back_whole() {
    needs!("setfattr", "hardlink");
    let scratch = Scratch::with_small_files();
    scratch.script(
        "find tree -exec touch -d 2020-01-01 {} +; cp -a tree/. store; as_store store; pleatfs convert --pack store
         setfattr -x user.pleatfs store/a/58; setfattr -n user.pleatfs -v harm store/a/55
         hardlink -q store/b; [ $(find store -type f -links +1 | wc -l) -gt 1 ]",
    );
    let before = scratch.sh(STATE);
    scratch.sh("pleatfs get --salvage store . out; diff -r tree out");
    assert_eq!(scratch.sh(STATE), before);
}

#[test]
fn stubs_and_packs_in_lost_and_found_find_each_other() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -I 256", "32M");
    scratch.script(
        "cp -a tree/. store; as_store store/; pleatfs convert --pack store/; L=disk/lost+found
         mv store/a $L/#20; mv store/b/2 $L/#21; rm tree/b/2
         pleatfs get --salvage $L . one; diff -r tree/a one/#20; [ $(stat -c %s one/#21) = 500 ]
         mv $(packs) $L/#22; pleatfs get --salvage store/ b two; diff -r tree/b two
         rm -r store/$POOL; pleatfs get --salvage $L '#20' three; diff -r tree/a three",
    );
}

#[test]
fn a_user_needs_no_fuse_and_no_proc() {
    needs!(root, "setpriv", "setfattr");
    let scratch = Scratch::with_small_files();
    scratch.write("tree/large", text(1, 3 << 20));
    scratch.sh(&scratch.unprivileged(
        "",
        "(cd tree; ln -s a/1 soft; ln large hard; mkfifo -m 600 fifo; chmod 555 b; setfattr -n user.a -v b 3)
         mkdir root; cp -a tree root/d; pleatfs compress --no-autostart root/d > /dev/null; pleatfs unmount root/d",
    ));
    scratch.sh(&format!(
        r#"grep -q 'not the real ones' root/d/*.txt; grep -q 'get --salvage' root/d/*.txt
        {AS_NOBODY} chmod u+x root/d; cp $(command -v pleatfs) root
        cp --parents $(ldd root/pleatfs | grep -o '/[^ ]*') root
        chroot --userspec 65534:65534 root /pleatfs get --salvage /d . /out
        [ -z "$(rsync -naHXci tree/ root/out/)" ]"#
    ));
}
