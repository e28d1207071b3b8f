//! Both commands are killed, lose power and get Ctrl-C.

use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal};

use super::super::harness::{eventually, exit_code, needs};
use super::COMPARE;
use crate::support::{Scratch, text};

/// `at_each CALLS COMMAND...` runs the command until it ends by itself, killed each time at the
/// next of those calls in its main thread. `prepare` runs before, `recover` after a kill, and
/// `finish` always. It prints whether there were enough kills for the list to be of use.
const AT_EACH: &str = r#"
    at_each() {
        local kills=0 call nth
        for call in $1; do for nth in $(seq 999); do
            prepare; echo "$call $nth" >&2
            if (strace -qq -o /dev/null -e trace=$call -e inject=$call:signal=KILL:when=$nth "${@:2}" > /dev/null; exit) 2> /dev/null
            then finish; break; fi
            kills=$((kills + 1)); recover; finish
        done; done
        echo $((kills >= 8))
    }
    # To a user it is whole, or gives an error.
    is_whole_or_loud() {
        local names
        names=$(ls mnt 2> /dev/null) || return 0
        [ "$names" = "$(ls twin)" ] || [ -e mnt/.pleatfs ] || { echo "it shows: $names" >&2; return 1; }
    }
"#;
/// The calls with which the steps of both commands change something.
const CHANGES: &str = "?mkdir,mkdirat ?chmod,fchmodat fchownat setxattr removexattr utimensat \
    ?renameat,renameat2 ?unlink,unlinkat ?symlink,symlinkat ioctl umount2";
/// Mounts, and stops the daemon once it serves.
const STOP_WHEN_MOUNTED: &str = "(until is_mounted mnt || [ ! -e waiting ]; do sleep 0.01; done; pleatfs unmount mnt) &> /dev/null &";

