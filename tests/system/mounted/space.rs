//! Space comes back by itself, and for little work.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::FallocateFlags;

use super::harness::{eventually, needs};
use crate::support::{MIB, PAGE, Scratch, noise, text};

/// The options and names of the files that give space back without a rewrite.
const FREEING: [(&str, &str); 4] =
    [("", "f"), ("--dedup", "f"), ("--codec lz4", "algorithm3:f"), ("--codec lz4", "algorithm5:f")];

fn open(scratch: &Scratch, name: &str) -> File {
    File::options().read(true).write(true).open(scratch.path(format!("mnt/{name}"))).unwrap()
}

fn punch(file: &File, offset: usize, len: usize) {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, mode, offset as u64, len as u64).unwrap();
}

fn written(scratch: &Scratch) -> usize {
    scratch.daemon_counter("io", "wchar")
}

#[test]
fn a_punch_and_a_cut_free_space_on_a_full_disk() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096", "80M");
    let fill = "for step in 1M 4k; do dd if=/dev/zero bs=$step >> disk/filler || true; done";
    for (options, name) in FREEING {
        let (mut content, stored) = (noise(1, 48 * MIB), format!("store/{name}"));
        scratch.mount(options);
        scratch.write(&format!("mnt/{name}"), &content);
        scratch.remount(options);
        let file = open(&scratch, name);
        scratch.sh(fill);
        punch(&file, MIB + 5, 24 * MIB);
        content[MIB + 5..][..24 * MIB].fill(0);
        eventually("the punched space is back", || scratch.taken(&stored) < 26 * MIB);
        file.sync_all().unwrap();
        scratch.sh(fill);
        file.set_len(26 * MIB as u64 + 9).unwrap();
        content.truncate(26 * MIB + 9);
        eventually("the cut space is back", || scratch.taken(&stored) < 4 * MIB);
        assert!(written(&scratch) < 4 * MIB, "{} bytes written, {name}", written(&scratch));
        drop(file);
        scratch.remount(options);
        assert!(scratch.read(&format!("mnt/{name}")) == content, "{options} {name}");
        scratch.unmount();
        scratch.sh("pleatfs check store/; rm store/* disk/filler; sync -f disk");
    }
}

#[test]
fn a_sync_after_a_large_punch_rewrites_nothing() {
    needs!();
    for (options, name) in FREEING {
        let scratch = Scratch::mounted(options);
        scratch.write(&format!("mnt/{name}"), noise(1, 40 * MIB));
        scratch.remount(options);
        let file = open(&scratch, name);
        punch(&file, 0, 12 * MIB);
        file.write_all_at(&[1; PAGE], 39 * MIB as u64).and_then(|()| file.sync_all()).unwrap();
        drop(file);
        scratch.await_idle();
        assert!(written(&scratch) < MIB, "{} bytes, {options} {name}", written(&scratch));
        scratch.finish();
    }
}

#[test]
fn overwritten_space_comes_back_with_no_later_write() {
    needs!();
    for (options, name) in &FREEING[..3] {
        let scratch = Scratch::mounted(options);
        let (mut content, stored) = (noise(1, 24 * MIB), format!("store/{name}"));
        scratch.write(&format!("mnt/{name}"), &content);
        scratch.remount(options);
        let file = open(&scratch, name);
        // Too few pages of any chunk to be worth merging while the writes go on.
        for offset in (0..content.len()).step_by(16 * PAGE) {
            content[offset..][..6 * PAGE].fill(7);
            file.write_all_at(&[7; 6 * PAGE], offset as u64).unwrap();
        }
        file.sync_data().unwrap();
        eventually("the space is back", || scratch.taken(&stored) < 19 * MIB);
        drop(file);
        scratch.remount(options);
        assert!(scratch.read(&format!("mnt/{name}")) == content, "{options} {name}");
        scratch.finish();
    }
}

