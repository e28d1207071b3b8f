//! Sandboxes, homes, restores and snapshots.

use super::super::harness::{needs, with_samples};

#[test]
fn unmount_names_a_sandbox_that_was_given_the_directory_and_leaves_it_usable() {
    needs!(root, "setpriv");
    let script = "mkdir mnt view; cp text mnt; compress mnt; mkfifo ready
        unshare --mount sh -c 'mount --bind mnt view; echo > ready; exec sleep 600' & read < ready
        refuses \"view in the namespace of process $!\" pleatfs unmount mnt; cmp text mnt/text; kill $!; wait
        (cd mnt; exec sleep 600) & until [ /proc/$!/cwd -ef mnt ]; do :; done
        refuses \"(process $!) uses\" pleatfs unmount mnt; kill $!; wait; pleatfs unmount mnt";
    assert_eq!(with_samples().with_nobody(script), "");
}

#[test]
fn a_sandboxs_copy_of_the_hosts_mounts_is_no_obstacle() {
    needs!(root, "setpriv", "mkfs.ext4");
    let script = "mkdir host hostfs; mount --bind host host; mount --make-shared host; mkdir host/{mnt,disk}; mkfifo ready
        truncate -s 30M image; mkfs.ext4 -q image; mount -o loop image host/disk; cp text host/mnt; cp text host/disk
        sandbox() { unshare --mount --propagation $1 sh -c 'mount --rbind host hostfs; echo > ready; exec sleep 600' & read < ready; }
        trap 'kill $(jobs -p)' EXIT; sandbox slave
        for at in host/mnt host/disk; do compress $at; uncompress $at; cmp text $at/text; done
        compress host/mnt; sandbox private; pleatfs unmount host/mnt; pleatfs mount host/mnt; uncompress host/mnt";
    assert_eq!(with_samples().with_nobody(script), "");
}

#[test]
fn a_user_is_told_to_leave_their_home_to_root() {
    needs!(root, "setpriv");
    let script = "install -d -o 65534 home home/{.ssh,.config,.local,data}; user() { $NOBODY env -uXDG_{STATE,CONFIG}_HOME HOME=$S/home \"$@\"; }
        for at in home home/{.ssh,.config,.local}; do refuses \"sudo pleatfs compress --at-boot $S/$at\" user pleatfs compress $at; done
        user pleatfs compress --no-autostart home/data > /dev/null; user pleatfs uncompress home/data > /dev/null
        compress home; user touch home/.ssh/key; stat -c %u:%a home; uncompress home";
    assert_eq!(with_samples().with_nobody(script), "65534:755\n");
}

#[test]
fn a_restore_over_the_unmounted_directory_gives_what_it_gives_on_a_plain_one() {
    needs!(root, "rsync");
    let script = "mkdir -p system/mnt; cp text noise system/mnt; compress system/mnt; rsync -a system/ backup
        pleatfs unmount system/mnt; rsync -a --delete --delete-before backup/ system; rsync -naic --delete backup/ system";
    assert_eq!(with_samples().run(script), "");
}

#[test]
fn the_owners_restore_that_leaves_files_out_fails_with_the_store_whole() {
    needs!(root, "rsync", "setpriv");
    let script = "mkdir -p home/mnt; cp text noise home/mnt; install -d -o 65534 backup; chown -R 65534:65534 home
        mirror() { $NOBODY rsync -a --delete --exclude /mnt/text \"$@\"; }
        $NOBODY pleatfs compress --no-autostart home/mnt > /dev/null; mirror home/ backup; $NOBODY pleatfs unmount home/mnt
        refuses 'Permission denied' mirror backup/ home > /dev/null; $NOBODY pleatfs mount home/mnt 2> /dev/null
        $NOBODY cat home/mnt/{text,noise} | cmp - <(cat text noise); $NOBODY pleatfs uncompress home/mnt > /dev/null; ls -A home/mnt";
    assert_eq!(with_samples().with_nobody(script), "noise\ntext\n");
}

#[test]
fn the_owner_gets_a_file_from_a_read_only_snapshot() {
    needs!(root, "setpriv", "mkfs.btrfs");
    let script = "truncate -s 300M image; mkfs.btrfs -q image > /dev/null; mkdir disk; mount -o loop image disk
        btrfs -q subvolume create disk/home; mkdir disk/home/mnt; cp text disk/home/mnt; chown -R 65534:65534 disk/home
        $NOBODY pleatfs compress --no-autostart disk/home/mnt > /dev/null; btrfs -q subvolume snapshot -r disk/home disk/old
        $NOBODY pleatfs get disk/old/mnt text - | cmp - text; $NOBODY pleatfs unmount disk/home/mnt";
    assert_eq!(with_samples().with_nobody(script), "");
}

#[test]
fn a_refusal_by_apparmor_is_named() {
    needs!(root, "setpriv");
    let script = "mkdir upper work; mount -t overlay overlay -o lowerdir=/etc,upperdir=upper,workdir=work /etc
        mkdir -p /etc/apparmor.d; touch /etc/apparmor.d/fusermount3; install -d -o 65534 mnt
        printf '#!/bin/sh\\necho fusermount3: mount failed: Permission denied >&2; exit 1' | install /dev/stdin confined
        refuses 'AppArmor.*apparmor_parser -r' $NOBODY FUSERMOUNT_PATH=$S/confined pleatfs compress --no-autostart mnt; ls -A mnt";
    assert_eq!(with_samples().with_nobody(script), "");
}
