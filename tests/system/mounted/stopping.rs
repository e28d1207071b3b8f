//! Every orderly way to stop loses nothing.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use rustix::fs::SeekFrom;
use rustix::process::{Pid, Signal};

use super::harness::{close, eventually, exit_code, needs, with_samples};
use crate::support::{PREFIXES, Scratch, noise, text};

#[test]
fn the_store_is_complete_once_unmount_returns() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout("cp $S/text f; sync f; cat $S/noise >> f; mv f algorithm2:f");
    scratch.sh("pleatfs unmount mnt; cp -r store backup; diff -r store backup
        for f in backup/*/*; do pleatfs decode $f - | cmp - <(cat text noise); done");
    assert_eq!(scratch.log(), "");
}

#[test]
fn a_signal_saves_what_open_files_have_buffered() {
    needs!();
    for signal in [Signal::TERM, Signal::INT] {
        let scratch = Scratch::mounted("");
        let open = PREFIXES.map(|prefix| {
            let mut file = File::create(scratch.path(format!("mnt/{prefix}f"))).unwrap();
            file.write_all(&text(1, 300_001)).unwrap();
            file
        });
        scratch.signal_daemon(signal);
        drop(open);
        scratch.await_exit();
        scratch.mount("");
        for prefix in PREFIXES {
            assert!(scratch.read(&format!("mnt/{prefix}f")) == text(1, 300_001), "{prefix}");
        }
        scratch.finish();
    }
}

#[test]
fn other_ways_to_unmount_lose_nothing() {
    needs!(root);
    for unmount in ["fusermount3 -u mnt", "umount mnt", "exec 3< mnt; umount --lazy mnt"] {
        let scratch = with_samples();
        scratch.mount("");
        scratch.in_every_layout("cp $S/text f; sync f; echo logged >> f");
        scratch.sh(unmount);
        scratch.mount("");
        scratch.in_every_layout("echo logged | cat $S/text - | cmp - f");
        scratch.finish();
    }
}

#[test]
fn a_detached_daemon_leaves_its_successor_at_the_mount_point_alone() {
    needs!();
    let scratch = Scratch::mounted("");
    let keeps_it_running = File::create(scratch.path("mnt/f")).unwrap();
    scratch.sh("fusermount3 -uz mnt; pleatfs mount second mnt; echo x > mnt/g");
    scratch.signal_daemon(Signal::TERM);
    drop(keeps_it_running);
    scratch.await_exit();
    assert_eq!(scratch.sh("ls mnt"), "g\n");
}

#[test]
fn a_service_that_writes_on_after_the_signal_loses_no_line() {
    needs!();
    let scratch = Scratch::new();
    let daemon = scratch.serve("");
    let mut log = File::create(scratch.path("mnt/log")).unwrap();
    writeln!(log, "before").unwrap();
    scratch.signal_daemon(Signal::TERM);
    eventually("the mount is detached", || !scratch.is_mounted());
    writeln!(log, "after").and_then(|()| close(log)).unwrap();
    assert_eq!(exit_code(daemon), Some(0));
    assert_eq!(scratch.sh("pleatfs get store log -"), "before\nafter\n");
}

#[test]
fn a_second_signal_stops_at_once_and_the_first_has_saved_what_was_there() {
    needs!();
    let scratch = Scratch::new();
    let (daemon, data) = (scratch.serve(""), noise(1, 40 << 20));
    let mut file = File::create(scratch.path("mnt/f")).unwrap();
    file.write_all(&data).unwrap();
    rustix::process::kill_process(Pid::from_child(&daemon), Signal::TERM).unwrap();
    eventually("the mount is detached", || !scratch.is_mounted());
    rustix::process::kill_process(Pid::from_child(&daemon), Signal::INT).unwrap();
    // The kernel may hold writes of which the daemon knows nothing.
    assert_eq!(exit_code(daemon), Some(1));
    assert!(file.write_all(b"late").and_then(|()| close(file)).is_err());
    assert!(scratch.exits(0, "pleatfs get store f -").stdout == data);
}

#[test]
fn a_working_directory_alone_does_not_keep_a_signalled_daemon() {
    needs!();
    let scratch = Scratch::new();
    let daemon = scratch.serve("");
    let mut idler = scratch.command("cd mnt; echo x > f; exec sleep 600").spawn().unwrap();
    eventually("the write", || scratch.path("mnt/f").metadata().is_ok_and(|meta| meta.len() == 2));
    scratch.signal_daemon(Signal::TERM);
    let code = exit_code(daemon);
    idler.kill().and_then(|()| idler.wait()).unwrap();
    assert_eq!((code, scratch.sh("pleatfs get store f -")), (Some(0), "x\n".into()));
}

#[test]
fn a_hang_up_reopens_the_log_and_without_one_stops_the_daemon() {
    needs!();
    let scratch = Scratch::new();
    let daemon = scratch.serve("");
    scratch.sh(&format!("mv log log.1; kill -HUP {}", daemon.id()));
    eventually("a new log", || scratch.path("log").exists());
    scratch.fails(1, "mkdir mnt/algorithm9:x", "Invalid argument");
    scratch.take_log_line(&["algorithm9:x"]);
    scratch.finish();
    assert_eq!(exit_code(daemon), Some(0));

    scratch.sh("pleatfs mount -f store mnt & until mountpoint -q mnt; do sleep 0.02; done
                kill -HUP $!; wait $!; ! mountpoint -q mnt");
}

#[test]
fn a_daemon_killed_during_a_search_for_holes_is_gone_and_the_program_gets_an_error() {
    needs!(root);
    let (scratch, data) = (Scratch::new(), text(1, 4 << 20));
    scratch.sh("mkdir connections; mount -t fusectl none connections");
    for round in 0..5 {
        let mut daemon = scratch.serve("--no-polling");
        let connection = rustix::fs::minor(scratch.path("mnt").metadata().unwrap().dev());
        let file = File::create(scratch.path("mnt/f")).unwrap();
        let (searched, searches) = std::sync::mpsc::channel();
        let is_gone = std::thread::scope(|scope| {
            scope.spawn(|| {
                while file.write_all_at(&data, 0).is_ok()
                    && rustix::fs::seek(&file, SeekFrom::Hole(0)).is_ok()
                {
                    _ = searched.send(());
                }
            });
            // Nearly all of the time of a turn goes to the search, which waits for the write.
            searches.iter().nth(round).unwrap();
            let before = scratch.daemon_counter("io", "rchar");
            eventually("the next search", || {
                scratch.daemon_counter("io", "rchar") > before + (1 << 20)
            });
            scratch.sh(&format!("kill_with_standby {}", daemon.id()));
            let is_gone = (0..1000).any(|_| {
                std::thread::sleep(Duration::from_millis(20));
                daemon.try_wait().unwrap().is_some()
            });
            // Nothing else would end this test's own hung connection.
            _ = std::fs::write(scratch.path(format!("connections/{connection}/abort")), "1");
            is_gone
        });
        daemon.wait().unwrap();
        drop(file);
        scratch.unmount();
        assert!(is_gone, "round {round}");
    }
}

#[test]
fn a_hang_up_beside_a_stop_signal_is_no_second_stop() {
    needs!();
    let scratch = Scratch::new();
    let daemon = scratch.command("exec pleatfs mount -f store mnt").spawn().unwrap();
    eventually("the mount", || scratch.is_mounted());
    let mut log = File::create(scratch.path("mnt/log")).unwrap();
    // Both are pending when it goes on, as when logind ends a login.
    for signal in [Signal::STOP, Signal::TERM, Signal::HUP, Signal::CONT] {
        rustix::process::kill_process(Pid::from_child(&daemon), signal).unwrap();
    }
    eventually("the mount is detached", || !scratch.is_mounted());
    writeln!(log, "last").and_then(|()| close(log)).unwrap();
    assert_eq!(
        (exit_code(daemon), scratch.sh("pleatfs get store log -")),
        (Some(0), "last\n".into())
    );
}

#[test]
fn a_writer_gets_an_error_once_the_daemon_and_its_standby_are_dead() {
    needs!();
    let scratch = Scratch::mounted("");
    let mut log = File::create(scratch.path("mnt/log")).unwrap();
    writeln!(log, "first")
        .and_then(|()| log.sync_all())
        .and_then(|()| writeln!(log, "second"))
        .unwrap();
    scratch.kill_daemon();
    eventually("a write fails", || writeln!(log, "more").is_err());
}

#[test]
fn what_a_map_has_written_survives_an_unmount_right_after_munmap() {
    needs!(root, "python3");
    let scratch = Scratch::new();
    scratch.write(
        "mapper.py",
        r#"
import ctypes, os, signal, sys, time
libc, size = ctypes.CDLL(None), ctypes.c_size_t(8 << 20)
libc.mmap.restype = ctypes.c_void_p
fd = os.open("mnt/f", os.O_RDWR | os.O_CREAT | os.O_TRUNC)
os.ftruncate(fd, size.value)
start = libc.mmap(None, size, 3, 1, fd, ctypes.c_long(0))
os.close(fd)
if sys.argv[1] == "signal":
    os.kill(int(sys.argv[2]), signal.SIGTERM)
    while os.path.ismount("mnt"): time.sleep(0.01)
for offset in range(0, size.value, 8192): ctypes.memset(start + offset, 1, 4096)
libc.munmap(ctypes.c_void_p(start), size)
libc.umount2(b"mnt", 2)
"#,
    );
    for way in ["signal", "umount"] {
        let daemon = scratch.serve("");
        scratch.sh(&format!("python3 mapper.py {way} {}", daemon.id()));
        assert_eq!(exit_code(daemon), Some(0));
        assert_eq!(scratch.sh("pleatfs get store f - | tr -d '\\0' | wc -c"), "4194304\n", "{way}");
    }
}
