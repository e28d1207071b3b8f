//! What many small files cost, counted in system calls.

use super::harness::needs;
use super::tracing::{on_quiet_disk, traced};
use crate::support::{Scratch, text};

const FILES: usize = 2000;

impl Scratch {
    /// Lists the tree in a new mount, where it must be as the plain one, and counts the reads.
    fn reads_for_listing(&self) -> usize {
        let list = "find tree -type f -printf '%p %s\\n' | sort";
        self.trace_daemon("pread64,fadvise64", "", || {
            assert!(self.sh_in("mnt", list) == self.sh(list), "the sizes differ");
        });
        self.count_traced("64(")
    }

    fn make_tree(&self, directory: &str) {
        for n in 0..FILES {
            self.write(&format!("{directory}/{}/{n}", n % 20), text(n as u64, 3000 + n));
        }
    }
}

const SYNCS: &str = "fsync,fdatasync,syncfs";

#[test]
fn commands_sync_a_tree_by_the_batch() {
    needs!(root, "mkfs.ext4", "strace");
    let scratch = on_quiet_disk();
    scratch.make_tree("tree");
    scratch.sh("cp -r tree store/; as_store store/");
    let commands = [
        "convert store/",
        "convert --codec lz4 store/",
        "put -f store/ tree",
        "convert --plain store/",
    ];
    for command in commands {
        scratch.sh(&format!("{} pleatfs {command}", traced(SYNCS)));
        let syncs = scratch.count_traced("sync");
        assert!((1..FILES).contains(&syncs), "{command}: {syncs} syncs");
        scratch.sh("pleatfs check store/; pleatfs get store/ tree disk/out; diff -r tree disk/out; rm -r disk/out");
    }
    scratch.sh("diff -r tree store/tree");
}

#[test]
fn a_power_cut_during_shared_syncs_leaves_every_file_whole() {
    needs!(root, "mkfs.ext4", "xfs_io", "strace");
    let scratch = Scratch::new();
    scratch.make_tree("tree");
    // In a namespace of its own, so that no other keeps the old mount of the disk alive.
    let script = "mkdir disk ram; mount -t tmpfs tmpfs ram; cuts=0
        truncate -s 200M ram/image; mkfs.ext4 -q -b 4096 ram/image; mount -o loop ram/image disk
        cp -r tree disk/store; as_store disk/store; sync -f disk
        for how in '' '' '' '--codec lz4' '--codec lzw' --plain --plain --plain; do
            cuts=$((cuts + 1))
            code=0; strace -f -qq -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=KILL:when=$((cuts % 3 + 3)) \\
                pleatfs convert $how disk/store >/dev/null 2>&1 || code=$?; test $code = 137
            xfs_io -x -c shutdown disk; umount disk; mount -o loop ram/image disk
            pleatfs check disk/store; pleatfs get disk/store . ram/out; diff -r tree ram/out; rm -r ram/out
        done";
    scratch.sh(&scratch.isolated(script));
}

/// `mount` reads the first 64 files, to see whether it knows their format.
const READS_AT_MOUNT: usize = 300;

#[test]
fn a_listing_reads_no_file_however_that_was_stored() {
    needs!(root, "mkfs.ext4", "strace", "rsync", "setfattr");
    let scratch = on_quiet_disk();
    scratch.make_tree("tree");
    let mounted = |script: &str| format!("pleatfs mount store mnt; {script}; pleatfs unmount mnt");
    let change =
        "for f in {.,mnt}/tree/*/*[0-4]; do echo more >> $f; done; touch mnt/tree/*/*[3-9]";
    for script in [
        "pleatfs put store/ tree".into(),
        "rm -r store/tree; cp -r tree store/; as_store store/; pleatfs convert store/".into(),
        mounted("rm -r mnt/tree; rsync -a tree mnt"),
        mounted(change),
    ] {
        scratch.sh(&script);
        let reads = scratch.reads_for_listing();
        assert!(reads < READS_AT_MOUNT, "{script}: {reads} reads");
    }
    // As an earlier release leaves them.
    scratch.sh("setfattr -n user.pleatfs -v 1 store/tree/*/*");
    assert!(scratch.reads_for_listing() >= FILES);
    scratch.sh("pleatfs compact store/");
    assert!(scratch.reads_for_listing() < READS_AT_MOUNT);
}

#[test]
fn a_size_in_the_mark_that_is_no_longer_true_gives_no_wrong_bytes() {
    needs!("setfattr");
    let scratch = Scratch::new();
    scratch.sh(
        "head -c 9000 /dev/zero | tr '\\0' a > long; echo short > short; pleatfs put store long",
    );
    scratch
        .sh("pleatfs put store short; getfattr -n user.pleatfs store/long | grep '1 size 9000 '");
    // Other bytes under the same mark: first with another time, and then with the same.
    scratch.sh("cp -a store/long store/same; cat store/short > store/long");
    scratch.sh("mark=$(getfattr --only-values -n user.pleatfs store/same)
        setfattr -n user.pleatfs -v \"${mark/ 9000 / 5000 }\" store/same");
    scratch.mount("");
    assert_eq!(scratch.sh("stat -c %s mnt/long mnt/same").trim(), "6\n5000");
    scratch.sh("cmp mnt/long short; cmp mnt/same long");
    assert_eq!(scratch.sh("stat -c %s mnt/same").trim(), "9000");
    scratch.unmount();
}

#[test]
fn put_asks_once_where_a_stretch_of_data_ends() {
    needs!("strace");
    let scratch = Scratch::new();
    scratch.write("large", text(1, 1 << 20).repeat(40));
    scratch.sh(&format!("{} pleatfs put --codec lz4 store large", traced("lseek")));
    assert!((1..4).contains(&scratch.count_traced("SEEK_HOLE")));
    scratch.sh("pleatfs get store large - | cmp - large");
}
