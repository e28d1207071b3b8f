//! No program can tell a packed file, and every command handles one.

use super::super::harness::{AS_NOBODY, needs};
use super::FUNCTIONS;
use crate::support::Scratch;

const LISTING: &str =
    "find . -printf '%p %y %m %U %n %T@\\n' -type f -printf '%s\\n' | sort; getfattr -Rd .";

#[test]
fn packing_keeps_inode_numbers_times_and_attributes() {
    needs!("setfattr");
    let scratch = Scratch::with_small_files();
    scratch.mount("");
    scratch
        .sh("cp -a tree/. mnt; setfattr -n user.a -v b mnt/57; chmod 400 mnt/3; chmod 555 mnt/b");
    let list = format!("find . -type f -printf '%p %i %A@ %C@\\n' | sort; {LISTING}");
    scratch.remount("");
    let before = scratch.sh_in("mnt", &list);
    scratch.script("pleatfs convert --pack mnt; [ $(packs | wc -l) = 1 ]");
    assert_eq!(scratch.sh_in("mnt", &list), before);
    scratch.remount("");
    assert_eq!(scratch.sh_in("mnt", &list), before);
    scratch.sh("diff -r tree mnt; chmod 755 mnt/b");
    scratch.finish();
}

#[test]
fn every_operation_works_on_a_packed_file() {
    needs!("setfattr", "python3");
    let scratch = Scratch::packed();
    scratch.mount("");
    let work = r#"
        echo more >> 0; echo new > 3; truncate -s 50 6; truncate -s 99999 9; : > 12
        mv 15 renamed; mv 18 a/; mv 21 24; ln 27 b/link; echo through >> b/link; ln 30 second
        chmod 600 33; touch -d 2001-01-01 36; setfattr -n user.x -v y 39; fallocate -p -o 10 -l 5000 42
        cp 45 copy; exec 3< 48; rm 48; cksum <&3; exec 4<> 51; rm 51; echo x >&4; cksum <&4
        python3 -c 'import mmap; f = open("54", "r+b"); mmap.mmap(f.fileno(), 0)[:3] = b"map"'
        mv a moved; mkdir a; mv moved/1 a/; rm b/*; rmdir b
        find . -type f -exec cksum {} + | sort; stat -c '%a %Y' 33 36; getfattr -d 39"#;
    assert_eq!(scratch.sh_in("mnt", work), scratch.sh_in("tree", work));
    scratch.finish_after_remount("");
}

#[test]
fn the_packs_are_not_listed_and_take_one_name_at_the_top() {
    needs!();
    let scratch = Scratch::packed();
    scratch.mount("");
    scratch.script(
        "[ ! -e mnt/$POOL ]; ! mkdir mnt/$POOL 2> /dev/null || exit 1; diff -r tree mnt
         for top in tree mnt; do mkdir $top/a/$POOL; echo mine > $top/a/$POOL/names; done; diff -r tree mnt
         pleatfs unmount mnt; pleatfs mount --log log store mnt; diff -r tree mnt
         rm mnt/b/*; mkdir mnt/new; mv -T mnt/new mnt/b; rm -r mnt/a",
    );
    scratch.finish();
}

#[test]
fn a_copy_without_attributes_or_holes_reads_whole() {
    needs!();
    let scratch = Scratch::packed();
    scratch.script(
        "pleatfs mount store mnt; mv mnt/a mnt/c; mv mnt/b mnt/a; mv mnt/c/1 mnt/a; ln mnt/c/4 mnt/a; pleatfs unmount mnt
         mv tree/a tree/c; mv tree/b tree/a; mv tree/c/1 tree/c/4 tree/a
         mv store old; cp -r --sparse=never old store; pleatfs check store
         pleatfs get store a out; diff -r tree/a out
         pleatfs mount store mnt; diff -r tree/a mnt/a
         for top in tree mnt; do echo more >> $top/a/1; mv $top/a/4 $top/a/moved; rm $top/a/[235]*; done
         pleatfs unmount mnt; pleatfs mount --log log store mnt; diff -r tree/a mnt/a",
    );
    scratch.finish();
}

#[test]
fn the_commands_handle_packs_without_a_mount() {
    needs!();
    let scratch = Scratch::packed();
    let info = scratch.info("store/a/58");
    assert_eq!((&info["packed"], &info["logical_size"]), (&true.into(), &11_700.into()));
    scratch.script(
        "pleatfs check store; pleatfs get store . out; diff -r tree out
         [ $(pleatfs ls store | grep -c pleatfs-pack) = 0 ]
         pleatfs get store a/1 one; cmp one tree/a/1
         before=$(kib store/$POOL); pleatfs rm -r store b; rm -r tree/b; [ $(kib store/$POOL) -lt $before ]
         pleatfs convert --plain store; diff -r tree store",
    );
}

#[test]
fn a_user_gets_no_byte_of_another_through_a_pack() {
    needs!(root, "setfattr");
    let scratch = Scratch::with_small_files();
    scratch.script(&format!(
        "chmod 755 .; chmod 600 tree/a/*; chown 65534 tree/a/[1-3]*; cp -a tree/. store; chmod 777 store/a
         as_store store/; pleatfs convert --pack store; [ \"$(stat -c '%a %u' $(packs) | sort | xargs)\" = '600 0 600 65534' ]
         {AS_NOBODY} cp store/a/1 store/a/forged; truncate -r store/a/58 store/a/forged
         mark=$(getfattr --only-values -n user.pleatfs store/a/58)
         {AS_NOBODY} setfattr -n user.pleatfs -v \"${{mark:0:11}}00000000${{mark:19}}\" store/a/forged"
    ));
    scratch.mount("--allow-other");
    scratch.fails(1, &format!("{AS_NOBODY} cat mnt/a/forged"), "forged");
    scratch.fails(1, &format!("{AS_NOBODY} cat mnt/a/58"), "Permission denied");
    scratch.sh("rm mnt/a/forged; chown 65534 mnt/a/55; chown 0 mnt/a/1; diff -r tree mnt");
    scratch.unmount();
}

#[test]
fn a_directory_is_packed_and_given_back_without_root() {
    needs!(root);
    let scratch = Scratch::with_small_files();
    let script = format!(
        "{FUNCTIONS}
         chmod 444 tree/a/*; chmod 555 tree/a; cp -a tree d; list() (cd d; {LISTING}); before=$(list)
         pleatfs compress --no-autostart d > /dev/null; trap 'cd $S; pleatfs unmount d 2> /dev/null || true' EXIT
         diff -r tree d; [ \"$(list)\" = \"$before\" ]; pleatfs info d | grep -q '60 .*packed'
         pleatfs uncompress d > /dev/null; diff -r tree d; [ \"$(list)\" = \"$before\" ]"
    );
    scratch.sh(&scratch.unprivileged("", &script));
}
