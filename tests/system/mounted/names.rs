//! Names, links and times.

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::harness::{behaves_like_a_plain_directory, needs, with_samples};
use crate::support::{LAYOUT_COUNT, Scratch};

#[test]
fn writes_follow_an_open_file_through_renames() {
    needs!();
    behaves_like_a_plain_directory(
        "",
        "mkdir d; exec 3> d/a; echo 1 >&3; mv d/a d/b; echo 2 >&3; mv d e; echo 3 >&3
         exec 3>&-; cat e/b",
    );
}

#[test]
fn an_open_file_outlives_its_name_and_its_directory() {
    needs!();
    behaves_like_a_plain_directory(
        "",
        "mkdir d; exec 3> d/f 4< d/f; rm d/f; rmdir d; cat $S/text >&3
         chmod 600 /dev/fd/3; stat -L -c '%s %h %a' /dev/fd/3; cksum <&4; cksum < /dev/fd/3
         echo old > a; exec 5< a; echo new > b; mv b a; cat - a <&5",
    );
}

#[test]
fn hard_links_stay_one_file_through_cleaning_and_conversion() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout(
        r#"same() { test "$(stat -c '%i %s %h' a)" = "$(stat -c '%i %s 2' b)"; cmp a b; }
           cp $S/text a; ln a b; cat $S/noise >> a; same
           pleatfs compact a; same; pleatfs convert --algorithm $next b; same
           cat $S/text $S/noise | cmp - b"#,
    );
    scratch.finish_after_remount("");
}

#[test]
fn no_name_is_reserved() {
    needs!("setfattr");
    behaves_like_a_plain_directory(
        "",
        r#"long=$(printf 'n%.0s' {1..255}); cp $S/text $long; cp $S/noise $long
           touch ${long}n 2>&1 || true
           for name in .pleatfs .pleatfs.lock user.pleatfs lost+found $'\xff\xfe' $'a\nb'; do
               echo x > "$name"
           done
           setfattr -n user.pleatfs -v mine .pleatfs; getfattr -d .pleatfs lost+found"#,
    );
}

#[test]
fn special_files_keep_their_kind() {
    needs!(root);
    behaves_like_a_plain_directory(
        "",
        "mkfifo pipe; mknod null c 1 3; mknod wide b 4000 70000; ln -s nowhere link; ln -P link twin
         echo through > pipe & cat pipe; wait; stat -c '%F %t %T %h' *",
    );
}

#[test]
fn rename_can_exchange_or_refuse_to_replace() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.in_every_layout("echo file > a; mkdir b; echo inner > b/f");
    for n in 0..LAYOUT_COUNT {
        let [a, b] = ["a", "b"].map(|name| scratch.path(format!("mnt/algorithm{n}:d/{name}")));
        assert_eq!(renameat_with(CWD, &a, CWD, &b, RenameFlags::NOREPLACE), Err(Errno::EXIST));
        renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE).unwrap();
    }
    assert_eq!(scratch.in_every_layout("echo 2 >> b; cat a/f b"), ["inner\nfile\n2\n"; 7]);
    scratch.finish_after_remount("");
}

#[test]
fn times_keep_their_nanoseconds_through_a_late_flush() {
    needs!();
    behaves_like_a_plain_directory(
        "",
        "cp $S/text f; sync f; echo logged >> f; touch -d @1000000000.123456789 f
         exec 3> open; echo buffered >&3; touch -d @-5.25 open; exec 3>&-
         stat -c '%.9X %.9Y' f open",
    );
}

#[test]
fn every_kind_of_change_moves_the_modification_time() {
    needs!("xfs_io");
    let script = "cp $S/text f; cp $S/noise other
        for change in 'pwrite -q 0 4k' 'truncate 8k' 'fpunch 0 4k' 'falloc 0 1m' 'copy_range other'; do
            for direct in '' -d; do
                touch -d @1000 f; xfs_io $direct -c \"$change\" f; find f -newermt @2000
            done
        done";
    behaves_like_a_plain_directory("", script);
    behaves_like_a_plain_directory("--cache 0", script);
}

#[test]
fn the_limit_on_links_is_that_of_the_store() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -b 4096", "64M");
    scratch.write("store/0", "x");
    for name in 1..64_999 {
        std::fs::hard_link(scratch.path("store/0"), scratch.path(format!("store/{name}"))).unwrap();
    }
    scratch.mount("");
    assert_eq!(scratch.sh("ln mnt/0 mnt/last; stat -c %h mnt/0"), "65000\n");
    scratch.fails(1, "ln mnt/0 mnt/beyond", "Too many links");
    scratch.finish();
}

#[test]
fn a_tmpfile_has_no_link_and_with_o_excl_never_gets_one() {
    use rustix::fs::{AtFlags, CWD, Mode, OFlags};
    use std::os::fd::AsRawFd;
    needs!();
    let scratch = Scratch::mounted("");
    for (flags, expected) in
        [(OFlags::EXCL, Err(rustix::io::Errno::NOENT)), (OFlags::empty(), Ok(()))]
    {
        let file = rustix::fs::open(
            scratch.path("mnt"),
            flags | OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC,
            Mode::RWXU,
        )
        .unwrap();
        assert_eq!(rustix::fs::fstat(&file).unwrap().st_nlink, 0);
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        assert_eq!(
            rustix::fs::linkat(CWD, path, CWD, scratch.path("mnt/f"), AtFlags::SYMLINK_FOLLOW),
            expected
        );
    }
    scratch.finish();
}

/// Device numbers swap at a reboot, and `tar -g` would then take one top for the other.
#[test]
fn the_tops_of_two_mounts_have_different_numbers_that_last() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.sh("mkdir mnt/d; pleatfs mount --log log other second");
    let numbers = || scratch.sh("stat -c %i mnt second");
    let before = numbers();
    let (top, other) = before.trim().split_once('\n').unwrap();
    assert_ne!(top, other);
    let listed = |dir: &str, name: &str| {
        let entries = rustix::fs::Dir::new(std::fs::File::open(scratch.path(dir)).unwrap());
        let is_named =
            |entry: &rustix::fs::DirEntry| entry.file_name().to_bytes() == name.as_bytes();
        entries.unwrap().flatten().find(is_named).unwrap().ino().to_string()
    };
    assert_eq!([listed("mnt", "."), listed("mnt/d", "..")], [top; 2]);
    scratch.remount("");
    assert_eq!(numbers(), before);
}
