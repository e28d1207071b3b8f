//! A model of several writers on a disk that fills and empties: every byte that a `write` accepts is
//! there after an unmount, while the disk is still full.
//!
//! `PLEATFS_FILLING_ROUNDS` sets how many mounts there are, and `PLEATFS_FILLING_SEED` what is written.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use super::harness::{close, eventually, needs, variable};
use crate::support::{Scratch, noise, text};

const EXT4: &str = "mkfs.ext4 -q -m 0 -b 4096 -I 256 -N 20000 -E lazy_journal_init=1";
const XFS: &str = "mkfs.xfs -q";
const ROUNDS: &str = "./tests --ignored --exact --nocapture mounted::filling::rounds";

/// The disk is so large that its reserve covers the kernel's cache, even without root.
fn play(mkfs: &str, launch: impl Fn(&Scratch, &str) -> String) {
    let scratch = Scratch::new();
    std::fs::copy(std::env::current_exe().unwrap(), scratch.path("tests")).unwrap();
    let setup = format!(
        "mkdir disk mnt; truncate -s $(($(awk '/MemTotal/ {{print $2}}' /proc/meminfo) / 2 + 2000000))k image
         {mkfs} image; mount -o loop image disk; mkdir disk/store; ln -s disk/store ."
    );
    let said = scratch.sh(&launch(&scratch, &setup));
    assert!(said.contains("rounds were clean"), "{said}");
    print!("{said}");
}

fn as_root(scratch: &Scratch, setup: &str) -> String {
    scratch.isolated(&format!("{setup}\n{ROUNDS}"))
}

fn as_nobody(scratch: &Scratch, setup: &str) -> String {
    scratch.unprivileged(setup, ROUNDS)
}

#[test]
fn every_accepted_byte_is_kept_on_ext4() {
    needs!(root, "mkfs.ext4");
    play(EXT4, as_root);
}

#[test]
fn every_accepted_byte_is_kept_on_ext4_without_root() {
    needs!(root, "mkfs.ext4", "setpriv");
    play(EXT4, as_nobody);
}

#[test]
fn every_accepted_byte_is_kept_on_xfs() {
    needs!(root, "mkfs.xfs");
    play(XFS, as_root);
}

#[test]
fn every_accepted_byte_is_kept_on_xfs_without_root() {
    needs!(root, "mkfs.xfs", "setpriv");
    play(XFS, as_nobody);
}

#[track_caller]
fn run(script: &str) {
    let ran = Command::new("bash").args(["-euc", script]).output().unwrap();
    let log = std::fs::read_to_string("log").unwrap_or_default();
    assert!(ran.status.success(), "{script}\n{}\n{log}", String::from_utf8_lossy(&ran.stderr));
}