/// Each file adds to the calls that a run is killed at, so it has one of each kind that a step treats apart.
fn with_small_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("mount -t tmpfs tmpfs .");
    scratch.write("mnt/deep/log", text(1, 20_000));
    scratch.write("mnt/look-alike", b"\x89PLEAT\r\n and more");
    scratch.sh("setfattr -n user.colour -v red mnt; setfacl -m u:7:rx -dm u:7:rx mnt
                chmod 751 mnt; chmod 555 mnt/deep; touch -d '2001-02-03 04:05:06.789' mnt mnt/*; cp -a mnt twin");
    scratch
}

#[test]
fn compress_is_finished_by_a_rerun_wherever_it_is_killed() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl", "strace");
    let script = format!(
        "{AT_EACH}
         prepare() {{ :; }}; recover() {{ is_whole_or_loud; compress --all mnt; }}
         finish() {{ {COMPARE}; pleatfs info mnt | grep plain || true; uncompress mnt; {COMPARE}; }}
         at_each '{CHANGES}' pleatfs compress --no-autostart --all mnt"
    );
    Scratch::as_both(with_small_tree, &script, "1\n");
}

#[test]
fn a_daemon_that_is_killed_while_it_moves_the_entries_in_loses_none() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl", "strace", "chattr");
    // Killed where it would start the daemon, `compress` has written the manifest and moved nothing.
    let script = format!(
        "{AT_EACH}
         [ $(id -u) != 0 ] || chattr +a mnt/deep
         flags=$(lsattr -d mnt/deep)
         prepare() {{
             (strace -qq -o /dev/null -e trace=?symlink,symlinkat -e inject=?symlink,symlinkat:signal=KILL \
                 pleatfs compress --no-autostart mnt; exit) 2> /dev/null || true
             : > waiting; {STOP_WHEN_MOUNTED}
         }}
         recover() {{ :; }}
         finish() {{
             rm waiting; wait; is_whole_or_loud
             [ $((++round % 2)) = 0 ] || {{ compress mnt; {COMPARE}; }}
             uncompress mnt; {COMPARE}; test \"$(lsattr -d mnt/deep)\" = \"$flags\"
         }}
         round=0; at_each '{CHANGES}' pleatfs mount --foreground mnt"
    );
    Scratch::as_both(with_small_tree, &script, "1\n");
}

#[test]
fn uncompress_is_finished_by_a_rerun_wherever_it_is_killed() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl", "strace");
    let script = format!(
        "{AT_EACH}
         prepare() {{ setfattr -x user.pleatfs mnt 2> /dev/null || true; compress mnt; setfattr -n user.pleatfs -v mine mnt twin; }}
         recover() {{ is_whole_or_loud; uncompress mnt; }}
         finish() {{ {COMPARE}; ls \"$XDG_STATE_HOME/pleatfs/directories\"; }}
         at_each '{CHANGES}' pleatfs uncompress --json mnt"
    );
    Scratch::as_both(with_small_tree, &script, "1\n");
}

#[test]
fn the_way_past_another_users_directory_is_finished_by_a_rerun_too() {
    needs!(root, "setpriv", "rsync", "strace");
    let scratch = Scratch::new();
    scratch.write("twin/text", text(1, 20_000));
    let script = format!(
        "{}\n{AT_EACH}
         is_ordinary() {{ {COMPARE}; ls -A | grep pleatfs || true; }}
         calls='?mkdir,mkdirat setxattr ?renameat,renameat2 ?unlink,unlinkat,?rmdir'
         prepare() {{ :; }}; recover() {{ compress mnt; }}; finish() {{ is_ordinary; uncompress mnt; is_ordinary; }}
         at_each \"$calls\" pleatfs compress --no-autostart mnt
         prepare() {{ compress mnt; }}; recover() {{ uncompress mnt; }}; finish() {{ is_ordinary; }}
         at_each \"$calls\" pleatfs uncompress mnt",
        super::FUNCTIONS
    );
    scratch.write("steps.sh", script);
    let setup = "chown 65534:65534 . twin twin/text; mkdir twin/roots; cp -a twin mnt";
    assert_eq!(
        scratch.with_nobody(&format!("{setup}; $NOBODY bash -euo pipefail steps.sh")),
        "1\n1\n"
    );
}

#[test]
fn a_power_cut_at_any_sync_of_either_command_is_finished_by_a_rerun() {
    needs!(root, "rsync", "setfattr", "setfacl", "strace", "mkfs.ext4");
    // The copy of the image has what has reached the disk, and is brought up under another path.
    let script = format!(
        "{AT_EACH}
         truncate -s 16M image; mkfs.ext4 -q image; mkdir disk cut; mount -o loop,commit=600 image disk
         cp -a mnt twin disk; sync -f disk; cd disk
         after_cut() {{
             cp ../image ../cut.img; mount -o loop ../cut.img ../cut
             (cd ../cut; is_whole_or_loud; compress mnt; {COMPARE}; uncompress mnt; {COMPARE}); umount ../cut
         }}
         recover() {{ after_cut; }}
         prepare() {{ sync -f .; }}; finish() {{ compress mnt; uncompress mnt; }}
         at_each 'fsync syncfs ?renameat,renameat2' pleatfs compress --no-autostart mnt
         prepare() {{ compress mnt; }}; finish() {{ [ ! -e mnt/.pleatfs ] && ! is_mounted mnt || uncompress mnt; }}
         at_each 'fsync syncfs' pleatfs uncompress mnt"
    );
    assert_eq!(with_small_tree().with_nobody(&script), "1\n1\n");
}

#[test]
fn ctrl_c_says_how_far_it_got_and_how_to_go_on() {
    needs!("strace");
    let scratch = Scratch::new();
    scratch.write("large", text(1, 24 << 20));
    scratch.sh("mkdir mnt; cp large mnt; echo small > mnt/small");
    let interrupt = |command: &str, is_under_way: &dyn Fn() -> bool| {
        let mut command = scratch.command(&format!("exec pleatfs {command} mnt"));
        let child = command.stderr(Stdio::piped()).spawn().unwrap();
        eventually("the work begins", is_under_way);
        rustix::process::kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        let ended = child.wait_with_output().unwrap();
        assert_eq!(ended.status.signal(), Some(libc::SIGINT));
        assert!(scratch.is_mounted());
        scratch.sh("cmp large mnt/large");
        String::from_utf8(ended.stderr).unwrap()
    };
    let is_working = || scratch.sh("pleatfs status mnt || true").contains("converting large");
    let said = interrupt("compress --no-autostart --all --codec zstd:19", &is_working);
    assert!(said.contains("1 file done") && said.contains("pleatfs compress /"), "{said}");

    scratch.run("pleatfs convert --codec lz4 mnt");
    // The signal comes with the first request to convert.
    let script = "exec strace -f -qq -o /dev/null -e trace=fsetxattr -e inject=fsetxattr:signal=INT:when=1 pleatfs uncompress mnt";
    let said = String::from_utf8(scratch.command(script).output().unwrap().stderr).unwrap();
    assert!(said.contains("made plain; run `pleatfs uncompress /"), "{said}");
    assert!(scratch.is_mounted());
    scratch.run("uncompress mnt; cmp large mnt/large");
}

#[test]
fn compress_is_finished_by_a_rerun_if_its_daemon_is_killed() {
    needs!("rsync");
    let scratch = Scratch::new();
    scratch.write("twin/large", text(1, 24 << 20));
    scratch.sh("cp -a twin mnt");
    let command = scratch
        .command("pleatfs compress --no-autostart --codec zstd:15 --log log mnt &> /dev/null")
        .spawn()
        .unwrap();
    eventually("a part is compressed", || {
        scratch.sh("pleatfs status mnt || true").contains("converting large")
    });
    scratch.kill_daemon();
    assert_eq!(exit_code(command), Some(1));
    let compare = "rsync -nac --modify-window=-1 -i twin/large mnt/";
    assert_eq!(
        scratch.sh(&format!("pleatfs compress --no-autostart mnt > /dev/null; {compare}")),
        ""
    );
    assert!(scratch.taken("mnt/large") < 6 << 20);
}

#[test]
fn uncompress_is_finished_by_a_rerun_wherever_a_conversion_is_killed() {
    needs!(root, "rsync", "setfattr", "setfacl", "strace");
    let scratch = with_small_tree();
    scratch.write("twin/large", text(3, 1 << 20).repeat(10));
    // In the store, the first of these attributes has the name of the second.
    let script = format!(
        "{AT_EACH}
         cp -a twin/large mnt; touch -r twin mnt; names='user.pleatfs user.pleatfs.user'
         prepare() {{
             for name in $names; do setfattr -x $name mnt/large 2> /dev/null || true; done; compress mnt
             for name in $names; do setfattr -n $name -v $name {{mnt,twin}}/large; done; pleatfs unmount mnt
         }}
         recover() {{ uncompress mnt; }}; finish() {{ {COMPARE}; }}
         at_each 'fsetxattr fdatasync ftruncate removexattr setxattr' pleatfs uncompress mnt"
    );
    assert_eq!(scratch.run(&script), "1\n");
}
