//! Long work on one file, and who has to wait for it. The tests see what ends first, and time nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal};

use super::harness::{eventually, exit_code, needs};
use super::read_errors::WITH_FAULTS;
use crate::support::{MIB, Scratch, text};

/// With slow reads this is a minute of work.
const LARGE: usize = 96 * MIB;
/// Goes before a command. A job in the background inherits a SIGINT that is ignored.
const HEARS_CTRL_C: &str = "env --default-signal=INT";

fn with_large_file(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("original", text(1, LARGE));
    scratch.sh(&format!(
        "pleatfs put --codec lz4 {options} store original large; echo other > store/other"
    ));
    scratch
}

/// Until the file `slow` is removed, a command's reads take long on any machine.
fn mount_with_slow_reads(scratch: &Scratch) {
    scratch.build_read_faults();
    scratch.sh(&format!(
        "touch slow; READ_SLOW=$PWD/slow {WITH_FAULTS} pleatfs mount --log log store mnt"
    ));
}

fn read_so_far(scratch: &Scratch) -> usize {
    scratch.daemon_counter("io", "rchar")
}

fn begin_slow_conversion(scratch: &Scratch, options: &str) -> Child {
    let before = read_so_far(scratch);
    let script = format!("exec {HEARS_CTRL_C} pleatfs convert --codec zstd:3 {options} mnt/large");
    let command = scratch.command(&script).stdout(Stdio::null()).spawn().unwrap();
    eventually("the conversion begins", || read_so_far(scratch) > before + MIB / 8);
    command
}

#[track_caller]
fn interrupt(mut command: Child) {
    assert_eq!(command.try_wait().unwrap(), None, "somebody had to wait for the conversion");
    rustix::process::kill_process(Pid::from_child(&command), Signal::INT).unwrap();
    assert_ne!(exit_code(command), Some(0));
}

const USE_OTHERS: &str = "cat mnt/other; echo hi > mnt/new; sync mnt/new; ls -l mnt";

#[test]
fn a_change_of_codec_holds_nobody_up_and_stops_on_ctrl_c() {
    needs!("cc");
    let scratch = with_large_file("");
    mount_with_slow_reads(&scratch);
    let command = begin_slow_conversion(&scratch, "");
    scratch.sh(&format!(
        "for f in original mnt/large; do dd if=/dev/zero of=$f bs=1M seek=1 count=12 conv=notrunc,fsync; done
         {USE_OTHERS}; dd if=mnt/large iflag=direct bs=1M | cmp - original"
    ));
    interrupt(command);
    let before = read_so_far(&scratch);
    scratch.await_idle();
    assert!(read_so_far(&scratch) - before < 8 * MIB, "the daemon went on converting");
    scratch.sh("rm slow; pleatfs convert --codec zstd:1 mnt/large");
    scratch.remount("");
    scratch.sh("cmp original mnt/large");
    scratch.finish();
}

#[test]
fn a_change_of_layout_holds_up_only_its_own_writers_and_stops_on_ctrl_c() {
    needs!("python3", "cc");
    let scratch = with_large_file("--algorithm 3");
    mount_with_slow_reads(&scratch);
    // Stores to a mapping cannot be held up, and these take all the kernel's slots for write-back.
    // It is a process of its own: ours would close copies of its descriptor whenever it starts one.
    let script = "exec python3 -c \"
import mmap, os, time
files = [open(name, 'r+b') for name in ('original', 'mnt/large')]
maps = [mmap.mmap(file.fileno(), 12 << 20) for file in files]
open('ready', 'w')
while not os.path.exists('go'): time.sleep(0.01)
for view in maps: view.write(b'1' * len(view))
open('written', 'w')
for view in maps: view.flush()\"";
    let writer = scratch.command(script).spawn().unwrap();
    eventually("the writer is ready", || scratch.path("ready").exists());
    let command = begin_slow_conversion(&scratch, "--algorithm 6");
    scratch.write("go", "");
    eventually("the writer has written", || scratch.path("written").exists());
    scratch.sh(&format!("{USE_OTHERS}; cmp original mnt/large"));
    interrupt(command);
    assert_eq!(exit_code(writer), Some(0));
    scratch.sh("rm slow");
    assert_eq!(scratch.info("mnt/large")["codec"], "lz4");
    scratch.remount("");
    scratch.sh("cmp original mnt/large");
    scratch.finish();
}

