//! The same random system calls go to a mount and to a plain directory.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::PathBuf;

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, Mode, OFlags, RenameFlags, XattrFlags};

use super::harness::needs;
use super::snapshot::Snapshot;
use crate::support::{LAYOUT_COUNT, Scratch, noise, text};

const NAMES: [&str; 5] = ["a", "b", "c", "algorithm2:e", "algorithm5:f"];
const DIRECTORIES: [&str; 5] = ["", "", "", "d", "d/d"];
const SPAN: u64 = 300_000;

/// One of the two trees, with the files that are open in it.
struct Side {
    root: PathBuf,
    open: [Option<File>; 4],
}

fn done<E: Into<io::Error>>(result: Result<(), E>) -> io::Result<String> {
    result.map(|()| String::new()).map_err(Into::into)
}

impl Side {
    fn path(&self, rng: &mut Rng) -> PathBuf {
        self.root.join(rng.choice(DIRECTORIES).unwrap()).join(rng.choice(NAMES).unwrap())
    }

    /// Makes the call that `seed` stands for, and returns what a program would learn from it.
    fn call(&mut self, seed: u64) -> Result<String, Option<i32>> {
        let rng = &mut Rng::with_seed(seed);
        let slot = rng.usize(..self.open.len());
        let result = match &self.open[slot] {
            Some(file) if rng.u8(..10) < 6 => self.call_on_file(file, rng),
            _ if rng.u8(..3) == 0 => {
                let extras = [OFlags::empty(), OFlags::CREATE, OFlags::CREATE | OFlags::EXCL];
                let rare = [OFlags::TRUNC, OFlags::APPEND, OFlags::DSYNC].get(rng.usize(..9));
                let flags = rng.choice(extras).unwrap() | rare.copied().unwrap_or(OFlags::empty());
                let flags = flags | OFlags::RDWR | OFlags::CLOEXEC;
                let opened = rustix::fs::open(self.path(rng), flags, Mode::from_raw_mode(0o644));
                done(opened.map(|fd| self.open[slot] = Some(fd.into())))
            }
            _ => self.call_on_names(rng),
        };
        result.map_err(|error| error.raw_os_error())
    }

    fn call_on_names(&self, rng: &mut Rng) -> io::Result<String> {
        let (path, other) = (self.path(rng), self.path(rng));
        let directory = self.root.join(rng.choice(["d", "d/d", "other"]).unwrap());
        match rng.u8(..13) {
            0 => done(fs::create_dir(directory)),
            1 => done(fs::remove_dir(directory)),
            2 => done(fs::rename(directory, self.root.join(rng.choice(["d", "other"]).unwrap()))),
            3 | 4 => done(fs::remove_file(path)),
            5 => done(fs::hard_link(path, other)),
            6 => done(std::os::unix::fs::symlink(rng.choice(NAMES).unwrap(), path)),
            7 | 8 => {
                let flags = [RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE];
                done(rustix::fs::renameat_with(CWD, path, CWD, other, rng.choice(flags).unwrap()))
            }
            9 => done(fs::set_permissions(
                path,
                fs::Permissions::from_mode(rng.u32(..0o100) | 0o600),
            )),
            10 => done(rustix::fs::setxattr(path, "user.k", &[rng.u8(..)], XattrFlags::empty())),
            11 => done(rustix::fs::removexattr(path, "user.k")),
            _ => fs::read(path).map(|bytes| crc32c::crc32c(&bytes).to_string()),
        }
    }

    fn call_on_file(&self, file: &File, rng: &mut Rng) -> io::Result<String> {
        let limit = rng.choice([100, 5000, 150_000]).unwrap();
        let (at, len) = (rng.u64(..SPAN), rng.usize(1..limit));
        match rng.u8(..11) {
            0..2 => done(file.write_all_at(&text(at, len), at)),
            2 => done(file.write_all_at(&noise(at, len), at)),
            3 => done(file.set_len(at * u64::from(rng.u8(..4) > 0))),
            4 => done(file.sync_data()),
            5 => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let mode = rng.choice([punch, FallocateFlags::empty()]).unwrap();
                done(rustix::fs::fallocate(file, mode, at, len as u64))
            }
            6 => {
                let source = rng.choice(&self.open).unwrap().as_ref().unwrap_or(file);
                let [mut from, mut to] = [rng.u64(..SPAN), at].map(|at| at * u64::from(rng.bool()));
                let count =
                    rustix::fs::copy_file_range(source, Some(&mut from), file, Some(&mut to), len)?;
                Ok(count.to_string())
            }
            7 => file
                .metadata()
                .map(|meta| format!("{} {} {:o}", meta.len(), meta.nlink(), meta.mode())),
            _ => {
                let mut bytes = vec![0; len];
                let count = file.read_at(&mut bytes, at)?;
                Ok(format!("{count} {}", crc32c::crc32c(&bytes)))
            }
        }
    }
}

/// `PLEATFS_SEED` chooses other calls.
fn compare(options: &str) {
    let seed = std::env::var("PLEATFS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut rng = Rng::with_seed(seed);
    for n in 0..LAYOUT_COUNT {
        let options = format!("--algorithm {n} {options}");
        let scratch = Scratch::mounted(&options);
        scratch.sh("mkdir plain");
        for session in 0..3 {
            let context = format!("seed {seed}, {options}, session {session}");
            let mut sides = ["mnt", "plain"]
                .map(|root| Side { root: scratch.path(root), open: Default::default() });
            for step in 0..500 {
                let call = rng.u64(..);
                assert_eq!(sides[0].call(call), sides[1].call(call), "{context}, step {step}");
            }
            drop(sides);
            let before = Snapshot::of(&scratch.path("mnt"));
            before.assert_like(&Snapshot::of(&scratch.path("plain")), &context);
            scratch.remount(&options);
            Snapshot::of(&scratch.path("mnt")).assert_unchanged_since(&before, &context);
        }
        scratch.finish();
    }
}

#[test]
fn random_calls_give_the_same_results_and_trees() {
    needs!();
    compare("");
}

#[test]
fn random_calls_give_the_same_with_no_cache() {
    needs!();
    compare("--cache 0 --block-size 8k");
}

#[test]
fn random_calls_give_the_same_with_dedup_and_a_tiny_cache() {
    needs!();
    compare("--dedup --cache 128k");
}
