//! `mount -o remount`.

use super::harness::{needs, with_samples};

#[test]
fn going_read_only_saves_all_and_lets_go_of_the_disk() {
    needs!(root, "mkfs.ext4");
    let scratch = with_samples();
    let script = "truncate -s 64M image; mkfs.ext4 -q -b 4096 image; mkdir disk; mount -o loop image disk
        mount -t fuse.pleatfs $S/disk/store mnt -o codec=lz4,allow_other,log=$S/log
        says() { ! \"${@:2}\" 2> said; grep -q \"$1\" said; }
        cp text mnt/f; sync mnt/f; exec 3>> mnt/f 4< mnt/f; echo more >&3
        says busy mount -o remount,ro mnt; echo still >&3; exec 3>&-
        says 'new mount' mount -o remount,codec=lzw mnt

        mount -o remount,ro,noexec mnt; findmnt -no VFS-OPTIONS mnt; says Read-only touch mnt/new
        mount -o remount,ro disk; tail -c 11 <&4; pleatfs decode <(cat disk/store/f) - | tail -c 11
        says read-only mount -o remount,rw mnt
        mount -o remount,rw disk; mount -o remount,rw,exec,strictatime mnt; findmnt -no VFS-OPTIONS mnt
        echo again >> mnt/f; pleatfs status --json mnt | grep -c 'read_only\\|noexec' || true
        exec 4<&-; pleatfs unmount mnt; pleatfs get disk/store f - | tail -c 6";
    let said = scratch.sh(&scratch.isolated(&format!("mkdir mnt; {script}")));
    assert_eq!(said, "ro,noexec,relatime\nmore\nstill\nmore\nstill\nrw\n0\nagain\n");
    assert_eq!(scratch.log(), "");
}

#[test]
fn a_mount_that_began_read_only_becomes_the_stores_one_writer() {
    needs!(root);
    let scratch = with_samples();
    scratch.sh("pleatfs put store text f");
    scratch.mount("--read-only");
    let remount = "pleatfs mount store mnt -o remount,rw";
    scratch.fails(1, &format!("flock --shared store {remount}"), "in use");
    scratch.fails(1, "touch mnt/f", "Read-only");
    scratch.sh(&format!("pleatfs ls store; {remount}; echo more >> mnt/f"));
    scratch.fails(1, "pleatfs ls store", "in use");
    scratch.finish_after_remount("");
}

#[test]
fn a_mount_that_began_read_only_takes_all_kinds_of_writes() {
    needs!(root, "python3");
    let scratch = with_samples();
    scratch.sh("pleatfs put store text");
    scratch.mount("--read-only");
    scratch.sh(r#"pleatfs mount store mnt -o remount,rw; cp text expected
        for f in mnt/text expected; do
            touch -d 2001-01-01 $f; cat noise >> $f; [ $f -nt noise ]
            touch -d 2001-01-01 $f
            python3 -c "import mmap; f = open('$f', 'r+b'); m = mmap.mmap(f.fileno(), 0); m[5:9] = b'mmap'; m.flush()"
            [ $f -nt noise ]
        done; cp noise mnt/new"#);
    scratch.kill_daemon();
    scratch.remount("");
    scratch.sh("cmp mnt/text expected; cmp mnt/new noise; [ mnt/text -nt noise ]");
}
