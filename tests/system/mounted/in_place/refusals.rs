//! What is refused, with its reason, before anything has changed.

use super::super::harness::{needs, with_samples};
use super::{COMPARE, with_tree};
use crate::support::{Scratch, noise, text};

#[test]
fn compress_names_the_cause_and_changes_nothing() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl");
    let script = format!(
        "no() {{ refuses \"$1\" compress \"${{@:2}}\"; {COMPARE}; }}
         (exec 3< mnt/log; no 'uses .*mnt/log' mnt); (cd mnt/deep; refuses 'uses .*mnt/deep' compress ..)
         no 'not a directory' text; no 'No such file' missing; no read-only --read-only mnt
         no outside --log mnt/x mnt; no 'cannot log' --log missing/x mnt
         no 'the mount failed' --context no:such:label mnt
         pleatfs put store text; no user.pleatfs store
         mkdir -p own/.pleatfs/store; : > own/file; no 'in the way' own; refuses 'not a compressed' pleatfs mount own
         refuses 'not compressed' uncompress mnt; ls -A \"$XDG_STATE_HOME\"/pleatfs/*
         compress mnt; no already mnt/deep; (exec 3< mnt/log; refuses uses uncompress mnt)
         mkdir mnt/.pleatfs; refuses 'in the way' uncompress mnt; rmdir mnt/.pleatfs
         pleatfs unmount mnt; refuses 'directory alone' pleatfs mount mnt other; uncompress mnt"
    );
    Scratch::as_both(with_tree, &script, "");
}

#[test]
fn a_bind_mount_or_a_program_in_any_namespace_is_found() {
    needs!(root, "rsync", "setfattr", "setfacl", "unshare");
    let script = format!(
        r#"
        mkdir volume; mkfifo ready
        contained() {{ unshare -m sh -c "$1; echo > $S/ready; exec sleep 99" & container=$!; read < ready; }}
        stop() {{ kill $container; wait $container || true; }}
        mount --bind mnt/deep volume; refuses "bind mount .* $S/volume" compress mnt; umount volume
        contained 'mount --bind mnt volume'; refuses "volume in the namespace of process $container" compress mnt; stop
        contained 'mount --bind . volume; cd volume/mnt/deep'; refuses "$container) uses $S/mnt/deep" compress mnt; stop
        {COMPARE}
        contained 'mount -t tmpfs tmpfs mnt; cd mnt'; compress mnt; stop
        mount --bind mnt volume; refuses 'bind mount' uncompress mnt; umount volume
        contained true; uncompress mnt; stop; {COMPARE}"#
    );
    assert_eq!(with_tree().with_nobody(&script), "");
}

#[test]
fn uncompress_checks_damage_and_flags_first_and_stays_mounted() {
    needs!(root, "chattr");
    let script = "no() { refuses \"$1\" uncompress mnt; is_mounted mnt; pleatfs info mnt/text | grep -c layered; }
         mkdir mnt; cp text noise mnt; cp text mnt/frozen; chattr +i mnt/frozen
         compress mnt > /dev/null; pleatfs convert mnt/noise > /dev/null; cmp text mnt/frozen
         cp text mnt/audit; chattr +a mnt/audit; no 'audit is immutable or append-only'; chattr -a mnt/audit
         pleatfs unmount mnt; printf XXXX | dd of=mnt/.pleatfs/store/noise bs=1 seek=1000 conv=notrunc status=none
         refuses 'noise is damaged' uncompress mnt; pleatfs mount mnt; no 'noise is damaged.*--repair'
         rm mnt/noise; uncompress mnt; cmp text mnt/audit; lsattr mnt/frozen | cut -c5".to_string();
    assert_eq!(with_samples().run(&script), "1\n1\ni\n");
}

#[test]
fn a_full_disk_stops_either_command_and_leaves_the_directory_usable() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.write("large", [text(1, 30 << 20), noise(1, 1 << 20)].concat());
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096", "100M");
    let script = "fill() { cat /dev/zero >> disk/filler 2> /dev/null || sync -f disk; }
        cp large disk/store; touch disk/store/{1000..1400}; before=$(stat -c '%a %y' disk/store)
        fill; fill; fill
        for _ in 1 2 3 4 5; do
            refuses 'No space' compress disk/store; truncate -s -4096 disk/filler; sync -f disk
            test \"$(stat -c '%a %y' disk/store)\" = \"$before\"; ls -A disk/store | wc -l
        done | uniq
        rm disk/filler; compress disk/store; fill; truncate -s -8M disk/filler; sync -f disk
        refuses 'free another' uncompress disk/store; is_mounted disk/store; cmp large disk/store/large
        rm disk/filler; uncompress disk/store; cmp large disk/store/large";
    assert_eq!(scratch.run(script), "402\n");
}

