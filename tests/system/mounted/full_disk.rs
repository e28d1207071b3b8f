//! A store whose disk is full.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::harness::{AS_NOBODY, close, eventually, exit_code, needs, with_samples};
use crate::support::{LAYOUT_COUNT, Scratch, noise};

const NO_SPACE: &str = "No space left on device";

fn on_small_disk() -> Scratch {
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096 -I 256", "24M");
    scratch.mount("");
    scratch
}

/// Takes all of the disk that is free, from outside the store.
fn fill(scratch: &Scratch) {
    scratch.await_idle();
    scratch.sh("for step in 1M 4k 4k; do
                    sync -f disk; dd if=/dev/zero bs=$step >> disk/filler || true
                done");
}

#[test]
fn changes_that_need_space_fail_and_harm_nothing() {
    needs!(root, "mkfs.ext4");
    let scratch = on_small_disk();
    scratch.in_every_layout("cp $S/text f; sync f");
    fill(&scratch);
    for n in 0..LAYOUT_COUNT {
        let file = format!("mnt/algorithm{n}:d/f");
        let write = format!("dd if=noise of={file} bs=300k conv=notrunc,fsync");
        scratch.fails(1, &format!("{write} oflag=append"), NO_SPACE);
        // Chunks grow, which in layouts 1, 2 and 4 shifts the rest. Layout 0 needs no more space.
        if n != 0 {
            scratch.fails(1, &write, NO_SPACE);
        }
        let convert =
            format!("pleatfs convert --algorithm {} --codec none {file}", (n + 1) % LAYOUT_COUNT);
        scratch.fails(1, &convert, NO_SPACE);
    }
    let intact = "cmp -n 700000 $S/text f; tail -c +700001 f | cmp -n $(($(stat -c %s f) - 700000)) - $S/noise";
    scratch.in_every_layout(intact);
    scratch.remount("");
    scratch.in_every_layout(intact);
    scratch.in_every_layout(": > f; test ! -s f; rm f");
    eventually("the space is free", || {
        scratch.command("cp noise mnt/new 2>/dev/null").status().unwrap().success()
    });
    scratch.unmount();
    scratch.sh("pleatfs check store/");
}

#[test]
fn a_writer_that_never_syncs_is_stopped_and_the_synced_part_is_intact() {
    needs!(root, "mkfs.ext4");
    let scratch = on_small_disk();
    let megabyte = noise(3, 1 << 20);
    for name in (0..LAYOUT_COUNT).map(|n| format!("mnt/algorithm{n}:f")) {
        let mut file = File::create(scratch.path(&name)).unwrap();
        file.write_all(&megabyte).and_then(|()| file.sync_all()).unwrap();
        let error = (0..2000).find_map(|_| file.write_all(&megabyte).err());
        assert_eq!(error.and_then(|error| error.raw_os_error()), Some(libc::ENOSPC), "{name}");
        drop(file);
        for _ in 0..2 {
            let kept = scratch.read(&name);
            assert!(kept.len() >= megabyte.len(), "{name}");
            assert!(
                kept.chunks(1 << 20).all(|part| megabyte.starts_with(part)),
                "{name} has a gap"
            );
            scratch.remount("");
        }
        scratch.sh(&format!("rm {name}"));
        scratch.await_idle();
        scratch.sh("sync -f disk; test $(df --output=avail -k mnt | tail -1) -gt 10000");
    }
}

#[test]
fn a_rename_whose_conversion_does_not_fit_still_renames() {
    needs!(root, "mkfs.ext4");
    let scratch = on_small_disk();
    scratch.sh("cp text mnt/f");
    fill(&scratch);
    scratch.sh("mv mnt/f mnt/algorithm0:f");
    scratch.remount("");
    scratch.take_log_line(&["algorithm0:f", NO_SPACE]);
    scratch.sh("cmp text mnt/algorithm0:f");
    scratch.finish();
}

fn empty(scratch: &Scratch) {
    scratch.sh("rm disk/filler; sync -f disk");
}

fn open_log(scratch: &Scratch, name: &str) -> File {
    File::options().read(true).append(true).create(true).open(scratch.path(name)).unwrap()
}

/// Appends until a write is refused for want of space, and adds to `accepted` what was not.
#[track_caller]
fn append_until_full(log: &mut File, accepted: &mut Vec<u8>) {
    for _ in 0..20_000 {
        let batch = noise(accepted.len() as u64, 50_001);
        match log.write(&batch) {
            Ok(count) => accepted.extend(&batch[..count]),
            Err(error) => return assert_eq!(error.raw_os_error(), Some(libc::ENOSPC)),
        }
    }
    panic!("a gigabyte was accepted for a full disk");
}

/// A disk with 2 MB of space, and plenty behind `filler`.
fn nearly_full(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096 -I 256", "600M");
    scratch.sh("echo plain > store/plain; fallocate -l $(($(df --output=avail disk | tail -1) - 2000))k disk/filler");
    scratch.mount(options);
    scratch
}

#[test]
fn an_open_log_loses_nothing_and_goes_on_once_there_is_space() {
    needs!(root, "mkfs.ext4");
    for (name, options) in [
        ("log", ""),
        ("algorithm2:log", "--codec lz4 --refresh 0"),
        ("plain", ""),
        ("log", "--cache 0"),
    ] {
        let (scratch, name) = (nearly_full(options), format!("mnt/{name}"));
        let mut log = open_log(&scratch, &name);
        let mut accepted = scratch.read(&name);
        append_until_full(&mut log, &mut accepted);
        // Reading goes on, also at the end of the file and through the writer's own descriptor.
        let mut end = [0; 200];
        assert_eq!(log.read_at(&mut end, accepted.len() as u64 - 100).unwrap(), 100, "{name}");
        assert!(scratch.exits(0, &format!("dd if={name} bs=1M iflag=direct")).stdout == accepted);

        empty(&scratch);
        log.write_all(b"space again").unwrap();
        accepted.extend(b"space again");
        close(log).unwrap();
        scratch.remount("");
        assert!(scratch.read(&name) == accepted, "{name} with {options:?}");
        scratch.finish();
    }
}

#[test]
fn a_log_that_is_being_followed_has_no_gap_after_its_writer_starts_again() {
    needs!(root, "mkfs.ext4");
    let (scratch, mut accepted) = (nearly_full(""), Vec::new());
    let mut log = open_log(&scratch, "mnt/log");
    let follower = File::open(scratch.path("mnt/log")).unwrap();
    append_until_full(&mut log, &mut accepted);
    close(log).unwrap();

    empty(&scratch);
    scratch.sh("echo restarted >> mnt/log; sync mnt/log");
    accepted.extend(b"restarted\n");
    drop(follower);
    scratch.remount("");
    assert!(scratch.read("mnt/log") == accepted);
    scratch.finish();
}

#[test]
fn on_a_disk_that_is_full_already_the_first_write_says_so() {
    needs!(root, "mkfs.ext4");
    let scratch = on_small_disk();
    scratch.sh("cp text mnt/f");
    fill(&scratch);
    for name in ["mnt/f", "mnt/new"] {
        let mut log = File::options().append(true).create(true).open(scratch.path(name)).unwrap();
        assert_eq!(
            log.write(b"line\n").map_err(|error| error.raw_os_error()),
            Err(Some(libc::ENOSPC)),
            "{name}"
        );
        close(log).unwrap();
    }
    scratch.sh("cmp text mnt/f");
}

#[test]
fn a_slow_writer_hears_of_a_full_disk_without_filling_any_cache() {
    needs!(root, "mkfs.ext4");
    let scratch = on_small_disk();
    let mut log = open_log(&scratch, "mnt/log");
    log.write_all(b"first\n").unwrap();
    scratch.sh("for step in 1M 4k 4k; do sync -f disk; dd if=/dev/zero bs=$step >> disk/filler || true; done");
    let mut accepted = b"first\n".to_vec();
    eventually("a refusal", || {
        log.write_all(b"line\n").map(|()| accepted.extend(b"line\n")).is_err()
    });
    empty(&scratch);
    close(log).unwrap();
    scratch.remount("");
    assert_eq!(scratch.read("mnt/log"), accepted);
}

#[test]
fn a_logger_that_fills_the_disk_loses_nothing_at_an_unmount() {
    needs!(root, "mkfs.ext4");
    for name in ["log", "plain", "algorithm1:log", "algorithm2:log", "algorithm5:log"] {
        let (scratch, name) = (nearly_full(""), format!("mnt/{name}"));
        let mut log = open_log(&scratch, &name);
        let mut accepted = scratch.read(&name);
        append_until_full(&mut log, &mut accepted);
        close(log).unwrap();
        scratch.remount("");
        assert!(accepted.len() > 500_000 && scratch.read(&name) == accepted, "{name}");
    }
}

#[test]
fn status_fails_while_the_disk_refuses_writes() {
    needs!(root, "mkfs.ext4");
    let scratch = on_small_disk();
    scratch.sh("cp text mnt/f");
    fill(&scratch);
    scratch.fails(1, "echo line >> mnt/f", NO_SPACE);
    assert_eq!(scratch.json(1, "pleatfs status --json mnt")[0]["state"], "stalled");
    empty(&scratch);
    scratch.sh("pleatfs status mnt");
}

#[test]
fn the_reserve_is_at_most_a_fiftieth_of_the_disk() {
    needs!(root, "mkfs.ext4");
    for size in ["24M", "600M"] {
        let scratch = Scratch::new();
        scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096 -I 256", size);
        scratch.mount("");
        let disk = || rustix::fs::statvfs(scratch.path("disk")).unwrap();
        let (before, _writer) = (disk(), open_log(&scratch, "mnt/log"));
        let taken = before.f_bavail - disk().f_bavail;
        assert!((before.f_blocks / 100..=before.f_blocks / 50 + 1).contains(&taken), "{taken}");
    }
}

#[test]
fn stores_to_a_map_that_do_not_fit_fail_every_call_that_could_tell() {
    needs!(root, "mkfs.ext4");
    let scratch = nearly_full("");
    scratch.unmount();
    let daemon = scratch.serve("");
    let file =
        File::options().read(true).write(true).create_new(true).open(scratch.path("mnt/big"));
    let file = file.unwrap();
    file.set_len(20 << 20).unwrap();
    #[expect(unsafe_code)]
    // SAFETY: nothing else changes the file.
    unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap().copy_from_slice(&noise(1, 20 << 20));
    assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    scratch.exits(1, "sync -f mnt");
    assert_eq!(close(file).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    assert_eq!(scratch.json(1, "pleatfs status --json mnt")[0]["stalled"][0]["path"], "big");
    scratch.fails(1, "pleatfs unmount mnt", "could not be stored: big");
    assert_eq!(exit_code(daemon), Some(1));
    scratch.take_log_line(&["big", "lost its last writes"]);
    scratch.sh("pleatfs check store/");
}

#[test]
fn unmount_fails_for_a_loss_that_comes_while_it_waits() {
    needs!(root, "mkfs.ext4", "python3");
    let scratch = nearly_full("");
    let script = r#"python3 -c "
import mmap, os, time
file = os.open('mnt/big', os.O_RDWR | os.O_CREAT); os.ftruncate(file, 5 << 20)
mapped = mmap.mmap(file, 0); print(flush=True); time.sleep(0.3); mapped[:] = os.urandom(5 << 20)
" | { read; until pleatfs unmount mnt 2>&1 | tee said >&2 && exit; ! grep -q busy said; do :; done; exit 1; }"#;
    scratch.fails(1, script, "could not be stored: big");
}

#[test]
fn one_write_that_is_larger_than_the_free_space_is_refused_whole() {
    needs!(root, "mkfs.ext4");
    let scratch = nearly_full("");
    let mut file = open_log(&scratch, "mnt/big");
    assert_eq!(file.write(&noise(1, 20 << 20)).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    file.write_all(b"small").unwrap();
    close(file).unwrap();
    scratch.remount("");
    assert_eq!(scratch.read("mnt/big"), b"small");
}

#[test]
fn compress_needs_no_space_for_a_reserve() {
    needs!(root, "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.ext4 -q -m 0 -b 4096 -I 256", "600M");
    scratch.sh("for n in {1..40}; do seq $n 50000 > store/$n; done; cksum store/* > before; sync -f disk
                fallocate -l $(($(df --output=avail disk | tail -1) - 8000))k disk/filler
                pleatfs compress --no-autostart disk/store; cksum store/* | cmp - before
                pleatfs unmount disk/store; sync -f disk; test $(df --output=avail disk | tail -1) -gt 12000");
}

#[test]
fn a_conversion_that_runs_out_of_space_gives_it_back() {
    needs!(root, "mkfs.btrfs");
    for make in ["cp large store/f", "pleatfs put --codec zstd store large f"] {
        let scratch = Scratch::new();
        scratch.store_on_image("mkfs.btrfs -q", "200M");
        let free = || {
            scratch
                .sh("sync -f disk; df --output=avail -B1 disk | tail -1")
                .trim()
                .parse::<usize>()
                .unwrap()
        };
        scratch.write("large", noise(1, free() * 6 / 10));
        scratch.sh(&format!("as_store store/; {make}"));
        let (stored, space) = (scratch.read("store/f"), free());
        scratch.fails(1, "pleatfs convert --algorithm 3 --codec lz4 store/", NO_SPACE);
        assert!(scratch.read("store/f") == stored, "{make}");
        eventually("the space is back", || free() > space * 9 / 10);
    }
}

#[test]
fn a_conversion_whose_new_form_only_just_fits_is_finished_on_btrfs() {
    needs!(root, "mkfs.btrfs");
    let scratch = Scratch::new();
    scratch.store_on_image("mkfs.btrfs -q", "200M");
    scratch.write("large", noise(1, 50 << 20));
    scratch
        .sh("as_store store/; cp large store/f; sync -f disk; pleatfs convert --algorithm 3 store/
                test $(stat -c %s store/f) -lt 53000000; pleatfs get store/ f - | cmp - large");
}

#[test]
fn root_learns_of_a_loss_in_a_mount_that_is_closed_to_it() {
    needs!(root, "mkfs.ext4", "python3", "setpriv");
    let scratch = nearly_full("");
    scratch.sh("pleatfs unmount mnt; umount disk");
    let script = format!(
        r#"mount -o loop image disk; chown 65534:65534 store/ mnt; {AS_NOBODY} pleatfs mount store mnt
        {AS_NOBODY} python3 -c "
import mmap, os
file = os.open('mnt/big', os.O_RDWR | os.O_CREAT); os.ftruncate(file, 20 << 20)
mmap.mmap(file, 0)[:] = os.urandom(20 << 20)"
        pleatfs unmount mnt"#
    );
    scratch.fails(1, &scratch.isolated(&script), "could not be stored: big");
}
