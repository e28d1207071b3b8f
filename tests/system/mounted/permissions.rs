//! A mount that root shares with other users.

use super::harness::{AS_NOBODY, behaves_like_a_plain_directory, needs, with_samples};
use super::snapshot::Snapshot;
use crate::support::{LAYOUT_COUNT, Scratch};

/// In `script`, `as` runs a command as `nobody` and `member` adds the group 77. `try` says whether
/// a command worked.
#[track_caller]
fn others_fare_as_in_a_plain_directory(script: &str) {
    let prelude = format!(
        r#"as() {{ {AS_NOBODY} "$@"; }}
           member() {{ setpriv --reuid 65534 --regid 65534 --groups 77 "$@"; }}
           try() {{ if "$@" >/dev/null 2>&1; then echo "yes: $*"; else echo "no: $*"; fi; }}"#
    );
    behaves_like_a_plain_directory("--allow-other", &format!("{prelude}\n{script}"));
}

#[test]
fn others_are_kept_out_unless_allowed() {
    needs!(root, "setpriv");
    let scratch = Scratch::mounted("");
    scratch.fails(2, &format!("{AS_NOBODY} ls mnt"), "Permission denied");
    scratch.finish();
}

#[test]
fn new_files_belong_to_their_creator() {
    needs!(root, "setpriv");
    others_fare_as_in_a_plain_directory(
        "mkdir -m 1777 open; mkdir -m 2770 team; chgrp 77 team; echo x > open/roots
         as sh -c 'cd open; umask 027; echo x > f; mkdir d; mkfifo p; ln -s f l'
         member sh -c 'echo x > team/f; mkdir team/d'
         try as touch team/g; try as rm -f open/roots; try as chown 0 open/f
         try member chgrp 77 open/f; try as touch here",
    );
}

#[test]
fn access_control_lists_grant_deny_and_are_inherited() {
    needs!(root, "setpriv", "setfacl");
    others_fare_as_in_a_plain_directory(
        "echo x > f; chmod 600 f; try as cat f; setfacl -m u:65534:r f; try as cat f
         try as tee -a f; chmod g-r f; try as cat f; setfacl -b f; chmod 644 f
         setfacl -m g:77:- f; try member cat f; try as cat f
         mkdir d; setfacl -m u:65534:rwx -m d:u:65534:rw -m d:o::- d
         (umask 077; echo x > d/f; mkdir d/sub); try as tee -a d/f; as touch d/mine; getfacl -n d/f
         install -m 2755 -o 65534 -g 77 /dev/null sgid; as setfacl -m u:1:r sgid",
    );
}

#[test]
fn a_change_by_another_user_drops_setuid_and_setgid() {
    needs!(root, "setpriv");
    others_fare_as_in_a_plain_directory(
        "for mode in 6777 6767; do
             for f in append direct cut punch empty root chown; do
                 cp $S/noise $f$mode; chmod $mode $f$mode
             done
             as sh -c \"echo x >> append$mode; : > empty$mode\"; as truncate -s 5 cut$mode
             as dd if=$S/text of=direct$mode bs=4k count=1 oflag=direct conv=notrunc status=none
             as fallocate -p -l 5000 punch$mode; echo x >> root$mode; chown 1 chown$mode
         done; stat -c '%n %a' *",
    );
}

#[test]
fn a_conversion_does_not_bring_back_the_setuid_bit_that_a_write_dropped() {
    needs!(root, "setpriv");
    let scratch = Scratch::mounted("--allow-other");
    scratch.write("large", crate::support::text(1, 8 << 20));
    let modes = scratch.in_every_layout(&format!(
        "cp $S/large f; chmod 4777 f; stored=$S/store/algorithm$n:d/f; before=$(stat -c %s $stored)
         {AS_NOBODY} bash -c \"exec 3>> f
             until (( \\$(stat -c %s $stored) != $before )); do :; done; echo x >&3\" &
         pleatfs convert --algorithm $((n % 5 + 1)) --codec zstd:12 f >/dev/null; wait $!
         stat -c %a $stored"
    ));
    assert_eq!(modes, ["777\n"; 7]);
    scratch.finish();
}

#[test]
fn a_setuid_program_runs_as_its_owner() {
    needs!(root, "setpriv");
    others_fare_as_in_a_plain_directory("install -m 4755 -o 1 /usr/bin/id id; as ./id -u");
}

#[test]
fn capabilities_survive_earlier_writes_and_not_later_ones() {
    needs!(root);
    let scratch = Scratch::mounted("");
    let mut capability = [0; 20];
    (capability[3], capability[5]) = (2, 4);
    for n in 0..LAYOUT_COUNT {
        for (name, write_again) in [("kept", false), ("dropped", true)] {
            let file = std::fs::File::create(scratch.path(format!("mnt/algorithm{n}:{name}")));
            let (file, flags) = (file.unwrap(), rustix::fs::XattrFlags::empty());
            rustix::io::write(&file, b"buffered").unwrap();
            rustix::fs::fsetxattr(&file, "security.capability", &capability, flags).unwrap();
            if write_again {
                rustix::io::write(&file, b"more").unwrap();
            }
        }
    }
    scratch.remount("");
    for n in 0..LAYOUT_COUNT {
        let [kept, dropped] = ["kept", "dropped"].map(|name| {
            let path = scratch.path(format!("mnt/algorithm{n}:{name}"));
            rustix::fs::getxattr(path, "security.capability", &mut [0; 64][..]).is_ok()
        });
        assert!(kept && !dropped, "layout {n}: kept {kept}, dropped {dropped}");
    }
    scratch.finish();
}

