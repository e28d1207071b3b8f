//! Kills and real power cuts during packing, repacking and unpacking.

use super::super::harness::needs;
use super::FUNCTIONS;
use crate::support::Scratch;

/// Runs `prepare`, and then `work` up to the first `calls` of a thread, up to the second, and so on.
/// After each, the disk loses power: with its journal committed, or as it is.
fn cut_at_each(calls: &str, step: usize, prepare: &str, work: &str) {
    let scratch = Scratch::with_small_files();
    let script = format!(
        r#"{FUNCTIONS}
        mkdir disk ram; mount -t tmpfs tmpfs ram; truncate -s 16M ram/image; mkfs.ext4 -q -b 4096 ram/image
        mount -o loop ram/image disk; cp -a tree disk/store; as_store disk/store; {prepare}; umount disk; cp ram/image ram/start
        same() {{
            pleatfs check disk/store > /dev/null; pleatfs get disk/store . ram/out > /dev/null
            diff -r tree ram/out; rm -r ram/out
        }}
        for ((n = 1, cuts = 0; ; n += {step}, cuts++)); do
            cp ram/start ram/image; mount -o loop ram/image disk
            code=0; strace -f -qq -o /dev/null -e trace={calls} -e inject={calls}:signal=KILL:when=$n \
                pleatfs {work} disk/store &> /dev/null && break || code=$?; test $code = 137
            xfs_io -x -c "shutdown $( ((cuts % 2)) || echo -f)" disk; umount disk; mount -o loop ram/image disk
            same; pleatfs {work} disk/store > /dev/null; same; umount disk
        done
        same; umount disk; ((cuts >= 2))"#
    );
    scratch.sh(&scratch.isolated(&script));
}

const PACK: &str = "pleatfs convert --pack disk/store > /dev/null";

#[test]
fn a_power_cut_during_packing_loses_nothing() {
    needs!(root, "mkfs.ext4", "xfs_io", "strace");
    for (calls, step) in [("syncfs", 1), ("fsetxattr", 7), ("ftruncate", 7)] {
        cut_at_each(calls, step, ":", "convert --pack");
    }
}

#[test]
fn a_power_cut_during_repacking_loses_nothing() {
    needs!(root, "mkfs.ext4", "xfs_io", "strace");
    let prepare = format!("{PACK}; rm {{tree,disk/store}}/{{.,a,b}}/[345]?");
    for (calls, step) in [("fsync", 1), ("renameat", 1), ("write", 1)] {
        cut_at_each(calls, step, &prepare, "compact --prune");
    }
}

#[test]
fn a_power_cut_while_a_pack_is_topped_up_loses_nothing() {
    needs!(root, "mkfs.ext4", "xfs_io", "strace");
    let prepare = format!(
        "{PACK}; seq 99999 > tree/large; cp -a tree/a tree/c; cp -a tree/{{c,large}} disk/store"
    );
    for calls in ["fsync,syncfs", "renameat,write"] {
        cut_at_each(calls, 1, &prepare, "convert --pack --cold");
    }
}

#[test]
fn a_power_cut_during_a_migration_loses_nothing() {
    needs!(root, "mkfs.ext4", "xfs_io", "strace");
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/v0.3-packed.tar.zst");
    let prepare =
        format!("tar -xf '{frozen}' --xattrs -C disk/store; pleatfs get disk/store d tree/d");
    for (calls, step) in [("syncfs", 1), ("fsetxattr", 9), ("unlinkat", 1)] {
        cut_at_each(calls, step, &prepare, "compact");
    }
}

#[test]
fn a_power_cut_during_unpacking_loses_nothing() {
    needs!(root, "mkfs.ext4", "xfs_io", "strace");
    for (calls, step) in [("fsetxattr", 1), ("unlinkat", 1)] {
        let prepare = format!(
            "{PACK}; rm {{tree,disk/store}}/{{.,a,b}}/??; pleatfs compact --prune disk/store"
        );
        cut_at_each(calls, step, &prepare, "convert --plain");
    }
}
