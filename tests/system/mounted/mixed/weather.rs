//! What goes on around the users, and which errors that excuses.

use std::io;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{RwLock, RwLockReadGuard};
use std::time::Duration;

use fastrand::Rng;

const FILL: &str = "fallocate -l $(df --output=avail -k disk | tail -1)k disk/filler || true
                    for step in 1M 4k; do dd if=/dev/zero bs=$step >> disk/filler || true; done";
const COMMANDS: [&str; 13] = [
    "info",
    "convert --cold --codec zstd:2",
    "compact",
    "convert --plain",
    "convert --algorithm 0",
    "convert --algorithm 2 --codec lz4",
    "convert --algorithm 3 --codec zstd",
    "convert --algorithm 3 --codec lz4",
    "convert --algorithm 4 --codec lz4",
    "convert --algorithm 5 --codec lz4",
    "convert --algorithm 6 --codec lz4",
    "convert --algorithm 6 --codec zstd",
    "convert --algorithm 6 --codec zstd:1",
];

/// Runs a script, and gives what it complained of if it fails.
pub fn run(script: &str) -> Result<(), String> {
    let ran = Command::new("bash").args(["-ec", script]).env("LC_ALL", "C").output().unwrap();
    let said = [ran.stdout, ran.stderr].concat();
    if ran.status.success() {
        Ok(())
    } else {
        Err(format!("{script}: {}", String::from_utf8_lossy(&said)))
    }
}

/// Each counter is odd while its fault lasts.
#[derive(Default)]
pub struct Weather {
    full: AtomicU64,
    failing: AtomicU64,
    dead: AtomicBool,
    /// The mount is about to go, so nothing may be reached by name any more.
    closing: AtomicBool,
    openers: RwLock<()>,
}

/// The counters when a call began.
#[derive(Clone, Copy)]
pub struct Moment([u64; 2]);

impl Weather {
    pub fn now(&self) -> Moment {
        Moment([self.full.load(SeqCst), self.failing.load(SeqCst)])
    }

    /// Whether a call that began `then` may fail with `errno`.
    pub fn excuses(&self, then: Moment, errno: i32) -> bool {
        let now = self.now();
        let was_bad = |n: usize| then.0[n] % 2 == 1 || now.0[n] != then.0[n];
        self.is_death_expected()
            || (errno == libc::ENOSPC && was_bad(0))
            || ([libc::EIO, libc::EFAULT].contains(&errno) && was_bad(1))
    }

    /// Runs `call`, and panics if it fails with no excuse.
    #[track_caller]
    pub fn judge<T>(&self, what: &str, call: impl FnOnce() -> io::Result<T>) -> Option<T> {
        let then = self.now();
        match call() {
            Ok(result) => Some(result),
            Err(error) if self.excuses(then, error.raw_os_error().unwrap_or(0)) => None,
            Err(error) => panic!("{what}: {error}"),
        }
    }

    /// A spell of good weather, and then one of bad.
    pub fn pass(&self, rng: &mut Rng) {
        let mut pause = |most| std::thread::sleep(Duration::from_millis(rng.u64(10..most)));
        pause(500);
        let (counter, begin, end) = match self.now().0.iter().sum::<u64>() % 6 {
            2 => (&self.failing, "touch fault", "rm fault"),
            _ => (&self.full, FILL, "rm disk/filler; sync -f disk"),
        };
        counter.fetch_add(1, SeqCst);
        run(begin).unwrap();
        pause(1500);
        run(end).unwrap();
        counter.fetch_add(1, SeqCst);
    }

    pub fn fill_for_good(&self) {
        self.full.fetch_add(1, SeqCst);
        run(FILL).unwrap();
    }

    pub fn expect_death(&self) {
        self.dead.store(true, SeqCst);
    }

    pub fn is_death_expected(&self) -> bool {
        self.dead.load(SeqCst)
    }

    pub fn stop_opening(&self) {
        self.closing.store(true, SeqCst);
    }

    pub fn await_openers(&self) {
        drop(self.openers.write());
    }

    /// While this is held, the mount stays in the tree.
    pub fn leave_to_open(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.openers.read().ok().filter(|_| !self.closing.load(SeqCst))
    }

    /// Inspects and converts the files while they are in use.
    pub fn send_commands(&self, paths: &[String], rng: &mut Rng) {
        while let Some(_leave) = self.leave_to_open() {
            let (command, path, then) =
                (rng.choice(COMMANDS).unwrap(), rng.choice(paths).unwrap(), self.now());
            if let Err(said) = run(&format!("pleatfs {command} {path}")) {
                let errno =
                    if said.to_lowercase().contains("no space") { libc::ENOSPC } else { libc::EIO };
                assert!(self.excuses(then, errno), "{said}");
            }
            std::thread::sleep(Duration::from_millis(rng.u64(..300)));
        }
    }
}
