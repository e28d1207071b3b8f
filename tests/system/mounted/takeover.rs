//! A new daemon takes a mount over from one that has died.

use std::fs::File;

use super::harness::{kernel_version, needs, with_samples};
use crate::support::{Scratch, require, text};

const DAEMON: &str = r"daemon() { { pleatfs status mnt || true; } | grep -oP 'process \K[0-9]+'; }";

impl Scratch {
    /// Returns once the next daemon answers.
    fn crash(&self) {
        self.sh(&format!("{DAEMON}; old=$(daemon); kill -KILL $old; until new=$(daemon) && [ $new != $old ]; do :; done"));
    }
}

#[test]
fn readers_only_wait_through_twenty_kills() {
    needs!(root, "setpriv");
    require!(kernel_version() >= (6, 9), "Linux 6.9");
    let script = format!(
        "{DAEMON}; mkdir -p mnt/d; cp text noise mnt/d; pleatfs compress --no-autostart mnt > /dev/null
         (cd mnt/d; while [ ! -e $S/stop ]; do dd if=text iflag=direct bs=8k status=none | cmp - $S/text; ls -l > /dev/null; done) &
         for _ in {{1..20}}; do sleep 0.03; kill -KILL $(daemon); done; touch stop; wait $!
         pleatfs status mnt > /dev/null; pleatfs uncompress mnt > /dev/null; cmp noise mnt/d/noise"
    );
    let [own, others] = [with_samples(), with_samples()];
    own.sh(&own.isolated(&script));
    others.sh(&others.unprivileged("", &script));
}

#[test]
fn only_the_file_that_has_lost_writes_fails_and_is_named() {
    needs!("python3");
    require!(kernel_version() >= (6, 9), "Linux 6.9");
    let scratch = Scratch::mounted("");
    // It starts no other program, whose end would save the files.
    scratch.write("writer.py", r#"
import fcntl, os, sys
def create(name):
    fd = os.open("mnt/" + name, os.O_RDWR | os.O_CREAT); os.write(fd, b"synced"); os.fsync(fd); return fd
def fails(call, *arguments):
    try: call(*arguments)
    except OSError: return True
lost, cached, removed = map(create, ["lost", "cached", "removed"])
for fd in lost, removed: fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT)
os.unlink("mnt/removed"); os.rename("mnt/cached", "mnt/moved")
os.write(cached, b", in the kernel"); os.write(lost, b", in the daemon"); os.kill(int(sys.argv[1]), 9)
assert fails(os.fsync, lost) and fails(os.write, lost, b"more") and fails(os.close, lost)
assert os.pread(removed, 9, 0) == b"synced"; os.close(cached)
"#);
    scratch.sh(&format!("{DAEMON}; python3 writer.py $(daemon)"));
    scratch.crash();
    let lost = scratch.json(1, "pleatfs status --json mnt")[0]["lost"].take();
    assert_eq!(lost, serde_json::json!([{"path": "lost"}]));
    assert_eq!(scratch.sh("cat mnt/moved mnt/lost"), "synced, in the kernelsynced");
    scratch.await_idle();
    scratch.fails(1, "pleatfs unmount mnt", "lost");
}

/// The daemon is killed as it is about to make each call that follows the store's own change.
#[test]
fn a_change_of_names_is_made_once_wherever_the_daemon_is_killed() {
    needs!(root, "strace", "python3");
    require!(kernel_version() >= (6, 9), "Linux 6.9");
    let changes = [
        ("mkdirat", "mkdir new"),
        ("symlinkat", "ln -s a new"),
        ("linkat", "ln a new"),
        ("unlinkat", "rm a"),
        ("renameat2", "mv a b"),
        ("renameat2", "mv d e"),
        (
            "renameat2",
            "python3 -c 'import ctypes; exit(ctypes.CDLL(None).renameat2(-100, b\"a\", -100, b\"b\", 2))'",
        ),
        ("openat", "(set -C; echo made > new)"),
    ];
    let scratch = Scratch::mounted("");
    for (number, (call, change)) in changes.into_iter().enumerate() {
        for moment in ["delay_enter", "delay_exit"] {
            let dir = format!("{number}{moment}");
            let [expected, found] = ["plain", "mnt"].map(|top| {
                let kill = format!(
                    "pid=$(cd $S; daemon); : > $S/calls
                     strace -f -o $S/calls -p $pid -P $S/store/{dir} -e trace={call} -e inject={call}:{moment}=60s 2> $S/said 3<&- 4<&- 5<&- & tracer=$!
                     until grep -q attached $S/said; do sleep 0.01; done
                     (until grep -q {call} $S/calls; do sleep 0.01; done; sleep 0.1; kill -KILL $pid $tracer) &"
                );
                let kill = if top == "mnt" { &kill } else { "" };
                scratch.sh_in(&format!("{top}/{dir}"), &format!(
                    "{DAEMON}; mkdir d; for f in a b d/c; do echo $f > $f; done; exec 3< a 4< b 5< d/c; test ! -e new; : > $S/said
                     {kill}
                     {change}; wait; for fd in 3 4 5; do dd iflag=direct status=none <&$fd; done; grep -r . | sort; ls"
                ))
            });
            assert_eq!(found, expected, "{change}, {moment}");
        }
    }
    assert_eq!(scratch.log().matches("takes over").count(), 2 * changes.len());
    scratch.write("log", "");
    scratch.finish_after_remount("");
}

#[test]
fn a_daemon_that_keeps_dying_ends_in_errors() {
    needs!();
    let scratch = Scratch::mounted("");
    let script = format!(
        "{DAEMON}; for n in {{1..100}}; do pid=$(daemon) || break; kill -KILL $pid; done; echo $n"
    );
    require!(kernel_version() >= (6, 9), "Linux 6.9");
    assert!(scratch.sh(&script).trim().parse::<u32>().unwrap() < 100);
    scratch.fails(1, "timeout 60 touch mnt/f", "not connected");
}

#[test]
fn a_standby_that_dies_is_replaced_and_the_directory_comes_back_on_any_kernel() {
    needs!();
    let scratch = with_samples();
    scratch.sh("mkdir mnt; cp text mnt; pleatfs compress --no-autostart mnt");
    let _open = File::open(scratch.path("mnt/text")).unwrap();
    scratch.sh(&format!(
        "{DAEMON}; standby() {{ pgrep -P $(daemon) -f ^pleatfs-standby; }}
         old=$(standby); kill -KILL $old; until new=$(standby) && [ $new != $old ]; do :; done"
    ));
    scratch.crash();
    assert!(scratch.read("mnt/text") == text(1, 700_000));
}

#[test]
fn a_directory_whose_daemon_and_standby_are_dead_is_mounted_anew_while_a_file_is_open() {
    needs!();
    let scratch = with_samples();
    scratch.sh(&format!(
        "{DAEMON}; mkdir mnt; cp text mnt; pleatfs compress --no-autostart mnt; exec 3< mnt/text; kill_with_standby $(daemon)
         pleatfs unmount --from-unit $PWD/mnt && exit 9; pleatfs mount --from-unit $PWD/mnt 3<&-; cmp text mnt/text"
    ));
}

#[test]
fn a_freeze_fails_if_its_daemon_dies() {
    needs!();
    let scratch = Scratch::mounted("");
    let kill = format!("{DAEMON}; kill -KILL $(daemon)").replace('\'', "\"");
    scratch.fails(
        1,
        &format!("pleatfs freeze mnt -- bash -c '{kill}'"),
        "ended during the command",
    );
}
