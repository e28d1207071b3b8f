//! Reading and writing a file's bytes, in every way that Linux has.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{FlockOperation, SeekFrom};
use rustix::io::Errno;

use super::harness::{behaves_like_a_plain_directory, kernel_version, needs, with_samples};
use crate::support::{LAYOUT_COUNT, PREFIXES, Scratch, text};

pub const EVERYDAY: &str = "
    cp $S/text a; cat $S/noise >> a; echo more >> a
    mkdir d; cp a d/b; mv d/b d/c; cp a gone; rm gone; : > empty
    dd if=$S/noise of=a bs=1000 seek=70 count=90 conv=notrunc status=none
    truncate -s 123456 d/c; truncate -s 400000 d/c
    grep -ac warning a d/c; ls -l a d/c empty | cut -d' ' -f1; stat -c %s a d/c; cat a | cksum";

#[test]
fn everyday_tools_work() {
    needs!();
    behaves_like_a_plain_directory("", EVERYDAY);
}

#[test]
fn everyday_tools_work_under_every_prefix_of_a_file() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    let edit = |file: &str| {
        scratch.sh(&format!(
            "cp text {file}~; mv {file}~ {file}; cat noise >> {file}; truncate -s 900000 {file}
             dd if=noise of={file} bs=999 seek=9 count=99 conv=notrunc"
        ))
    };
    edit("expected");
    PREFIXES.iter().for_each(|prefix| _ = edit(&format!("mnt/{prefix}f")));
    scratch.sh("for f in mnt/*; do cmp expected $f; done");
    scratch.finish_after_remount("");
}

#[test]
fn a_write_only_handle_appends_after_a_remount() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.in_every_layout("echo some > f");
    scratch.remount("");
    assert_eq!(scratch.in_every_layout("echo more >> f; cat f"), ["some\nmore\n"; 7]);
    scratch.finish_after_remount("");
}

#[test]
fn direct_synchronous_and_mapped_writes_agree_with_buffered_ones() {
    needs!("xfs_io");
    let script = "
        cp $S/text f
        dd if=$S/noise of=f bs=4096 seek=3 count=20 conv=notrunc oflag=direct status=none
        dd if=$S/noise of=f bs=777 seek=300 count=3 conv=notrunc oflag=sync status=none
        dd if=$S/noise of=f bs=50 count=2 conv=notrunc oflag=append,dsync status=none
        xfs_io -c 'mmap -w 0 600k' -c 'mwrite -S 65 1000 200000' -c 'mwrite -S 66 500000 9' f
        dd if=f bs=64k iflag=direct status=none | cksum";
    behaves_like_a_plain_directory("", script);
    behaves_like_a_plain_directory("--cache 0", script);
}

#[test]
fn a_temporary_file_can_be_dropped_or_given_a_name() {
    needs!("xfs_io");
    behaves_like_a_plain_directory(
        "",
        "xfs_io -T -c 'pwrite -q 0 100k' .; ls
         xfs_io -T -c 'pwrite -q 0 100k' -c 'flink f' -c 'pwrite -q -S 1 90k 20k' .; ls",
    );
}

#[test]
fn fallocate_extends_punches_and_zeroes() {
    needs!();
    behaves_like_a_plain_directory(
        "",
        "cp $S/text f; fallocate -l 800000 f; fallocate -n -l 2M f; stat -c %s f
         fallocate -p -o 1000 -l 300000 f; fallocate -z -o 650001 -l 250000 f; stat -c %s f",
    );
}

#[test]
fn writes_on_their_way_to_the_daemon_are_no_hole() {
    needs!();
    let (scratch, data) = (Scratch::mounted(""), crate::support::noise(1, 24 << 20));
    for round in 0..6 {
        let file = File::create(scratch.path("mnt/f")).unwrap();
        file.write_all_at(&data, 0).unwrap();
        if round % 2 == 1 {
            std::fs::remove_file(scratch.path("mnt/f")).unwrap();
        }
        // An old kernel queues the writes, and returns.
        rustix::fs::syncfs(&file).unwrap();
        assert_eq!(rustix::fs::seek(&file, SeekFrom::Hole(0)), Ok(24 << 20));
        assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(24 << 20)), Err(Errno::NXIO));
    }
    scratch.finish();
}

