//! The space follows what is done to a packed tree.

use super::super::harness::needs;
use crate::support::Scratch;

#[test]
fn the_space_follows_an_install_a_checkout_and_a_removal() {
    needs!("git");
    let scratch = Scratch::with_small_files();
    scratch.mount("--pack-after 1s");
    scratch.script(
        r#"export GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test; git() { command git --git-dir=repo --work-tree=mnt "$@"; }
           cp -a tree/. mnt; git init -qb one; git add -A; git commit -qm one
           is_small() { [ $(kib store) -lt $(($(kib tree) / 3)) ]; }; soon is_small
           git checkout -qb two; sed -i 's/e/E/' mnt/a/*; rm -r mnt/b; git commit -qam two; soon is_small
           git checkout -q one; diff -r tree mnt; soon is_small; [ -z "$(git status --porcelain)" ]
           find mnt -type f -delete; soon '[ -z "$(packs)" ]'; rm -r mnt/*"#,
    );
    scratch.finish();
}

#[test]
fn members_are_read_removed_and_emptied_on_a_full_disk() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script("cp -a tree/. store; as_store store/; pleatfs convert --pack store/");
    scratch.mount("");
    scratch.script(
        "fill() { for n in 1M 4k; do dd if=/dev/zero of=disk/fill$n bs=$n oflag=append conv=notrunc,fsync 2> /dev/null || true; done; }
         fill; fill; diff -r tree mnt
         if (echo more >> mnt/57) 2> /dev/null && sync mnt/57 2> /dev/null; then echo more >> tree/57; fi
         for top in tree mnt; do : > $top/3; rm $top/a/[1-4]* $top/b/*; done
         soon '[ -z \"$(packs store/b)\" ]'; rm disk/fill*; diff -r tree mnt",
    );
    scratch.unmount();
    scratch.sh("pleatfs check store/");
}

#[test]
fn packing_on_a_full_disk_loses_nothing() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script(
        "cp -a tree/. store; ! dd if=/dev/zero of=disk/fill bs=4k conv=fsync 2> /dev/null
         for freed in 0 8K 48K; do
             truncate -s -$freed disk/fill; sync -f disk; as_store store/; pleatfs convert --pack store/ &> /dev/null || true
             pleatfs check store/; pleatfs get store/ . out; diff -r tree out; rm -r out
         done
         [ $(packs | wc -l) = 3 ]",
    );
}

#[test]
fn compact_fails_if_it_cannot_rewrite_a_pack_and_rm_does_not() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::with_small_files();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -m 0", "16M");
    scratch.script(
        "cp -a tree/. store; as_store store/; pleatfs convert --pack store/; rm store/a/[2-5]?
         for n in 16M 4k 8k 12k 16k; do sync -f disk; fallocate -l $n disk/fill$n 2> /dev/null || true; done
         [ $(stat -fc %a disk) = 0 ]",
    );
    scratch.fails(0, "pleatfs rm store/ a/1", "warning: packs");
    scratch.fails(1, "pleatfs compact store/", "No space left");
    scratch.sh("rm disk/fill*; sync -f disk; pleatfs compact store/");
}