/// Takes from outside the store all of the disk but `left` KiB.
fn fill(left: u64) {
    run(&format!(
        "over=$(($(df --output=avail disk | tail -1) - {left} - 256))
         [ $over -le 0 ] || fallocate -l ${{over}}k disk/filler$RANDOM$RANDOM || true
         [ {left} != 0 ] || for step in 1M 4k; do dd if=/dev/zero bs=$step >> disk/ballast || true; done"
    ));
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Habit {
    /// Appends lines to one open file.
    Logger,
    /// Appends large blocks that do not compress.
    Copier,
    /// Overwrites pages, and syncs now and then.
    Database,
    /// Makes and closes small files.
    Unpacker,
    /// Opens, appends and closes.
    Shell,
}

const WRITERS: [(Habit, &str); 7] = [
    (Habit::Logger, "log"),
    (Habit::Copier, "copy"),
    (Habit::Database, "db"),
    (Habit::Unpacker, "small"),
    (Habit::Shell, "history"),
    (Habit::Logger, "algorithm3:log"),
    (Habit::Database, "plain"),
];

struct Writer {
    habit: Habit,
    name: &'static str,
    rng: Rng,
    /// What each of its files has to hold.
    model: BTreeMap<String, Vec<u8>>,
    open: Option<File>,
    accepted: u64,
}

#[derive(Default)]
struct Counts {
    calls: AtomicU64,
    refusals: AtomicU64,
}

impl Writer {
    fn step(&mut self) -> io::Result<()> {
        let (habit, rng) = (self.habit, &mut self.rng);
        let number = if habit == Habit::Unpacker { self.model.len() } else { 0 };
        let path = format!("mnt/{}{number}", self.name);
        let mut options = File::options();
        options.read(habit == Habit::Database).write(true).create(true);
        let file = self.open.take().map_or_else(|| options.open(&path), Ok)?;
        let model = self.model.entry(path.clone()).or_default();
        let (offset, data) = match habit {
            Habit::Logger | Habit::Shell => (model.len(), text(rng.u64(..), rng.usize(1..3000))),
            Habit::Copier => (model.len(), noise(rng.u64(..), rng.usize(1..256 << 10))),
            Habit::Unpacker => (0, noise(rng.u64(..), rng.usize(1..20_000))),
            Habit::Database => (rng.usize(1..500) * 4096, noise(rng.u64(..), 4096)),
        };
        let written = file.write_at(&data, offset as u64).map(|count| {
            model.resize(model.len().max(offset + count), 0);
            model[offset..][..count].copy_from_slice(&data[..count]);
            self.accepted += count as u64;
        });
        if habit == Habit::Database && rng.u8(..20) == 0 {
            file.sync_data().unwrap_or_else(|error| panic!("fsync of {path}: {error}"));
        }
        match habit {
            Habit::Unpacker | Habit::Shell => {
                close(file).unwrap_or_else(|error| panic!("close of {path}: {error}"))
            }
            _ => self.open = Some(file),
        }
        written
    }

    fn work(&mut self, counts: &Counts, is_over: &AtomicBool) {
        while !is_over.load(SeqCst) {
            if let Err(error) = self.step() {
                assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{}", self.name);
                counts.refusals.fetch_add(1, SeqCst);
            }
            counts.calls.fetch_add(1, SeqCst);
            // The fastest writer would otherwise make nearly all of the calls.
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        if let Some(file) = self.open.take() {
            close(file).unwrap_or_else(|error| panic!("close of {}: {error}", self.name));
        }
    }

    fn verify(&self) {
        for (path, model) in &self.model {
            let kept = std::fs::read(path).unwrap_or_else(|error| panic!("{path}: {error}"));
            assert!(
                kept == *model,
                "{path} has {} of {} bytes, or others",
                kept.len(),
                model.len()
            );
        }
    }
}

fn advance(counter: &AtomicU64, by: u64) {
    let goal = counter.load(SeqCst) + by;
    eventually("the writers go on", || counter.load(SeqCst) >= goal);
}

#[test]
#[ignore = "the tests above run it, each in a directory and a namespace that it has prepared"]
fn rounds() {
    assert!(std::path::Path::new("disk/store").exists(), "this is not to be run by itself");
    let seed = variable("PLEATFS_FILLING_SEED", 1);
    let (mut rng, counts) = (Rng::with_seed(seed), Counts::default());
    let mut writers = WRITERS.map(|(habit, name)| Writer {
        habit,
        name,
        rng: rng.fork(),
        model: BTreeMap::new(),
        open: None,
        accepted: 0,
    });
    std::fs::write("store/plain0", "plain").unwrap();
    writers[6].model.insert("mnt/plain0".into(), b"plain".into());
    let rounds = variable("PLEATFS_FILLING_ROUNDS", 2);
    for round in 0..rounds {
        eprintln!("seed {seed}, round {round}");
        run("rm -f disk/filler* disk/ballast; pleatfs mount --log log store mnt");
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let _ends_the_threads = scopeguard::guard((), |()| is_over.store(true, SeqCst));
            for writer in &mut writers {
                scope.spawn(|| writer.work(&counts, &is_over));
            }
            // Another program takes all at once, or the writers themselves take the rest.
            for left in [[rng.u64(1000..6000), 0], [0, rng.u64(1000..6000)]][round as usize % 2] {
                run("rm -f disk/filler* disk/ballast; sync -f disk");
                advance(&counts.calls, rng.u64(200..600));
                // The reserve gives back by halves what it held while space was ample, so this is repeated.
                let goal = counts.refusals.load(SeqCst) + 100;
                let are_refused = (0..200).any(|_| {
                    fill(left);
                    advance(&counts.calls, 100 + left / 8);
                    counts.refusals.load(SeqCst) >= goal
                });
                assert!(are_refused, "the writers go on though the disk is full");
            }
        });
        run("pleatfs unmount mnt");
        fill(0);
        run("pleatfs check store/; pleatfs mount --log log store mnt");
        writers.iter().for_each(Writer::verify);
        run("pleatfs unmount mnt");
    }
    let accepted: u64 = writers.iter().map(|writer| writer.accepted).sum();
    println!("{rounds} rounds were clean: {accepted} bytes, and {:?} refusals", counts.refusals);
}
