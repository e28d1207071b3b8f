//! Everything at once: writers, readers and mapped files, under a disk that fills and empties, read
//! errors that pass, live commands and signals.
//!
//! `PLEATFS_MIXED_SECONDS` sets how long each of the two tests runs, and `PLEATFS_MIXED_SEED` what
//! is done. How the threads interleave is up to chance.

mod user;
mod weather;

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Pid, Signal};

use self::user::{Habit, User};
use self::weather::{Weather, run};
use super::harness::{eventually, exit_code, is_mount_point, needs, variable};
use super::read_errors::WITH_FAULTS;
use crate::support::Scratch;

const HABITS: [Habit; 6] =
    [Habit::Log, Habit::Log, Habit::Edit, Habit::Edit, Habit::Map, Habit::Log];
const OPTIONS: [&str; 5] = ["", "", "--cache 1M", "--refresh 0.1", "--cache 4M --dedup"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Unmount,
    /// The users go on with their open files for a while.
    Signal,
    /// The disk is full when the files are closed, and stays so.
    UnmountWhileFull,
    SecondSignal,
    Kill,
}

fn play_in(scratch: &Scratch, disk: &str, launch: impl Fn(&str) -> String) {
    scratch.build_read_faults();
    std::fs::copy(std::env::current_exe().unwrap(), scratch.path("tests")).unwrap();
    // The disk is mounted in the test's own namespace, and goes with it.
    let setup = format!("mkdir disk mnt; {disk}; mkdir disk/store; ln -s disk/store .");
    let said = scratch.sh(&launch(&setup));
    assert!(said.contains("rounds were clean"), "{said}");
    print!("{said}");
}

const EXT4: &str = "truncate -s 400M image; mkfs.ext4 -q -m 0 image; mount -o loop image disk";
const ROUNDS: &str = "./tests --ignored --exact --nocapture mounted::mixed::rounds";

#[test]
fn the_rules_hold_with_everything_at_once() {
    needs!(root, "cc", "mkfs.ext4");
    let scratch = Scratch::new();
    play_in(&scratch, EXT4, |setup| scratch.isolated(&format!("{setup}\n{ROUNDS}")));
}

#[test]
fn the_rules_hold_with_everything_at_once_without_root() {
    needs!(root, "cc", "setpriv", "setfattr", "mkfs.ext4");
    let scratch = Scratch::new();
    // Before Linux 6.6 tmpfs has no user xattrs, which conversions need.
    let disk = format!(
        "mount -t tmpfs -o size=400M tmpfs disk
        setfattr -n user.trial disk || {{ umount disk; {EXT4}; }}"
    );
    play_in(&scratch, &disk, |setup| scratch.unprivileged(setup, ROUNDS));
}

#[test]
#[ignore = "the two tests above run it, each in a directory and a namespace that it has prepared"]
fn rounds() {
    assert!(std::path::Path::new("read_faults.so").exists(), "this is not to be run by itself");
    let seed = variable("PLEATFS_MIXED_SEED", 1);
    let (mut rng, start) = (Rng::with_seed(seed), Instant::now());
    let mut users: Vec<User> =
        HABITS.iter().enumerate().map(|(n, &habit)| User::new(n, habit, rng.fork())).collect();
    let mut endings = [
        Ending::Unmount,
        Ending::Signal,
        Ending::UnmountWhileFull,
        Ending::SecondSignal,
        Ending::Kill,
    ];
    let mut count = 0;
    while count < endings.len() || start.elapsed().as_secs() < variable("PLEATFS_MIXED_SECONDS", 0)
    {
        if count % endings.len() == 0 {
            rng.shuffle(&mut endings);
        }
        let (ending, options) = (endings[count % endings.len()], rng.choice(OPTIONS).unwrap());
        eprintln!("seed {seed}, round {count}: {ending:?} with {options:?}");
        play_round(&mut users, ending, options, &mut rng);
        count += 1;
    }
    let [done, refused] = [0, 1].map(|n| users.iter().map(|user| user.counts[n]).sum::<u64>());
    assert!(refused > 0, "no fault ever reached a user");
    println!(
        "{count} rounds were clean: {done} calls succeeded, and {refused} were refused for a reason"
    );
}