#[test]
fn a_cleaning_that_fails_is_logged_once_and_not_tried_at_every_sync() {
    needs!();
    for name in ["f", "algorithm3:f"] {
        let scratch = Scratch::mounted("--block-size 8K");
        let stored = format!("store/{name}");
        scratch.write(&format!("mnt/{name}"), noise(1, 24 * MIB));
        scratch.unmount();
        let mut bytes = scratch.read(&stored);
        bytes[3000] ^= 1;
        scratch.write(&stored, bytes);
        scratch.mount("");
        let file = open(&scratch, name);
        // What this frees is too scattered to be punched out. Layout 3 could not patch the damage.
        let first = if name == "f" { 0 } else { 2 * PAGE };
        for offset in (first..24 * MIB).step_by(2 * PAGE) {
            file.write_all_at(&[7; PAGE], offset as u64).unwrap();
        }
        file.sync_data().unwrap();
        eventually("the failure is logged", || scratch.log().contains("cannot be cleaned"));
        drop(file);
        scratch.await_idle();
        let before = written(&scratch);
        for round in 0..3 {
            let file = open(&scratch, name);
            file.write_all_at(&noise(round, PAGE), 8 << 20).and_then(|()| file.sync_all()).unwrap();
            drop(file);
            scratch.await_idle();
        }
        assert!(written(&scratch) - before < MIB, "{} bytes, {name}", written(&scratch) - before);
        assert_eq!(scratch.log().matches("cannot be cleaned").count(), 1, "{name}");
    }
}

#[test]
fn a_file_that_fills_the_disk_is_compressed_recoded_and_compacted_in_place() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096", "160M");
    scratch.write("original", [noise(1, 90 * MIB), text(1, 20 * MIB)].concat());
    scratch.sh(
        "as_store store; cp original store/f; test $(df --output=avail -m disk | tail -1) -lt 40",
    );
    for command in ["convert", "convert --codec none", "convert --codec lz4", "compact"] {
        scratch.sh(&format!("pleatfs {command} store/; pleatfs get store/ f - | cmp - original"));
    }
    assert!(scratch.taken("store/f") < 98 * MIB, "{} bytes", scratch.taken("store/f"));
    scratch.sh("pleatfs check store/");
}

#[test]
fn copying_a_deduplicated_file_stays_within_the_memory_budget() {
    needs!();
    let scratch = Scratch::mounted("--dedup --cache 16M");
    let file = File::create(scratch.path("mnt/f")).unwrap();
    (0..6000).for_each(|block| file.write_all_at(b"page header", block << 16).unwrap());
    drop(file);
    scratch.remount("--dedup --cache 16M");
    scratch.sh("cat mnt/f > mnt/g; sync mnt/g");
    let peak = scratch.daemon_counter("status", "VmHWM") >> 10;
    assert!(peak < 116, "{peak} MiB");
    scratch.sh("cmp mnt/f mnt/g");
    scratch.finish();
}

#[test]
fn a_punch_and_a_cut_free_space_on_a_full_xfs() {
    needs!(root, "mkfs.xfs");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.xfs -q", "300M");
    scratch.write("whole", noise(1, 4 * MIB));
    scratch.mount("");
    scratch.sh("for f in punched cut emptied; do cp whole mnt/$f; done; pleatfs sync mnt
        fallocate -l $(($(df -B1 --output=avail disk | tail -1) - 1000000)) disk/filler
        for change in 'fallocate -p -o 1M -l 2M mnt/punched' 'truncate -s 1M mnt/cut' 'truncate -s 0 mnt/emptied'; do
            for step in 1M 4k 1k; do sync -f disk; dd if=/dev/zero bs=$step >> disk/filler || true; done
            $change
        done");
    scratch.remount("");
    scratch.sh("head -c 1M whole | cmp - mnt/cut; test ! -s mnt/emptied
                fallocate -p -o 1M -l 2M whole; cmp whole mnt/punched; pleatfs check mnt");
    assert!(scratch.taken("store/punched") + scratch.taken("store/cut") < 4 * MIB);
}
