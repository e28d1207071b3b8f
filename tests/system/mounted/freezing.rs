//! `pleatfs freeze` and `pleatfs sync`.

use std::process::Child;

use super::harness::{AS_NOBODY, eventually, exit_code, kernel_version, needs, with_samples};
use crate::support::{Scratch, text};

/// All of the store that a backup could notice.
const DESCRIBE: &str =
    "cd store/; find . -printf '%p %s %m %T@ %C@\\n' | sort; find . -type f | sort | xargs cksum";

impl Scratch {
    /// Starts a script, and returns once it has made the file `sign`.
    fn start_until(&self, script: &str, sign: &str) -> Child {
        let child = self.command(script).spawn().unwrap();
        eventually(sign, || self.path(sign).exists());
        child
    }

    /// The freeze lasts until the file `frozen` is removed.
    fn freeze(&self) -> Child {
        let wait = "echo $$ > pid; mv pid frozen; while [ -e frozen ]; do sleep 0.02; done";
        self.start_until(&format!("exec pleatfs freeze mnt -- sh -c '{wait}'"), "frozen")
    }

    fn thaw(&self, freeze: Child) {
        self.sh("rm frozen");
        assert_eq!(exit_code(freeze), Some(0));
    }
}

/// Waits until a process sleeps in a request to a FUSE daemon, and stays there.
fn await_blocked(child: &Child) {
    let look = |file: &str| {
        std::fs::read_to_string(format!("/proc/{}/{file}", child.id())).unwrap_or_default()
    };
    let mut before = String::new();
    eventually("the writer waits", || {
        let now = look("status").lines().filter(|it| it.contains("ctxt")).collect::<String>();
        std::mem::replace(&mut before, now.clone()) == now && look("wchan") != "0"
    });
}

#[test]
fn writers_wait_and_readers_go_on_and_the_store_stands_still() {
    needs!("python3", "sqlite3", "setfattr");
    for options in ["", "--cache 0"] {
        let scratch = with_samples();
        scratch.mount(options);
        scratch.sh("cd mnt; mkdir d e; for f in a b c d/f d/g d/h; do cp ../text $f; done; sqlite3 db 'create table t as select 7'");
        // Without its write cache an older kernel locks this file's readers out while a write waits.
        let is_locking = options == "--cache 0" && kernel_version() < (6, 16);
        let sign = if is_locking { "read" } else { "frozen" };
        let held = format!(
            "exec 3>> mnt/a; echo before >&3; : > ready; until [ -e {sign} ]; do sleep 0.01; done; echo after >&3"
        );
        let mut writers = vec![scratch.start_until(&held, "ready")];
        let freeze = scratch.freeze();
        let still = scratch.sh(DESCRIBE);
        for script in [
            "exec cp text mnt/d/new",
            "exec mkdir mnt/sub",
            "exec rm mnt/d/f",
            "exec mv mnt/d/g mnt/moved",
            "exec ln -s a mnt/d/link",
            "exec ln mnt/b mnt/hard",
            "exec rmdir mnt/e",
            "echo more >> mnt/b",
            "exec truncate -s 5 mnt/d/h",
            "exec pleatfs convert --codec lz4 mnt/c > /dev/null",
        ] {
            writers.push(scratch.command(script).spawn().unwrap());
        }
        writers[is_locking.into()..10].iter().for_each(await_blocked);

        let read = "ls -lR mnt > /dev/null; tar c mnt | wc -c > /dev/null; tail -c 7 mnt/a; sqlite3 mnt/db 'select * from t'
            pleatfs info mnt > /dev/null; pleatfs check mnt; pleatfs sync mnt; pleatfs status mnt | grep -c frozen";
        scratch.write("read.sh", read);
        assert_eq!(
            scratch.sh("timeout 60 bash -e read.sh"),
            "before\n7\n7 files checked: clean\n1\n"
        );
        scratch.write("read", "");
        await_blocked(&writers[0]);
        assert_eq!(scratch.sh(DESCRIBE), still);
        assert_eq!(scratch.sh("cp -a store/ copy; pleatfs get copy a - | tail -c 7"), "before\n");
        assert!(writers.iter_mut().all(|writer| writer.try_wait().unwrap().is_none()), "{options}");

        scratch.thaw(freeze);
        assert!(writers.into_iter().all(|writer| exit_code(writer) == Some(0)));
        let after =
            "cd mnt; tail -qc 6 a; tail -c 5 b; cmp ../text d/new; cmp ../text moved; echo * d/*";
        assert_eq!(scratch.sh(after), "after\nmore\na b c d db hard moved sub d/h d/link d/new\n");
        assert_eq!(scratch.stored_as("mnt/c"), "6:0 lz4");
        scratch.finish_after_remount(options);
    }
}