fn is_mounted() -> bool {
    is_mount_point(&std::env::current_dir().unwrap().join("mnt"))
}

fn serve(options: &str) -> Child {
    let script =
        format!("{WITH_FAULTS} exec pleatfs mount --foreground --log log {options} store mnt");
    let daemon = Command::new("bash").args(["-c", &script]).spawn().unwrap();
    eventually("the mount", is_mounted);
    daemon
}

/// Kills the daemon if a round fails, so that no thread goes on waiting for it.
struct Undertaker(Pid);

impl Drop for Undertaker {
    fn drop(&mut self) {
        if std::thread::panicking() {
            _ = rustix::process::kill_process(self.0, Signal::KILL);
        }
    }
}

fn play_round(users: &mut [User], ending: Ending, options: &str, rng: &mut Rng) {
    let mut daemon = serve(options);
    let undertaker = Undertaker(Pid::from_child(&daemon));
    let signal = |signal| rustix::process::kill_process(undertaker.0, signal).unwrap();
    let (weather, is_over) = (Weather::default(), AtomicBool::new(false));
    users.iter_mut().for_each(User::begin);
    let names: Vec<String> = users.iter().map(|user| user.path.clone()).collect();
    let mut commands = rng.fork();
    std::thread::scope(|scope| {
        let (weather, is_over) = (&weather, &is_over);
        for user in users.iter_mut() {
            let path = user.path.clone();
            if user.habit == Habit::Log {
                scope.spawn(move || user::follow(&path, weather, is_over));
            }
            scope.spawn(move || user.work(weather, is_over));
        }
        let _ends_the_threads = scopeguard::guard((), |()| {
            weather.stop_opening();
            is_over.store(true, SeqCst);
        });
        let commander = scope.spawn(|| weather.send_commands(&names, &mut commands));
        for _ in 0..4 {
            weather.pass(rng);
            if rng.bool() {
                signal(Signal::HUP);
            }
        }
        weather.stop_opening();
        commander.join().unwrap();
        if ending != Ending::Unmount {
            weather.await_openers();
        }
        match ending {
            Ending::Unmount => {}
            Ending::UnmountWhileFull => weather.fill_for_good(),
            Ending::Signal | Ending::SecondSignal => {
                signal([Signal::TERM, Signal::INT][rng.usize(..2)]);
                weather.pass(rng);
                eventually("the mount is detached", || !is_mounted());
            }
            Ending::Kill => {}
        }
        if let Ending::SecondSignal | Ending::Kill = ending {
            weather.expect_death();
            match ending {
                Ending::Kill => run(&format!("kill_with_standby {}", daemon.id())).unwrap(),
                _ => signal(Signal::TERM),
            }
            eventually("the daemon is gone", || daemon.try_wait().unwrap().is_some());
        }
        std::thread::sleep(Duration::from_millis(300));
    });

    if let Ending::Unmount | Ending::UnmountWhileFull | Ending::Kill = ending {
        run("pleatfs unmount mnt").unwrap();
    }
    match ending {
        Ending::Kill => assert_eq!(daemon.wait().unwrap().signal(), Some(libc::SIGKILL)),
        Ending::SecondSignal => assert_eq!(exit_code(daemon), Some(1)),
        // An exit with 0 vouches for all, even for a file whose last `close` was refused.
        _ => match exit_code(daemon) {
            Some(0) => users.iter_mut().for_each(User::note_saved),
            code => {
                assert_eq!((ending, code), (Ending::UnmountWhileFull, Some(1)));
                assert!(!users.iter().all(User::has_all_saved), "no `close` told of the loss");
            }
        },
    }
    drop(undertaker);

    run("rm -f disk/filler; sync -f disk; pleatfs check store/").unwrap();
    let daemon = serve("--read-only");
    let _undertaker = Undertaker(Pid::from_child(&daemon));
    users.iter_mut().for_each(|user| user.verify(ending == Ending::UnmountWhileFull));
    run("pleatfs unmount mnt").unwrap();
    assert_eq!(exit_code(daemon), Some(0));
}