#[test]
fn a_sparse_copy_of_an_open_file_has_its_buffered_data() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    for prefix in PREFIXES {
        let file = File::create(scratch.path(format!("mnt/{prefix}f"))).unwrap();
        file.set_len(20 << 20).unwrap();
        file.write_all_at(b"buffered", 8 << 20).unwrap();
        let found = [SeekFrom::Data(0), SeekFrom::Hole(8 << 20), SeekFrom::Data(13 << 20)]
            .map(|from| rustix::fs::seek(&file, from));
        if kernel_version() >= (6, 16) {
            assert!(
                found[1].is_ok_and(|hole| ((8 << 20) + 8..=12 << 20).contains(&hole)),
                "{prefix}"
            );
            assert_eq!((found[0], found[2]), (Ok(8 << 20), Err(Errno::NXIO)), "{prefix}");
        } else {
            assert_eq!(found, [Ok(0), Ok(20 << 20), Ok(13 << 20)], "{prefix}");
        }
        file.write_all_at(b"later", 17 << 20).unwrap();
        scratch.sh(&format!("cp --sparse=always mnt/{prefix}f copy; cmp mnt/{prefix}f copy"));
    }
    scratch.finish_after_remount("");
}

#[test]
fn a_terabyte_of_holes_takes_no_space() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.in_every_layout("truncate -s 1T f; echo end >> f");
    scratch.remount("");
    let found = scratch.in_every_layout("stat -c %s f; tail -c 4 f; test $(stat -c %b f) -lt 200");
    assert_eq!(found, ["1099511627780\nend\n"; 7]);
    scratch.finish();
}

#[test]
fn growing_past_the_largest_file_fails_at_once() {
    needs!();
    let scratch = Scratch::mounted("");
    for prefix in PREFIXES {
        let file = File::create(scratch.path(format!("mnt/{prefix}f"))).unwrap();
        let largest = pleatfs::MAX_FILE_SIZE;
        assert_eq!(rustix::fs::ftruncate(&file, largest + 1), Err(Errno::FBIG));
        let flags = rustix::fs::FallocateFlags::empty();
        assert_eq!(rustix::fs::fallocate(&file, flags, largest, 1), Err(Errno::FBIG));
        file.write_all_at(b"z", largest - 1).unwrap();
        file.sync_all().unwrap();
        // The kernel's cache takes a whole page without asking, so only the sync can refuse it.
        let beyond = file.write_all_at(&[1; 4096], largest).and_then(|()| file.sync_all());
        assert_eq!(beyond.unwrap_err().raw_os_error(), Some(libc::EFBIG), "{prefix}");
    }
    scratch.remount_after_loss("f");
    assert_eq!(scratch.sh("tail -qc 1 mnt/*"), "z".repeat(PREFIXES.len()));
}

#[test]
fn copy_file_range_copies_whole_files_and_parts() {
    needs!("xfs_io");
    behaves_like_a_plain_directory(
        "",
        "cp $S/text a; cp $S/noise part
         xfs_io -f -c 'copy_range a' whole
         xfs_io -f -c 'copy_range a' algorithm2:other
         xfs_io -c 'copy_range -s 1234 -d 250000 -l 200000 a' part
         xfs_io -c 'copy_range -s 0 -d 400000 -l 131072 a' a",
    );
}

#[test]
fn a_whole_copy_keeps_the_compressed_bytes() {
    needs!("xfs_io");
    let scratch = with_samples();
    scratch.sh("RUST_LOG=warn,fuser=error,pleatfs::fs=debug pleatfs mount --log log store mnt");
    for n in 0..LAYOUT_COUNT {
        let script = "cp $S/text a; xfs_io -f -c 'copy_range a' b; cmp a b";
        scratch.sh_in(&format!("mnt/algorithm{n}:d"), script);
        scratch.take_log_line(&["700000 bytes were copied without decoding"]);
    }
    scratch.finish_after_remount("");
}

