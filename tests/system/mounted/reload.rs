//! A new daemon takes a mount over from one that is well.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::harness::{AS_NOBODY, close, exit_code, needs, with_samples};
use crate::support::{Scratch, text};

/// Writes, renames, removes and reads back until `stop` exists. Any error or wrong byte ends it.
const WORK: &str = r#"
import mmap, os, random
random.seed(1); os.chdir("mnt"); os.makedirs("d"); os.chdir("d")
model = bytearray(1 << 20); fd = os.open("db", os.O_RDWR | os.O_CREAT); os.write(fd, model)
mapped = mmap.mmap(fd, len(model)); log = open("log", "ab", 0); turn = 0
while turn < 20 or not os.path.exists("../../stop"):
    turn += 1; at = random.randrange(len(model) - 999); data = model[at:at + 999] = random.randbytes(999)
    if turn % 2: mapped[at:at + 999] = data
    else: os.pwrite(fd, data, at); os.fsync(fd)
    log.write(b"%d\n" % turn)
    with open("new", "wb+") as new:
        new.write(data); os.rename("new", "old"); os.unlink("old"); new.seek(0); assert new.read() == data
    os.mkdir("sub"); assert sorted(os.listdir()) == ["db", "log", "sub"]; os.rmdir("sub")
mapped.close(); os.close(fd); log.close(); open("../../model", "wb").write(model); open("../../turns", "w").write(str(turn))
"#;

#[test]
fn programs_work_through_twenty_reloads_with_and_without_root() {
    needs!(root, "python3", "setpriv");
    let script = "mkdir mnt; pleatfs compress --no-autostart --log log mnt > /dev/null; python3 work.py & worker=$!
        for _ in {1..20}; do sleep 0.05; pleatfs reload mnt; done; touch stop; wait $worker
        pleatfs status mnt > /dev/null; pleatfs uncompress mnt > /dev/null; cmp model mnt/d/db; seq $(cat turns) | cmp - mnt/d/log; cat log";
    for is_root in [true, false] {
        let scratch = Scratch::new();
        scratch.write("work.py", WORK);
        let command =
            if is_root { scratch.isolated(script) } else { scratch.unprivileged("", script) };
        assert_eq!(scratch.sh(&command), "");
    }
}

#[test]
fn the_new_program_serves_open_files_locks_and_bind_mounts_under_the_same_pid() {
    needs!(root);
    let scratch = with_samples();
    scratch.sh(
        "mkdir store; cp text store/packed; as_store store; pleatfs convert --pack --cold store",
    );
    let daemon = scratch.serve("");
    let packed = File::open(scratch.path("mnt/packed")).unwrap();
    let mut log = File::create(scratch.path("mnt/log")).unwrap();
    log.lock().and_then(|()| writeln!(log, "before")).unwrap();
    scratch.sh("rm mnt/packed; mkdir view new; mount --bind mnt view; cp $(command -v pleatfs) new; new/pleatfs reload view");
    assert_eq!(
        fs::read_link(format!("/proc/{}/exe", daemon.id())).unwrap(),
        scratch.path("new/pleatfs")
    );
    scratch.sh("pleatfs compact mnt; if flock -n view/log true; then exit 9; fi");
    scratch.fails(1, "pleatfs put store text", "in use");
    let mut bytes = vec![0; 700_000];
    assert!(packed.read_exact_at(&mut bytes, 0).is_ok() && bytes == text(1, 700_000));
    writeln!(log, "after").and_then(|()| close(log)).and_then(|()| close(packed)).unwrap();
    assert_eq!(scratch.sh("cat view/log; umount view"), "before\nafter\n");
    scratch.finish();
    assert_eq!((exit_code(daemon), scratch.sh("ls -A store")), (Some(0), "log\n".into()));
}