#[test]
fn a_live_command_shows_progress_within_a_file() {
    needs!("script", "cc");
    let scratch = with_large_file("");
    mount_with_slow_reads(&scratch);
    let script = format!(
        "TERM=xterm script -qfec 'echo $$ > pid; exec {HEARS_CTRL_C} pleatfs convert --codec zstd:3 mnt/large' shown"
    );
    let command = scratch.command(&script).stdout(Stdio::null()).spawn().unwrap();
    eventually("a part of the file is shown as done", || {
        let shown = std::fs::read(scratch.path("shown")).unwrap_or_default();
        let shown = String::from_utf8_lossy(&shown);
        let amounts =
            shown.split(" MB of ").filter_map(|before| before.rsplit(' ').next()?.parse().ok());
        amounts.into_iter().any(|done: f64| (1.0..90.0).contains(&done))
    });
    scratch.sh("kill -INT $(cat pid)");
    assert_ne!(exit_code(command), Some(0));
    scratch.finish();
}

#[test]
fn info_reads_next_to_nothing_of_the_default_layout() {
    needs!();
    let scratch = with_large_file("");
    scratch.mount("");
    let before = read_so_far(&scratch);
    assert_eq!(scratch.info("mnt/large")["algorithm"], 6);
    // This includes the requests, of which each poll by the command takes 4 KiB.
    assert!(read_so_far(&scratch) - before < 64 << 10, "{} bytes", read_so_far(&scratch) - before);
    let pid = scratch.json(0, "pleatfs status --json mnt")[0]["pid"].clone();
    let counts = scratch.sh(&format!(
        "for thread in /proc/{pid}/task/*; do
             if grep -qx command $thread/comm; then sed -n 's/^rchar: //p' $thread/io; fi
         done"
    ));
    let of_file: usize = counts.lines().map(|count| count.parse::<usize>().unwrap()).sum();
    assert!((1..32 << 10).contains(&of_file), "{of_file} bytes of the file");
    scratch.finish();
}

/// Stalls the reads of `command`, and meanwhile reads `mnt/large` and appends to it.
#[track_caller]
fn assert_holds_nobody_up(scratch: &Scratch, command: &str, prepare: impl FnOnce(&File)) {
    scratch.build_read_faults();
    scratch.sh(&format!("READ_STALL=$PWD/stall {WITH_FAULTS} pleatfs mount --log log store mnt"));
    let file = File::options().read(true).append(true).open(scratch.path("mnt/large")).unwrap();
    prepare(&file);
    scratch.write("stall", "");
    let command = scratch.command(command).stdout(Stdio::null()).spawn().unwrap();
    let ends_the_stall =
        scopeguard::guard((), |()| _ = std::fs::remove_file(scratch.path("stall")));
    eventually("the command is at work", || !scratch.read("stall").is_empty());
    scratch.sh("timeout 60 cmp original mnt/large; timeout 60 sh -c 'echo more >> mnt/large; sync mnt/large'");
    drop((ends_the_stall, file));
    assert_eq!(exit_code(command), Some(0));
    scratch.finish();
}

#[test]
fn info_on_a_chained_file_holds_up_neither_its_readers_nor_its_writers() {
    needs!("cc");
    assert_holds_nobody_up(&with_large_file("--algorithm 3"), "pleatfs info mnt/large", |file| {
        file.read_exact_at(&mut [0], 0).unwrap()
    });
}

#[test]
fn a_live_check_that_waits_for_the_disk_holds_nobody_up() {
    needs!("cc");
    let scratch = Scratch::new();
    scratch.write("original", text(1, 700_000));
    scratch.sh("pleatfs put store original large");
    assert_holds_nobody_up(&scratch, "pleatfs check mnt", |_| {});
}
