//! `adopt` and `leave`. The directory is `mnt`, and `twin` is a copy of it that stays plain.

use std::process::Stdio;

use super::harness::{AS_NOBODY, eventually, needs, with_samples};
use super::in_place::{COMPARE, MAKE_TREE, with_tree};
use crate::support::{Scratch, noise, text};

impl Scratch {
    #[track_caller]
    fn assert_left(&self) {
        assert!(!self.is_mounted() && !self.path(".mnt.pleatfs").exists());
        self.assert_like_twin();
    }
}

#[test]
fn a_user_adopts_uses_cools_backs_up_restores_and_leaves_a_directory() {
    needs!(root, "setpriv", "git", "sqlite3", "rsync");
    let scratch = Scratch::new();
    scratch.write("mnt/logs/app.log", text(1, 9 << 20));
    scratch.write("mnt/repo/notes", text(2, 50_000));
    let script = format!(
        r#"
        git() {{ command git -c user.name=a -c user.email=a@example.org "$@"; }}
        sql() {{ sqlite3 -cmd '.timeout 60000' "$@"; }}
        git -C mnt/repo init -q; git -C mnt/repo add .; git -C mnt/repo commit -qm first
        sql mnt/db 'create table t(n); insert into t select value from generate_series(1, 20000)'
        cp -a mnt twin

        pleatfs adopt --log log mnt > said; {COMPARE}
        grep -q 'a saving of [78]' said; grep -q "^ExecStart=.* mount --log=$S/log $S/.mnt.pleatfs $S/mnt$" said
        echo more >> mnt/logs/app.log; git -C mnt/repo fsck --strict
        before=$(du -sk mnt | cut -f1); pleatfs convert --cold mnt > /dev/null
        test "$(du -sk .mnt.pleatfs | cut -f1)" -lt "$before"

        (until [ -e stop ]; do sql mnt/db 'insert into t values (0), (0)'; : > written; done) & writer=$!
        until [ -e written ]; do sleep 0.01; done
        pleatfs freeze mnt -- sh -c 'rsync -aHAXS -@-1 "$PLEATFS_STORE"/ backup/; sleep 0.3; rsync -naHAXci "$PLEATFS_STORE"/ backup/'
        rm written; until [ -e written ]; do sleep 0.01; done; : > stop; wait $writer

        pleatfs check backup > /dev/null; pleatfs check mnt > /dev/null
        pleatfs unmount mnt; rm -rf mnt .mnt.pleatfs; mv backup .mnt.pleatfs; pleatfs adopt --log log mnt > /dev/null
        sql mnt/db 'pragma integrity_check; select count(*) % 2, count(*) > 20000 from t; insert into t values (1)'
        pleatfs leave mnt > /dev/null; ls -A | grep pleatfs || true; getfattr -R -m pleatfs mnt
        git -C mnt/repo fsck --strict; {COMPARE} | cut -c1-2,12- | grep -vx '.d ./'"#
    );
    let said = scratch.sh(&scratch.unprivileged("", &script));
    assert_eq!(said, "ok\n0|1\n>f db\n>f logs/app.log\n");
    assert_eq!(scratch.log(), "");
}