#[test]
fn stores_to_a_map_are_held_and_its_readers_do_not_wait_for_them() {
    needs!("python3");
    let scratch = with_samples();
    scratch.mount("");
    scratch.sh("cp text mnt/f");
    let script = "exec python3 -c \"
import mmap, os, time
file = open('mnt/f', 'r+b'); view = mmap.mmap(file.fileno(), 0)
view[:3] = b'old'; open('ready', 'w')
while not os.path.exists('frozen'): time.sleep(0.01)
view[:3] = b'new'; open('stored', 'w')
while os.path.exists('frozen'): time.sleep(0.01)\"";
    let writer = scratch.start_until(script, "ready");
    let freeze = scratch.freeze();
    let still = scratch.sh(DESCRIBE);
    eventually("the store to the map", || scratch.path("stored").exists());
    assert_eq!(
        scratch.sh(
            "timeout 60 head -c 3 mnt/f; cp -a store/ copy; pleatfs get copy f old; head -c 3 old"
        ),
        "newold"
    );
    assert_eq!(scratch.sh(DESCRIBE), still);
    scratch.thaw(freeze);
    assert_eq!(exit_code(writer), Some(0));
    scratch.finish_after_remount("");
    assert_eq!(scratch.sh("pleatfs get store f new; head -c 3 new"), "new");
}

#[test]
fn it_gives_the_commands_status_and_thaws_however_it_ends() {
    needs!();
    let scratch = Scratch::mounted("");
    for (code, command) in [
        (0, "true"),
        (42, "sh -c 'exit 42'"),
        (137, "sh -c 'kill -9 $$'"),
        (127, "no-such-program"),
    ] {
        scratch.exits(code, &format!("pleatfs freeze mnt -- {command}"));
        scratch.sh("timeout 60 touch mnt/f");
    }
    scratch.sh("pleatfs freeze mnt -- pleatfs freeze mnt/f -- true");
    scratch.fails(1, "pleatfs freeze store -- touch ran", "no pleatfs mount");
    assert!(!scratch.path("ran").exists());

    let mut freeze = scratch.freeze();
    let command = format!("/proc/{}/cwd", String::from_utf8_lossy(&scratch.read("frozen")).trim());
    freeze.kill().and_then(|()| freeze.wait()).unwrap();
    scratch.sh("timeout 60 mkdir mnt/d");
    eventually("the command is ended too", || std::fs::read_link(&command).is_err());
    scratch.finish();
}

#[test]
fn a_conversion_stops_for_a_freeze_and_then_goes_on() {
    needs!();
    let scratch = Scratch::new();
    scratch.write("original", text(1, 16 << 20));
    scratch.sh("pleatfs put store original steps; pleatfs put --algorithm 3 store original whole");
    scratch.mount("");
    for name in ["steps", "whole"] {
        let before = scratch.daemon_counter("io", "rchar");
        let convert = scratch
            .command(&format!("pleatfs convert --codec zstd:12 mnt/{name} > /dev/null"))
            .spawn()
            .unwrap();
        eventually("the conversion begins", || {
            scratch.daemon_counter("io", "rchar") > before + 200_000
        });
        let freeze = scratch.freeze();
        let still = scratch.sh(DESCRIBE);
        scratch.sh(&format!("cmp original mnt/{name}; cp -a store/ copy; pleatfs get copy {name} - | cmp - original; rm -r copy"));
        assert_eq!(scratch.sh(DESCRIBE), still);
        scratch.thaw(freeze);
        assert_eq!(exit_code(convert), Some(0));
        assert_eq!(scratch.info(&format!("mnt/{name}"))["codec"], "zstd:12");
    }
    scratch.finish();
}