#[test]
fn locks_exclude_through_every_name() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.in_every_layout("echo x > a; ln a b");
    for n in 0..LAYOUT_COUNT {
        let path = |name| scratch.path(format!("mnt/algorithm{n}:d/{name}"));
        let holder = File::options().write(true).open(path("a")).unwrap();
        let rival = File::open(path("b")).unwrap();
        rustix::fs::flock(&holder, FlockOperation::LockExclusive).unwrap();
        let attempt = rustix::fs::flock(&rival, FlockOperation::NonBlockingLockShared);
        assert_eq!(attempt, Err(Errno::WOULDBLOCK));
        rustix::fs::flock(&holder, FlockOperation::Unlock).unwrap();
        rustix::fs::flock(&rival, FlockOperation::NonBlockingLockShared).unwrap();
    }
    scratch.finish();
}

#[test]
fn du_shows_the_stored_size_and_df_the_disk_of_the_store() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    let script = "test -e f || cp $S/text f; du -B1 --apparent-size f
                  test $n = 0 || test $(du -B1 f | cut -f1) -lt 350000; test $(stat -c %b f) -gt 8";
    for _ in 0..2 {
        assert_eq!(scratch.in_every_layout(script), ["700000\tf\n"; 7]);
        scratch.remount("");
    }
    assert_eq!(scratch.sh("df --output=size mnt"), scratch.sh("df --output=size store"));
    scratch.finish();
}

#[test]
fn holes_are_found_to_the_page_in_the_default_layout() {
    needs!("xfs_io");
    let scratch = Scratch::mounted("");
    let write = "xfs_io -f -c 'pwrite -q 4k 4k' -c 'pwrite -q 16k 100k' -c 'pwrite -q 1100k 2m' -c 'fpunch 2m 8k' -c 'truncate 5m'";
    let expected = "HOLE 0 DATA 4096 HOLE 8192 DATA 16384 HOLE 118784 DATA 1126400 HOLE 2097152 DATA 2105344 HOLE 3223552\n";
    let seek = |name: &str| {
        scratch.sh(&format!("xfs_io -r -c 'seek -a -r 0' mnt/{name} | tail -n +2 | xargs"))
    };
    scratch.sh(&format!("{write} mnt/f; cp --sparse=never mnt/f mnt/copy"));
    assert_eq!(seek("f"), expected);
    scratch.remount("");
    assert_eq!([seek("f"), seek("copy")], [expected; 2]);
    scratch.sh("pleatfs convert --cold mnt; pleatfs compact mnt");
    assert_eq!(seek("f"), expected);
    scratch.finish();
}

#[test]
fn fallocate_is_refused_where_the_range_would_not_fit_uncompressed() {
    needs!(root);
    let scratch = Scratch::new();
    scratch.store_on("-t tmpfs -o size=8M tmpfs");
    scratch.mount("");
    scratch.sh("fallocate -l 7M mnt/f; head -c 20M <(yes) > mnt/g");
    scratch.await_idle();
    scratch.sh("fallocate -l 26M mnt/g");
    for command in ["-l 9M mnt/f", "-n -l 1T mnt/f", "-z -l 40M mnt/g"] {
        scratch.fails(1, &format!("fallocate {command}"), "No space");
    }
    assert_eq!(scratch.sh("stat -c %s mnt/f mnt/g; head -n 1 mnt/g"), "7340032\n27262976\ny\n");
    scratch.finish();
}

#[test]
fn a_log_that_is_synced_in_large_pieces_is_written_once_and_compressed() {
    needs!("getfattr");
    let scratch = Scratch::mounted("");
    let log = text(1, 5_000_000);
    scratch.write("source", &log);
    // Not from this process: another test's child would close its copy of the descriptor, which flushes.
    scratch.sh("dd if=source of=mnt/log bs=500000 oflag=sync status=none");
    scratch.await_idle();
    let written: usize =
        scratch.sh("getfattr --only-values -n system.pleatfs.written mnt").parse().unwrap();
    let stored = scratch.taken("store/log");
    assert!(stored < log.len() / 2 && written < stored * 5 / 4, "{written} for {stored}");
    scratch.remount("");
    assert!(scratch.read("mnt/log") == log);
    scratch.finish();
}
