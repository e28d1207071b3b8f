//! What a store may be on, and what it may hold already.

use super::data::EVERYDAY;
use super::harness::{needs, with_samples};
use crate::support::Scratch;

#[track_caller]
fn works_on(prepare: impl FnOnce(&Scratch)) {
    let scratch = with_samples();
    prepare(&scratch);
    let more = "ln a hard; sync a; fallocate -p -o 5000 -l 200000 a; cp d/c g; mv g algorithm2:g
                truncate -s 9M sparse; echo x >> sparse; cp --sparse=always sparse copy";
    scratch.compare_with_plain("", &format!("{EVERYDAY}\n{more}"));
}

#[test]
fn a_store_works_on_xfs() {
    needs!(root, "mkfs.xfs");
    works_on(|scratch| scratch.store_on_image("mkfs.xfs -q", "320M"));
}

#[test]
fn a_store_works_on_btrfs() {
    needs!(root, "mkfs.btrfs");
    works_on(|scratch| scratch.store_on_image("mkfs.btrfs -q", "256M"));
}

#[test]
fn a_store_works_on_tmpfs() {
    needs!(root);
    works_on(|scratch| scratch.store_on("-t tmpfs tmpfs"));
}

#[test]
fn a_store_works_with_no_xattrs() {
    needs!(root);
    works_on(|scratch| scratch.store_on("-t ramfs ramfs"));
}

#[test]
fn a_plain_file_in_the_store_is_read_and_written_as_it_is() {
    needs!();
    let scratch = with_samples();
    scratch.sh("mkdir store; cp text store/f; cp text store/algorithm2:f; : > store/empty");
    scratch.mount("");
    scratch.sh("cp text expected; cmp text mnt/f; echo x >> mnt/empty
        for f in expected mnt/f mnt/algorithm2:f; do
            cat noise >> $f; truncate -s 800000 $f; dd if=noise of=$f bs=99 count=9 conv=notrunc
        done");
    scratch.finish_after_remount("");
    scratch.sh("cmp expected store/f; cmp expected store/algorithm2:f; grep -x x store/empty");
}

#[test]
fn bytes_that_look_like_a_header_stay_the_users() {
    needs!();
    let scratch = with_samples();
    scratch
        .sh("pleatfs encode text coded; mkdir store; echo x | tee store/{over,emptied,bytewise}");
    scratch.mount("");
    scratch.sh("dd if=coded of=mnt/over conv=notrunc; cp coded mnt/emptied; cp coded mnt/new
        dd if=coded of=mnt/bytewise bs=1 count=12 conv=notrunc oflag=sync
        tail -c +13 coded >> mnt/bytewise");
    scratch.remount("");
    scratch.sh("for f in mnt/*; do cmp coded $f; done");
    scratch.finish();
}

#[test]
fn with_no_xattrs_a_plain_file_refuses_bytes_that_look_like_a_header() {
    needs!(root);
    let scratch = with_samples();
    scratch.store_on("-t ramfs ramfs");
    scratch.sh("pleatfs encode text coded; echo kept > store/plain");
    scratch.mount("");
    scratch.fails(1, "cp coded mnt/new; dd if=coded of=mnt/plain conv=notrunc", "mnt/plain");
    scratch.remount_after_loss("plain");
    scratch.take_log_line(&["plain", "needs extended attributes"]);
    assert_eq!(scratch.sh("cmp coded mnt/new; cat mnt/plain"), "kept\n");
    scratch.finish();
}

#[test]
fn a_backing_file_copied_in_while_unmounted_appears() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout("cp $S/text f; sync f; echo logged >> f");
    scratch.unmount();
    scratch.sh("for d in store/*; do cat $d/f > $d/copy; done");
    scratch.mount("");
    scratch.in_every_layout("echo logged | cat $S/text - | cmp - copy");
    scratch.finish();
}