#[test]
fn a_symlink_swapped_into_the_store_lends_nobody_the_rights_of_the_daemon() {
    needs!(root, "setpriv");
    let scratch = Scratch::mounted("--allow-other");
    scratch.sh("mkdir -m 700 outside; echo secret > outside/f");
    scratch.in_every_layout("mkdir d; echo > d/f; echo > f; chown -R 65534 .");
    let before = Snapshot::of(&scratch.path("outside"));
    for action in ["cat f d/f", "chmod 777 f d/f", "truncate -s 1 f d/f", "touch d/g", "rm d/f"] {
        scratch.remount("--allow-other");
        // The kernel learns of a directory and a file, and then the store has links in their place.
        let printed = scratch.in_every_layout(&format!(
            "stat d f >/dev/null; at=$S/store/algorithm$n:d
             for name in d f; do mv $at/$name $at/$name.real; done
             ln -s $S/outside $at/d; ln -s $S/outside/f $at/f
             {AS_NOBODY} {action} || true
             for name in d f; do rm $at/$name; mv $at/$name.real $at/$name; done"
        ));
        assert_eq!(printed, [""; 7], "{action}");
    }
    Snapshot::of(&scratch.path("outside")).assert_unchanged_since(&before, "outside the store");
}

#[test]
fn only_who_may_write_a_file_may_convert_it() {
    needs!(root, "setpriv");
    let scratch = with_samples();
    scratch.mount("--allow-other");
    scratch.sh(
        "install $(command -v pleatfs) .; for m in 600 644 666; do install -m $m text mnt/$m; done",
    );
    let convert = |file| format!("{AS_NOBODY} ./pleatfs convert --algorithm 1 mnt/{file}");
    for file in ["600", "644"] {
        scratch.fails(1, &convert(file), "Permission denied");
        assert_eq!(scratch.info(&format!("mnt/{file}"))["algorithm"], 6);
    }
    scratch.sh(&convert("666"));
    assert_eq!(scratch.info("mnt/666")["algorithm"], 1);
    scratch.finish_after_remount("");
}

#[test]
fn a_descriptor_works_for_a_program_that_has_given_up_root() {
    needs!(root, "setpriv");
    let scratch = Scratch::mounted("");
    scratch.sh(&format!(
        "exec 3>> mnt/log; chmod 644 mnt/log; pleatfs sync mnt; {AS_NOBODY} sh -c 'seq 2 >&3; exec seq 3 4 >&3'"
    ));
    scratch.remount("");
    assert_eq!(scratch.read("mnt/log"), b"1\n2\n3\n4\n");
    scratch.finish();
}

#[test]
fn a_root_daemon_that_cannot_act_as_the_caller_makes_nothing() {
    needs!(root, "setpriv");
    let scratch = Scratch::new();
    scratch.sh("mkdir -m 777 store
                setpriv --bounding-set -setuid,-setgid pleatfs mount --log log --allow-other store mnt");
    for command in ["install -m 4755 /dev/null", "mkdir", "mkfifo", "ln -s x"] {
        scratch.fails(1, &format!("{AS_NOBODY} {command} mnt/f"), "not permitted");
        scratch.take_log_line(&["CAP_SETUID"]);
    }
    assert_eq!(scratch.sh("touch mnt/roots; ls store"), "roots\n");
    scratch.finish();
}

#[test]
fn a_read_only_view_of_a_writable_mount_allows_no_rewrite() {
    needs!(root, "python3");
    let scratch = with_samples();
    scratch.mount("");
    scratch.sh("cp text mnt/f; mkdir view; mount --bind mnt view; mount -o remount,bind,ro view");
    let stored = scratch.read("store/f");
    scratch.fails(1, "pleatfs convert --plain view/f", "Read-only file system");
    // A program that skips the command's own check gets no further.
    let request = r#"python3 -c "
import fcntl, os, sys
request = bytearray(sys.argv[1].encode().ljust(4096, bytes(1)))
fcntl.ioctl(os.open('view/f', os.O_RDONLY), 0xd00050a7, request)
print(request.rstrip(bytes(1)).decode())" '{"Start":{"path":{"Unix":[]},"action":{"Compact":{"prunes":false}},"enclosed":[]}}'"#;
    assert_eq!(scratch.sh(request), "\"NotStarted\"\n");
    scratch.sh("pleatfs info view/f; umount view; pleatfs sync mnt; mount -i -o remount,ro mnt");
    scratch.fails(1, "pleatfs convert --codec lz4 mnt/f", "Read-only file system");
    assert!(scratch.read("store/f") == stored);
    scratch.finish();
}