#[test]
fn uncompress_without_root_never_leaves_another_users_file_compressed() {
    needs!(root, "setpriv");
    let script = "mkdir -p home/mnt/closed; cp text home/mnt/own; cp text home/mnt/secret; cp text home/mnt/closed
        chown 65534:65534 home home/mnt home/mnt/own; chmod 600 home/mnt/secret; chmod 700 home/mnt/closed
        is_plain() { for file in own secret closed/text; do cmp text home/mnt/$file; done; ls -A home; }
        compress_as_user() { $NOBODY pleatfs compress --no-autostart home/mnt > /dev/null; }
        compress_as_user; ls -A home; $NOBODY pleatfs uncompress home/mnt > /dev/null; is_plain

        compress_as_user; $NOBODY pleatfs unmount home/mnt; pleatfs convert home/mnt > /dev/null
        refuses 'closed is closed.*secret is another' $NOBODY pleatfs uncompress home/mnt; uncompress home/mnt; is_plain

        compress_as_user; $NOBODY pleatfs unmount home/mnt; pleatfs convert home/mnt/closed > /dev/null
        refuses 'closed is closed' $NOBODY pleatfs uncompress home/mnt; uncompress home/mnt; is_plain";
    assert_eq!(with_samples().with_nobody(script), "mnt\n".repeat(4));
}

#[test]
fn an_entry_that_only_root_could_move_is_named_if_there_is_no_way_around() {
    needs!(root, "setpriv");
    let script = "mkdir -p mnt/roots; chown 65534 mnt
        refuses \"roots is another user's directory\" $NOBODY pleatfs compress --no-autostart mnt; ls -A mnt";
    assert_eq!(with_samples().with_nobody(script), "roots\n");
}

#[test]
fn a_mount_that_waits_for_the_lock_does_not_mount_what_has_been_uncompressed() {
    needs!(root, "strace");
    // Each is stopped once it has the lock, or has found it taken, until the other has got there.
    let script = "mkdir mnt; cp text mnt; compress mnt > /dev/null; pleatfs unmount mnt
         stopped_at() { strace -qq -o $1 -e trace=$2 -e inject=$2:signal=STOP:when=1 pleatfs \"${@:3}\"; }
         await_stop() { timeout 60 sh -c \"until grep -qs 'stopped by' $1; do sleep 0.01; done\"; }
         go_on() { pkill -CONT -P $(pgrep -P $1); }
         stopped_at one syncfs uncompress mnt > /dev/null & leaving=$!; await_stop one
         stopped_at two clock_nanosleep mount mnt 2> said & mounting=$!; await_stop two
         go_on $leaving; wait $leaving; go_on $mounting; if wait $mounting; then exit 9; fi; grep -q 'made it an ordinary\\|No such file' said
         is_mounted mnt || cmp text mnt/text; ls -A mnt; ls -A | grep pleatfs || true".to_string();
    assert_eq!(with_samples().run(&script), "text\n");
}

#[test]
fn uncompress_refuses_an_immutable_top_before_it_unmounts() {
    needs!(root, "chattr");
    let script = "mkdir mnt; cp text mnt; compress mnt; chattr +i mnt
        refuses 'immutable or append-only' uncompress mnt; is_mounted mnt; chattr -i mnt
        uncompress mnt; cmp text mnt/text";
    assert_eq!(with_samples().run(script), "");
}

#[test]
fn a_socket_a_mount_inside_and_a_disk_without_xattrs_are_refused() {
    needs!(root, "rsync", "setfattr", "setfacl", "python3");
    let script = format!(
        r#"mkfifo ready
        python3 -c "import socket, time; s = socket.socket(socket.AF_UNIX); s.bind('$PWD/mnt/sock'); open('ready', 'w'); time.sleep(99)" &
        : < ready; refuses "process $!" compress mnt; kill $!; wait; rm mnt/sock; touch -r twin mnt
        mount -t tmpfs tmpfs mnt/deep/void; refuses 'inside it' compress mnt; umount mnt/deep/void
        mkdir ram; mount -t ramfs ramfs ram; mkdir ram/d; refuses 'extended attributes' compress ram/d
        {COMPARE}; ls -A ram ram/d | xargs"#
    );
    assert_eq!(with_tree().run(&script), "ram: d ram/d:\n");
}