#[test]
fn inodes_links_owners_modes_xattrs_and_times_stay_both_ways() {
    needs!(root, "rsync", "setfattr", "setfacl");
    let scratch = with_tree();
    scratch.sh("chown 5:6 {mnt,twin}{,/deep/noise}; chmod 4755 {mnt,twin}/deep/noise");
    let names = "mnt/log mnt/deep mnt/deep/noise mnt/look-alike mnt/sparse";
    let look = format!("stat -c '%n %i %x %y' {names}; stat -c '%x %y' mnt");
    let reset = format!("touch -a -d 2002-03-04 mnt {names}");
    let before = scratch.sh(&format!("{reset}; {look}"));

    let said = scratch.json(0, "pleatfs adopt --json -o codec=lz4 --log log mnt");
    assert_eq!(scratch.sh(&look), before);
    scratch.assert_like_twin();
    assert_eq!((&said["files"], &said["changed"]), (&5.into(), &5.into()));
    let top = scratch.path("").display().to_string();
    let line = format!(
        "{top}.mnt.pleatfs {top}mnt fuse.pleatfs codec=lz4,log={top}log,allow_other,nofail,"
    );
    assert!(said["boot"]["text"].as_str().unwrap().starts_with(&line), "{said}");
    assert_eq!(scratch.info("mnt")["groups"][0]["codec"], "lz4");
    assert_eq!(scratch.json(0, "pleatfs adopt --json mnt")["changed"], 0);

    scratch
        .sh("pleatfs set --dedup mnt/deep/void; setfattr -n user.pleatfs -v mine {mnt,twin}/log");
    scratch.sh(&format!("{reset}; pleatfs leave mnt"));
    assert_eq!(scratch.sh(&look), before);
    scratch.assert_left();
    assert!(scratch.taken("mnt/sparse") < 1 << 20);
    assert_eq!(scratch.log(), "");
    scratch.fails(1, "pleatfs mount .mnt.pleatfs mnt", "not adopted");
    scratch.fails(1, "pleatfs leave mnt", "not adopted");
    scratch.assert_left();
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    needs!(root, "rsync", "setfattr", "setfacl", "python3");
    let scratch = with_tree();
    let bind = "exec python3 -c \"import socket, time; s = socket.socket(socket.AF_UNIX); s.bind('$PWD/mnt/sock'); print(flush=True); time.sleep(99)\"";
    for user in ["cd mnt/deep; echo; exec sleep 99", "exec 3< mnt/log; echo; exec sleep 99", bind] {
        let mut program = scratch.command(user).stdout(Stdio::piped()).spawn().unwrap();
        std::io::Read::read_exact(program.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        scratch.fails(1, "pleatfs adopt mnt", &format!("(process {})", program.id()));
        program.kill().and_then(|()| program.wait()).unwrap();
    }
    scratch.sh("rm mnt/sock; touch -r twin mnt");
    for (script, cause) in [
        ("pleatfs adopt text", "not a directory"),
        ("pleatfs adopt missing", "No such file"),
        ("pleatfs adopt --read-only mnt", "read-only"),
        ("pleatfs adopt --log mnt/x mnt", "outside"),
        ("pleatfs adopt --log missing/x mnt", "cannot log"),
        (
            "trap 'umount mnt/deep/void' EXIT; mount -t tmpfs tmpfs mnt/deep/void; pleatfs adopt mnt",
            "inside it",
        ),
        ("mkdir ram; mount -t ramfs ramfs ram; pleatfs adopt ram", "mount point"),
        (
            "mkdir ram/d; trap 'test \"$(ls -A ram)\" = d || exit 9' EXIT; pleatfs adopt ram/d",
            "extended attributes",
        ),
        ("trap 'rm .mnt.pleatfs' EXIT; ln -s twin .mnt.pleatfs; pleatfs adopt mnt", "in the way"),
        (
            "trap 'rm -r .mnt.pleatfs' EXIT; install -d -o 7 .mnt.pleatfs{,/bait}; pleatfs adopt mnt",
            "in the way",
        ),
        ("pleatfs put store text; pleatfs adopt store", "user.pleatfs"),
    ] {
        scratch.fails(1, script, cause);
        scratch.assert_left();
    }
    scratch.sh("pleatfs adopt mnt");
    scratch.fails(1, "pleatfs adopt mnt/deep", "already");
    scratch.fails(1, "exec 3< mnt/log; pleatfs leave mnt; exit", "uses");
    assert!(scratch.is_mounted());
}

#[test]
fn a_file_with_a_link_outside_stays_plain_and_is_counted() {
    needs!();
    let scratch = with_samples();
    scratch.sh("mkdir mnt; cp text mnt/own; ln text mnt/shared");
    scratch.sh("pleatfs adopt mnt > said; grep 'Left plain: 1 file .*link' said");
    assert_eq!(scratch.info("mnt/own")["algorithm"], 6);
    scratch.sh("cmp text mnt/own; cmp text mnt/shared; pleatfs leave mnt; cmp text mnt/own");
}

#[test]
fn both_need_little_space_and_leave_checks_it_first() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    let half_noise: Vec<u8> =
        (0..80).flat_map(|n| [noise(n, 1 << 19), text(n, 1 << 19)].concat()).collect();
    scratch.write("large", half_noise);
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096", "200M");
    let leave_free = |mib: u32| {
        format!(
            "rm -f disk/filler; sync -f disk; fallocate -l $(($(df --output=avail disk | tail -1) - {mib} * 1024))k disk/filler"
        )
    };
    scratch.sh(&format!("cp large disk/store/; {}; pleatfs adopt disk/store", leave_free(16)));
    let saved = 80 - (scratch.taken("disk/.store.pleatfs/large") >> 20) as u32;
    assert!(saved > 25);
    scratch.fails(
        1,
        &format!("{}; pleatfs leave disk/store", leave_free(saved - 4)),
        "free another",
    );
    assert_eq!(scratch.info("disk/store/large")["algorithm"], 6);
    scratch.sh(&format!(
        "{}; pleatfs leave disk/store; cmp large disk/store/large",
        leave_free(saved + 22)
    ));
    assert_eq!(scratch.sh("ls -A disk"), "filler\nlost+found\nstore\n");
}

