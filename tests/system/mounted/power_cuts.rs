//! What a power cut leaves of files that nobody has synced.

use std::process::Stdio;

use rustix::process::Signal;

use super::harness::{eventually, needs, with_samples};
use crate::support::{Scratch, noise};

impl Scratch {
    /// Runs `script` on what has reached the disk of `image`, which it finds mounted at `cut`.
    pub fn after_power_cut(&self, image: &str, script: &str) -> bool {
        let prelude = format!(
            "cp --sparse=always {image} cut.img; mkdir -p cut; mount -o loop cut.img cut || exit 1
             trap 'umount --lazy cut; rm cut.img' EXIT"
        );
        self.command(&format!("{prelude}\n{script}")).output().unwrap().status.success()
    }
}

/// Kills the daemon, and cuts backing files as a power cut does when their ends were not written.
fn tear(scratch: &Scratch, files: &str, len: usize) {
    scratch.signal_daemon(Signal::KILL);
    scratch.await_exit();
    scratch.sh(&format!("truncate -s {len} {files}"));
    scratch.remount("");
}

#[test]
fn a_torn_journal_that_never_had_a_sync_does_not_block_its_database() {
    needs!("sqlite3");
    let scratch = Scratch::mounted("");
    scratch.sh("sqlite3 mnt/db 'create table t(x); insert into t values (randomblob(300000))' \
                    'begin; update t set x = randomblob(300000)' '.shell cp mnt/db-journal journal' rollback
                cp journal mnt/db-journal");
    tear(&scratch, "store/db-journal", 8192);
    assert_eq!(scratch.sh("sqlite3 mnt/db 'select length(x) from t'"), "300000\n");
}

#[test]
fn a_torn_file_reads_as_short_is_named_by_check_and_takes_writes() {
    needs!();
    let scratch = Scratch::mounted("--codec lz4");
    scratch.write("whole", noise(1, 500_000));
    scratch.in_every_layout("cp $S/whole f");
    tear(&scratch, "store/*/f", 160 << 10);
    let sizes = scratch.in_every_layout("cmp -n $(stat -c %s f) f $S/whole; wc -c < f");
    assert_eq!((&*sizes[0], &*sizes[1], &*sizes[3]), ("131072\n", "0\n", "131072\n"));
    scratch.take_log_line(&["algorithm3:d/f", "no sync before a power cut"]);
    scratch.unmount();
    assert!(
        String::from_utf8_lossy(&scratch.exits(4, "pleatfs check store").stdout)
            .contains("7 damaged")
    );
    scratch.mount("");
    scratch.in_every_layout("cp f $S/short$n; echo more >> f");
    scratch.remount("");
    scratch.in_every_layout("echo more | cat $S/short$n - | cmp - f");
    scratch.write("log", "");
    scratch.finish();
}

#[test]
fn a_file_that_is_cut_short_later_does_not_pass_for_whole() {
    needs!("setfattr");
    let scratch = with_samples();
    scratch.mount("");
    scratch.sh("for f in synced old unaligned; do cp noise mnt/$f; done; sync mnt/synced");
    scratch.unmount();
    scratch.sh("setfattr -n user.pleatfs -v \"1 $(($(date +%s) - 100))\" store/old
                truncate -s 8192 store/synced store/old; truncate -s 100001 store/unaligned");
    scratch.mount("");
    for name in ["synced", "old", "unaligned"] {
        scratch.fails(1, &format!("cat mnt/{name}"), "Input/output error");
    }
}

#[test]
fn what_nobody_syncs_reaches_the_disk_by_itself() {
    needs!(root, "mkfs.ext4", "python3");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q", "32M");
    scratch.mount("");
    // One log is closed after each line, as a script's is. The other's line stays in the kernel: it
    // is open in no process that starts another, which would close a copy and so send the line.
    let script = "echo closed > mnt/closed; for line in 1 2 3; do /bin/echo $line; done > mnt/script
                  exec python3 -c \"import sys; log = open('mnt/open', 'wb', 0); log.write(b'open'); sys.stdin.read()\"";
    let mut writer = scratch.command(script).stdin(Stdio::piped()).spawn().unwrap();
    let on_disk = "sleep 1; for f in closed script open; do pleatfs get cut/store $f -; done | xargs | grep -qx 'closed 1 2 3 open'";
    eventually("all is on the disk", || scratch.after_power_cut("image", on_disk));
    drop(writer.stdin.take());
    writer.wait().unwrap();
}

#[test]
fn unmount_and_commands_sync_every_disk_of_the_store() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    scratch.sh("truncate -s 32M inner.img; mkfs.ext4 -q inner.img; mkdir -p store/inner tree; cp text tree/f
                mount -o loop inner.img store/inner");
    scratch.mount("");
    scratch.sh("cp text mnt/inner/f");
    scratch.unmount();
    assert!(scratch.after_power_cut("inner.img", "pleatfs get cut f - | cmp - text"));
    scratch.sh("pleatfs put store tree inner/tree");
    assert!(scratch.after_power_cut("inner.img", "pleatfs get cut tree/f - | cmp - text"));
}
