//! What brings a directory back after a reboot. scripts/boot-test.sh runs it under systemd.

use super::super::harness::{needs, with_samples};

/// Makes this namespace look like a machine that runs systemd, or like one that does not.
const FAKE_BOOT: &str =
    "mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /etc/systemd; mkdir /etc/systemd/system";

#[test]
fn systemd_reads_the_printed_fstab_line_as_meant_and_orders_services_after_it() {
    needs!(root, "setpriv", "mount.fuse3", "systemd-escape");
    let script = format!(
        r#"{FAKE_BOOT}
        for name in données "bob's" 'two \ words'; do
            mkdir "$name" units; cp text "$name"; pleatfs compress "$name" 2> /dev/null | tail -n 1 > fstab
            SYSTEMD_FSTAB=$S/fstab /lib/systemd/system-generators/systemd-fstab-generator "$S"/units{{,,}}
            grep -qxF "Where=$S/$name" units/*.mount; grep -qx Before=local-fs.target units/*.mount
            pleatfs unmount "$name"; mount -T fstab "$S/$name"; cmp text "$name/text"
            uncompress "$name"; rm -r "$name" units
        done"#
    );
    assert_eq!(with_samples().with_nobody(&script), "");
}

#[test]
fn a_unit_is_installed_follows_a_move_and_is_removed() {
    needs!(root, "setpriv", "systemctl", "systemd-analyze");
    let script = format!(
        r#"{FAKE_BOOT}; mkdir -p /run/systemd/system
        for user in '' "$NOBODY XDG_CONFIG_HOME=$S/nobody"; do
            units() {{ find /etc/systemd/system nobody -name '*.service' -printf '%y\n' | sort | xargs; }}
            mkdir -p 'a 100%/mnt'; [ -z "$user" ] || chown -R 65534:65534 'a 100%'
            $user pleatfs compress 'a 100%/mnt' | grep -c 'systemd mounts it'; units
            [ "$user" ] || systemd-analyze verify --man=no /etc/systemd/system/*.{{service,mount}}
            [ "$user" ] || grep -q '^Before=.* local-fs.target' /etc/systemd/system/*.mount
            mv 'a 100%' b; $user pleatfs mount b/mnt; units
            grep -rh ^ExecStart= /etc/systemd/system nobody | sed "s,.* $S/,,"
            $user pleatfs compress --no-autostart b/mnt > /dev/null; units
            $user pleatfs compress b/mnt > /dev/null; $user pleatfs uncompress b/mnt > /dev/null; units; rm -r b
        done"#
    );
    assert_eq!(with_samples().with_nobody(&script), "1\nf l\nf l\nb/mnt\n\n\n".repeat(2));
}

#[test]
fn a_directory_in_use_is_left_to_the_next_boot_and_so_is_its_return() {
    needs!(root, "setpriv", "systemctl", "systemd-analyze");
    let script = format!(
        r#"{FAKE_BOOT}; mkdir -p /run/systemd/system mnt; cp text mnt; files() {{ find /etc/systemd ! -type d | wc -l; }}
        boot() {{ $(sed -n 's/^ExecStart=//p' /etc/systemd/system/*.d/at-boot.conf); }}
        sleep 600 < mnt/text & refuses "compress --at-boot $S/mnt" compress mnt
        pleatfs compress --at-boot mnt > /dev/null; uncompress mnt; files
        pleatfs compress --at-boot --codec lz4 mnt > /dev/null; systemd-analyze verify --man=no /etc/systemd/system/*.service
        kill $!; wait; boot; pleatfs status mnt | grep -c codec=lz4; files
        sleep 600 < mnt/text & refuses "uncompress --at-boot $S/mnt" uncompress mnt; pleatfs uncompress --at-boot mnt > /dev/null
        kill $!; wait; pleatfs unmount mnt; boot; cmp text mnt/text; files"#
    );
    assert_eq!(with_samples().with_nobody(&script), "0\n1\n3\n0\n");
}

#[test]
fn binds_out_of_a_disks_mount_point_are_ordered_after_it() {
    needs!(root, "setpriv", "systemctl", "mkfs.ext4");
    let script = format!(
        r#"{FAKE_BOOT}; mkdir -p /run/systemd/system units; at="it's \$(a) *"; mkdir "$at"
        truncate -s 30M image; mkfs.ext4 -q image; mount -o loop image "$at"; pleatfs compress "$at" > /dev/null
        printf '%s\n' "/dev/x $S/${{at// /\\040}} ext4" "$S/${{at// /\\040}}/www /var/my\\040www none bind" "$S/other /srv none bind" > fstab
        SYSTEMD_FSTAB=fstab /etc/systemd/system-generators/pleatfs* units; cat units/*/*; uncompress "$at"; find /etc/systemd -type f"#
    );
    assert_eq!(with_samples().with_nobody(&script), "[Unit]\nBefore=var-my\\x20www.mount\n");
}

#[test]
fn without_systemd_a_user_is_told_what_to_add() {
    needs!(root, "setpriv");
    let script = format!(
        "{FAKE_BOOT}; install -d -o 65534 mnt; line=$($NOBODY pleatfs compress mnt | tail -n 1)
         $NOBODY pleatfs unmount mnt; $NOBODY ${{line#@reboot}}; $NOBODY touch mnt/new; $NOBODY pleatfs unmount mnt"
    );
    assert_eq!(with_samples().with_nobody(&script), "");
}

/// autofs lets only the process group of whoever mounts on demand touch the mount point meanwhile.
#[test]
fn the_daemon_leaves_its_callers_process_group_only_after_mounting() {
    needs!(root, "strace");
    let script = "strace -f -qq -o calls -e trace=mount,setsid -e signal=none sh -c 'pleatfs mount store mnt; pleatfs unmount mnt'
        grep -o 'mount(\\|setsid(' calls | xargs";
    assert_eq!(with_samples().run(script), "mount( setsid(\n");
}

#[test]
fn umount_waits_for_the_daemon_so_that_the_disk_can_go_next() {
    needs!(root, "setpriv", "mkfs.ext4");
    let script = "truncate -s 200M image; mkfs.ext4 -q image; mkdir disk view upper work; mount -o loop image disk
        mount -t overlay overlay -o lowerdir=/usr/sbin,upperdir=upper,workdir=work /usr/sbin
        ln -s /usr/local/sbin/pleatfs /usr/sbin/umount.fuse.pleatfs
        pleatfs mount disk/store mnt; head -c 50M /dev/urandom > mnt/f
        (cd mnt; refuses busy umount $S/mnt); mount --bind mnt view; umount view
        umount mnt; umount disk; pleatfs mount store mnt; umount --lazy mnt; if is_mounted mnt; then exit 9; fi";
    assert_eq!(with_samples().with_nobody(script), "");
}