#[test]
fn the_old_version_goes_on_if_the_new_one_cannot_start() {
    needs!("gcc");
    let scratch = Scratch::new();
    // The daemon passes this library on to what it runs.
    scratch.write(
        "fail.c",
        r#"#include <stdlib.h>
        #include <string.h>
        #include <unistd.h>
        __attribute__((constructor)) static void fail(void) {
            const char *role = getenv("PLEATFS_ROLE");
            if (role && strstr(role, "Trial") && !access(getenv("EARLY"), F_OK)) _exit(1);
            if (role && strstr(role, "true") && !access(getenv("LATE"), F_OK)) _exit(1);
        }"#,
    );
    scratch.sh("gcc -shared -fPIC -o fail.so fail.c; EARLY=$PWD/early LATE=$PWD/late LD_PRELOAD=$PWD/fail.so pleatfs mount store mnt");
    let mut log = File::create(scratch.path("mnt/log")).unwrap();
    for (when, reason) in [("early", "cannot take over"), ("late", "ended as it started")] {
        writeln!(log, "{when}").unwrap();
        scratch.fails(
            1,
            &format!("trap 'rm {when}' EXIT; touch {when}; pleatfs reload mnt"),
            reason,
        );
    }
    scratch.sh("pleatfs reload mnt; pleatfs status mnt");
    close(log).unwrap();
    assert_eq!(scratch.sh("pleatfs unmount mnt; pleatfs get store log -"), "early\nlate\n");
}

#[test]
fn it_is_refused_during_a_freeze_and_to_whoever_could_not_run_a_program_as_the_daemon() {
    needs!(root, "setpriv");
    let scratch = Scratch::mounted("--allow-other");
    scratch.fails(1, "pleatfs freeze mnt -- pleatfs reload mnt", "frozen");
    scratch.fails(1, "unshare --mount pleatfs reload mnt", "container");
    scratch.fails(1, "setpriv --bounding-set -sys_admin pleatfs reload mnt", "container");
    scratch.fails(
        1,
        &format!("cp $(command -v pleatfs) .; {AS_NOBODY} ./pleatfs reload mnt"),
        "only",
    );
    scratch.finish();
}

#[test]
fn a_command_that_begins_meanwhile_waits_for_the_new_daemon() {
    needs!();
    let scratch = Scratch::mounted("");
    // Each command begins at another moment of its reload, which is refused if the command came first.
    scratch.sh("seq 9999 > mnt/f; reloads=0
        for delay in $(seq -w 40); do
            echo more >> mnt/f; pleatfs reload mnt 2> /dev/null &
            sleep 0.0$delay; pleatfs compact mnt
            if wait $!; then reloads=$((reloads + 1)); fi
        done; [ $reloads -gt 0 ]");
    scratch.finish();
}

#[test]
fn compress_gives_a_mounted_directory_its_new_options_where_the_kernel_allows() {
    needs!();
    let scratch = with_samples();
    scratch.sh("mkdir mnt; pleatfs compress --no-autostart mnt; exec 3> mnt/open
        pleatfs compress --no-autostart --codec lz4 --log log mnt; cp text mnt; echo x >&3");
    assert_eq!(scratch.info("mnt/text")["codec"], "lz4");
    scratch.fails(1, "mkdir mnt/algorithm9:x", "Invalid argument");
    scratch.take_log_line(&["algorithm9:x"]);
    scratch.fails(0, "pleatfs compress --no-autostart -o noexec mnt", "take a new mount");
}

#[test]
fn a_file_that_was_changed_from_outside_before_it_is_not_overwritten() {
    needs!();
    let scratch = Scratch::new();
    scratch.write("store/f", "one\n");
    scratch.mount("");
    assert_eq!(scratch.sh("cat mnt/f > /dev/null; echo two >> store/f; pleatfs reload mnt; echo three >> mnt/f; cat mnt/f"), "one\ntwo\nthree\n");
}

#[test]
fn all_reloads_each_mount_of_this_user_and_a_remount_lasts() {
    needs!(root);
    let scratch = Scratch::new();
    let script = "pleatfs mount --read-only one mnt; pleatfs mount -o remount,rw mnt; pleatfs mount two other; mkdir new
        cp $(command -v pleatfs) new; new/pleatfs reload --all; echo x > mnt/f; pleatfs rm one f 2> /dev/null && exit 9
        for at in mnt other; do readlink /proc/$(pleatfs status $at | grep -oP 'process \\K[0-9]+')/exe; pleatfs unmount $at; done";
    assert_eq!(
        scratch.sh(&scratch.isolated(script)),
        format!("{}\n", scratch.path("new/pleatfs").display()).repeat(2)
    );
}
