//! Equal data is stored once, and a file's name, owner and links are none of its pack's business.

use super::super::harness::{AS_NOBODY, needs};
use crate::support::{Scratch, noise, text};

const MIB: usize = 1 << 20;

#[test]
fn compress_stores_copies_once_and_estimate_knows_it() {
    needs!();
    let scratch = Scratch::with_small_files();
    let dump = text(1, 12 * MIB);
    scratch.write("tree/dump", &dump);
    scratch.write("tree/photo", noise(1, MIB));
    scratch.write("tree/thumbnail", noise(2, 100_000));
    scratch.script("find tree -exec touch -d '2 days ago' {} +; mkdir mnt; for n in 1 2 3 4; do cp -a tree mnt/$n; done");
    let promised =
        scratch.json(0, "pleatfs estimate --json mnt")[0]["disk_after"].as_u64().unwrap();
    scratch.write("mnt/shifted", [b"new", &dump[..]].concat());
    scratch.write("mnt/lone", noise(3, MIB));
    scratch.sh("touch -d '2 days ago' mnt/shifted mnt/lone; cp mnt/1/dump mnt/young");
    scratch
        .sh("pleatfs compress --no-autostart mnt; for n in 1 2 3 4; do diff -r tree mnt/$n; done");
    for (name, is_packed) in [
        ("3/photo", true),
        ("2/thumbnail", true),
        ("shifted", true),
        ("lone", false),
        ("young", false),
    ] {
        assert_eq!(scratch.info(&format!("mnt/{name}"))["packed"], is_packed, "{name}");
    }
    let taken: u64 = scratch
        .script("pleatfs unmount mnt; unseal; kib mnt/.pleatfs/store/$POOL")
        .trim()
        .parse()
        .unwrap();
    assert!((taken * 1024).abs_diff(promised) < promised / 4, "{taken} KiB, for {promised} bytes");
    scratch.sh("pleatfs uncompress mnt; diff -r tree mnt/4; tail -c +4 mnt/shifted | cmp - tree/dump; [ $(ls -A mnt | wc -l) = 7 ]");
}

#[test]
fn files_with_several_links_are_packed() {
    needs!();
    let scratch = Scratch::with_small_files();
    scratch.script(
        "cp -al tree/a tree/c; cp -a tree/. store; as_store store; pleatfs convert --pack store",
    );
    assert_eq!(scratch.info("store/c/58")["packed"], true);
    scratch.mount("");
    scratch.sh("for top in tree mnt; do rm -r $top/a; mv $top/c $top/a; done; diff -r tree mnt");
    scratch.finish_after_remount("");
    scratch.sh("pleatfs get store . out; diff -r tree out");
}

#[test]
fn rename_link_and_chown_cost_no_space_even_on_a_full_disk() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script("cp -a tree/. store; as_store store/; pleatfs convert --pack store/");
    scratch.mount("");
    scratch.script(
        "fill; for top in tree mnt; do mv $top/a/* $top/b; ln $top/b/* $top/a; chown -R 7 $top/b; done
         diff -r tree mnt; [ -z \"$(find store/a store/b -type f -size +0 -printf '%b\\n' | grep -vx 0)\" ]
         rm disk/fill*",
    );
    scratch.finish_after_remount("");
}

#[test]
fn a_large_packed_file_takes_writes_and_then_stands_alone_again() {
    needs!();
    let scratch = Scratch::new();
    scratch.write("tree/db", text(1, 20 * MIB));
    scratch.script("cp -a tree/. store; as_store store; pleatfs convert --pack --cold store; [ -n \"$(packs)\" ]");
    scratch.mount("");
    let change = "printf new | dd of=$top/db bs=1 seek=9999999 conv=notrunc,fsync status=none";
    scratch.script(&format!(
        "for top in tree mnt; do {change}; done; cmp tree/db mnt/db
         [ $(getfattr --only-values -n system.pleatfs.written mnt) -lt {MIB} ]"
    ));
    scratch.unmount();
    scratch.script("pleatfs compact store; pleatfs check store; pleatfs get --raw store db raw; pleatfs decode raw - | cmp - tree/db");
    scratch.mount("--pack-after 1s");
    scratch.script(&format!(
        "for top in tree mnt; do {change}; done; soon '[ -z \"$(packs)\" ]'; cmp tree/db mnt/db"
    ));
    scratch.finish();
}

#[test]
fn a_file_that_lies_over_its_member_keeps_it_until_it_is_removed() {
    needs!();
    let scratch = Scratch::new();
    scratch.write("tree/db", text(1, 5 * MIB));
    scratch.script("cp -a tree/. store; as_store store; pleatfs convert --pack --cold store");
    scratch.mount("");
    scratch.script("echo more | tee -a tree/db >> mnt/db; echo x > mnt/other; pleatfs convert --pack --older-than 1d mnt");
    scratch.remount("");
    scratch
        .script("cmp tree/db mnt/db; [ -n \"$(packs)\" ]; rm mnt/db; soon '[ -z \"$(packs)\" ]'");
    scratch.finish();
}

#[test]
fn packing_moves_no_time_of_any_directory() {
    needs!();
    let scratch = Scratch::with_small_files();
    scratch.sh("cp -a tree/. store");
    scratch.mount("--pack-after 1h");
    let list = "find . -type d -printf '%p %n %T@ %C@\\n' | sort";
    let before = scratch.sh_in("store", list);
    scratch.script("pleatfs convert --pack mnt; [ -n \"$(packs)\" ]; [ $(stat -c %h mnt) = $(stat -c %h tree) ]");
    let shown = |list: &str| list.lines().filter(|it| !it.contains("pleatfs")).collect::<String>();
    assert_eq!(shown(&scratch.sh_in("store", list)), shown(&before));
    scratch.finish();
}

#[test]
fn whoever_is_given_a_store_can_mount_it_and_nobody_else_half() {
    needs!(root);
    let scratch = Scratch::packed();
    scratch.script(&format!("chmod 755 . store; mkdir -m 777 at; {}", scratch.isolated(&format!(
        "{AS_NOBODY} pleatfs mount --read-only store at 2> said && exit 1; grep 'packs cannot be read' said
         pleatfs mount store mnt; chown -R 65534:65534 mnt; pleatfs unmount mnt; chown 65534 at
         {AS_NOBODY} sh -c 'pleatfs mount store at && diff -r tree at && pleatfs unmount at'"
    ))));
}

#[test]
fn a_part_of_a_store_is_not_mounted_but_taken_out() {
    needs!();
    let scratch = Scratch::packed();
    scratch.fails(1, "pleatfs mount store/a mnt", "pleatfs get");
    scratch.sh("pleatfs get store/a . out; diff -r tree/a out; cp -a store/a part");
    scratch.fails(1, "pleatfs get part 1 one", "packed");
}

#[test]
fn rename_link_and_chown_wait_for_no_sync() {
    needs!(root, "strace");
    let scratch = Scratch::packed();
    scratch.trace_daemon("fsync,fdatasync,syncfs", "", || {
        scratch.sh("cp -al mnt/a mnt/c; mv mnt/b/* mnt/a; chown -R 7 mnt/a");
    });
    let syncs = String::from_utf8(scratch.read("trace")).unwrap().matches("sync").count();
    assert!(syncs < 20, "{syncs} syncs for 80 changes");
}