#[test]
fn only_the_mounts_owner_may_freeze_it() {
    needs!(root, "setpriv");
    let scratch = Scratch::mounted("--allow-other");
    scratch.sh(&format!("install $(command -v pleatfs) .; {AS_NOBODY} ./pleatfs sync mnt"));
    scratch.fails(1, &format!("{AS_NOBODY} ./pleatfs freeze mnt -- true"), "only root");
    scratch.fails(8, &format!("{AS_NOBODY} ./pleatfs status --json mnt > /dev/null; {AS_NOBODY} ./pleatfs status --clear mnt >&2"), "only root");
    scratch.finish();
}

#[test]
fn sync_puts_what_open_files_hold_through_a_power_cut() {
    needs!(root, "mkfs.ext4", "xfs_io");
    let scratch = with_samples();
    let script = "truncate -s 64M image; mkfs.ext4 -q -b 4096 image; mkdir disk; mount -o loop image disk
        pleatfs put disk/store text old; pleatfs mount -f disk/store mnt 2> /dev/null & daemon=$!
        until mountpoint -q mnt; do sleep 0.02; done
        # It starts no other program, which would close copies of its descriptors.
        mkfifo written; (exec 3>> mnt/old 4> mnt/new; echo appended >&3; echo made >&4; : > written; read -r < written) &
        writer=$!; cat written
        pleatfs sync mnt; xfs_io -x -c shutdown disk; kill_with_standby $daemon; kill -9 $writer; wait 2> /dev/null
        umount -l mnt; umount disk; mount -o loop image disk
        pleatfs get disk/store old - | tail -c 9; pleatfs get disk/store new -";
    assert_eq!(scratch.sh(&scratch.isolated(script)), "appended\nmade\n");
}

#[test]
fn sync_fails_on_a_dead_mount_and_outside_one() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.fails(1, "pleatfs sync store", "no pleatfs mount");
    scratch.kill_daemon();
    scratch.fails(1, "pleatfs sync mnt", "is gone");
}

#[test]
fn sync_and_freeze_collect_a_forked_writer_after_the_mounts_parent_is_renamed() {
    needs!("python3");
    let scratch = Scratch::new();
    scratch.sh("mkdir a; pleatfs mount --log log store a/mnt; mv a b");
    let script = "exec python3 -c \"
import os, sys
fd = os.open('b/mnt/log', os.O_WRONLY | os.O_CREAT)
if os.fork(): os._exit(0)
for line in sys.stdin.buffer: os.write(fd, line); print(flush=True)\"";
    let piped = std::process::Stdio::piped;
    let mut opener = scratch.command(script).stdin(piped()).stdout(piped()).spawn().unwrap();
    let (mut orders, mut reports) = opener.stdin.take().zip(opener.stdout.take()).unwrap();
    opener.wait().unwrap();
    for (command, expected) in [("sync b/mnt", "x\n"), ("freeze b/mnt -- true", "x\nx\n")] {
        std::io::Write::write_all(&mut orders, b"x\n").unwrap();
        std::io::Read::read_exact(&mut reports, &mut [0]).unwrap();
        assert_eq!(
            scratch.sh(&format!("pleatfs {command}; cp store/log copy; pleatfs decode copy -")),
            expected
        );
    }
}

#[test]
fn a_freeze_that_is_killed_where_the_daemon_cannot_see_it_ends_by_itself() {
    needs!(root);
    let scratch = Scratch::new();
    let script = "mkdir mnt; mkfifo ready; unshare --pid --fork --kill-child pleatfs mount -f store mnt 2> /dev/null & daemon=$!
        until mountpoint -q mnt; do sleep 0.02; done
        pleatfs freeze mnt -- sh -c 'sleep 11; echo > ready; exec sleep 600' & read < ready
        pleatfs status mnt | grep -c frozen; kill -KILL $!; touch mnt/f; umount mnt; wait $daemon";
    assert_eq!(scratch.sh(&scratch.isolated(script)), "1\n");
}