/// Runs `command` until it ends by itself, killed each time at the next of its `calls`, from the
/// state that `prepare` makes. Returns how often it was killed.
fn kill_at_each(
    scratch: &Scratch,
    calls: &str,
    prepare: &str,
    command: &str,
    finish: &str,
) -> usize {
    let mut kills = 0;
    for call in calls.split(' ') {
        for nth in 1.. {
            scratch.sh(prepare);
            // With no -f, it follows the one thread that takes the steps.
            let script = format!(
                "exec strace -qq -o /dev/null -e trace={call} -e inject={call}:signal=KILL:when={nth} {command}"
            );
            let was_killed = !scratch.command(&script).output().unwrap().status.success();
            if was_killed {
                scratch.sh(&format!("# killed at {call} {nth}\n{command}"));
            }
            assert_eq!(scratch.sh(&format!("{COMPARE}; {finish}")), "", "{call} {nth}");
            kills += usize::from(was_killed);
            if !was_killed {
                break;
            }
        }
    }
    kills
}

/// A tree on a disk in memory, whose syncs are quick, with one file that is converted in steps.
fn with_quick_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("mount -t tmpfs tmpfs .");
    scratch.write("text", text(1, 100_000));
    scratch.write("noise", noise(2, 10_000));
    scratch.write("mnt/large", text(3, 1 << 20).repeat(10));
    scratch.sh(MAKE_TREE);
    scratch
}

#[test]
fn adopt_is_finished_by_a_rerun_wherever_it_is_killed() {
    needs!(root, "rsync", "setfattr", "setfacl", "strace");
    let scratch = with_quick_tree();
    let calls = "?mkdir,mkdirat ?chown,fchownat ?chmod,fchmodat setxattr fsetxattr fsync renameat2 clone3 ioctl";
    let finish = "pleatfs info mnt | grep plain || true; pleatfs leave mnt > /dev/null";
    assert!(kill_at_each(&scratch, calls, "", "pleatfs adopt mnt", finish) > 15);
    scratch.assert_left();
}

#[test]
fn adopt_is_finished_by_a_rerun_if_its_daemon_is_killed() {
    needs!("rsync");
    let scratch = Scratch::new();
    scratch.write("twin/large", text(1, 24 << 20));
    scratch.sh("cp -a twin mnt");
    let command = scratch
        .command("pleatfs adopt --codec zstd:12 --log log mnt 2> /dev/null")
        .spawn()
        .unwrap();
    eventually("a part is compressed", || {
        scratch.is_mounted() && scratch.taken(".mnt.pleatfs/large") < 23 << 20
    });
    scratch.signal_daemon(rustix::process::Signal::KILL);
    assert_eq!(super::harness::exit_code(command), Some(1));
    let compare = "rsync -nac --modify-window=-1 -i twin/large mnt/";
    assert_eq!(scratch.sh(&format!("pleatfs adopt mnt > /dev/null; {compare}")), "");
    assert!(scratch.taken(".mnt.pleatfs/large") < 6 << 20);
}

#[test]
fn leave_is_finished_by_a_rerun_wherever_it_is_killed() {
    needs!(root, "rsync", "setfattr", "setfacl", "strace");
    let scratch = with_quick_tree();
    // In the store, the first of these attributes has the name of the second.
    let prepare = "names='user.pleatfs user.pleatfs.user'
                   for name in $names; do setfattr -x $name mnt/log 2> /dev/null || true; done
                   pleatfs adopt mnt; pleatfs set --dedup mnt
                   for name in $names; do setfattr -n $name -v $name {mnt,twin}/log; done";
    let calls =
        "fsetxattr fdatasync ftruncate syncfs renameat2 removexattr setxattr ?rmdir,unlinkat";
    let finish = "ls -A | grep pleatfs || true";
    // Unmounted, it converts the files itself, and can be killed within that too.
    let prepare = format!("{prepare}; pleatfs unmount mnt");
    let kills = kill_at_each(&scratch, calls, &prepare, "pleatfs leave mnt", finish);
    assert!(kills > 20, "{kills}");
}

#[test]
fn others_go_on_using_what_root_adopts_and_a_user_cannot_adopt_theirs() {
    needs!(root, "setpriv");
    let scratch = with_samples();
    let script = format!(
        "chmod 777 .; mkdir -m 777 mnt; cp text mnt/; {AS_NOBODY} pleatfs adopt mnt 2>&1 | grep -c 'another user' || true
         pleatfs adopt mnt > /dev/null; {AS_NOBODY} cp mnt/text mnt/copy; pleatfs leave mnt > /dev/null
         chown 65534 mnt; {AS_NOBODY} pleatfs adopt mnt | grep -c '1 file of other users'
         {AS_NOBODY} pleatfs leave mnt > /dev/null; cmp text mnt/copy; cmp text mnt/text"
    );
    assert_eq!(scratch.sh(&scratch.isolated(&script)), "1\n1\n");
}
