//! One large file: streamed, read at random, and overwritten.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::inputs::len_of;
use crate::metric::Metric;
use crate::sites::Mount;
use crate::trial::{Trial, timed};

const PAGE: usize = 4096;

fn file_in(top: &Path) -> PathBuf {
    top.join("large")
}

pub fn copy(from: &Path, to: &Path) -> Result<()> {
    let [from, to] =
        [("if", from), ("of", to)].map(|(end, path)| format!("{end}={}", path.display()));
    run!("dd bs=1M conv=fsync status=none", from, to).map(drop)
}

fn read(top: &Path) -> Result<()> {
    run!("dd of=/dev/null bs=1M status=none", format!("if={}", file_in(top).display())).map(drop)
}

/// The steps `write` and `read`. The other steps in this module need the file that `write` leaves.
pub fn stream(trial: &mut Trial, source: &Path) -> Result<()> {
    trial.change("write", |top| copy(source, &file_in(top)))?;
    trial.note_length("write", len_of(source)?)?;
    if trial.wants(&["read"]) {
        trial.read("read", read)?;
        trial.note_length("read", len_of(source)?)?;
    }
    compare(trial, source)
}

fn compare(trial: &mut Trial, source: &Path) -> Result<()> {
    if trial.is_first {
        trial.untimed(|top| run!("cmp", source, file_in(top)).map(drop))
    } else {
        Ok(())
    }
}

/// Runs all wanted steps that use a file of a few hundred megabytes.
pub fn all_in_turn(trial: &mut Trial, source: &Path) -> Result<()> {
    stream(trial, source)?;
    if trial.wants(&["read-without-root"]) {
        read_without_root(trial, "read-without-root")?;
    }
    if trial.wants(&["random-read"]) {
        read_at_random(trial, "random-read", source, 3000)?;
    }
    if trial.wants(&["small-writes"]) {
        let from = format!("if={}", source.display());
        trial.change("small-writes", |top| {
            run!(
                "dd bs=4K count=16K conv=fsync status=none",
                from,
                format!("of={}", top.join("small").display())
            )
        })?;
    }
    if trial.wants(&["overwrite"]) { Overwrites::few(2000).run(trial, source) } else { Ok(()) }
}

/// Stores the file as cold, then reads and overwrites it. Other filesystems keep it as it was written.
pub fn cold(trial: &mut Trial, source: &Path) -> Result<()> {
    trial.change("cold", |top| copy(source, &file_in(top)))?;
    if trial.subject().is_pleatfs() {
        trial.change("cold", |top| run!("pleatfs convert --cold", file_in(top)).map(drop))?;
    }
    trial.note_length("cold", len_of(source)?)?;
    trial.read("cold:read", read)?;
    read_at_random(trial, "cold:random-read", source, 3000)?;
    Overwrites { step: "cold:overwrite", ..Overwrites::few(2000) }.run(trial, source)
}

/// Packs the file, and reads it. Other filesystems keep it as it was written.
pub fn at_rest(trial: &mut Trial, source: &Path) -> Result<()> {
    trial.change("at-rest", |top| copy(source, &file_in(top)))?;
    if trial.subject().is_pleatfs() {
        trial.change("at-rest", |top| run!("pleatfs convert --pack --cold", top).map(drop))?;
    }
    trial.note_length("at-rest", len_of(source)?)?;
    trial.read("at-rest:read", read)?;
    read_at_random(trial, "at-rest:random-read", source, 3000)
}

pub fn machine_code(trial: &mut Trial, source: &Path) -> Result<()> {
    trial.change("code", |top| copy(source, &file_in(top)))?;
    trial.read("code:read", read)?;
    read_without_root(trial, "code:read-without-root")?;
    compare(trial, source)
}

fn read_without_root(trial: &mut Trial, step: &'static str) -> Result<()> {
    let is_pleatfs = trial.subject().is_pleatfs();
    let reset =
        |top: &Path| if is_pleatfs { Mount::containing(top)?.reset_read_ahead() } else { Ok(()) };
    trial.measure(step, false, reset, read)
}

fn random_offsets(source: &Path, count: usize, seed: u64) -> Result<Vec<u64>> {
    let pages = len_of(source)? / PAGE as u64;
    ensure!(pages > 0, "{source:?} is shorter than one page");
    let mut rng = Rng::with_seed(seed);
    Ok((0..count).map(|_| rng.u64(..pages) * PAGE as u64).collect())
}

fn read_pages(file: &File, offsets: &[u64]) -> Result<Vec<u8>> {
    let mut pages = vec![0; offsets.len() * PAGE];
    for (page, &offset) in pages.chunks_mut(PAGE).zip(offsets) {
        file.read_exact_at(page, offset)?;
    }
    Ok(pages)
}

fn read_at_random(
    trial: &mut Trial,
    step: &'static str,
    source: &Path,
    count: usize,
) -> Result<()> {
    let offsets = random_offsets(source, count, 5)?;
    let pages = trial.read(step, |top| read_pages(&File::open(file_in(top))?, &offsets))?;
    ensure!(pages == read_pages(&File::open(source)?, &offsets)?, "wrong bytes were read");
    Ok(())
}

/// Puts random pages of the source in random places, with a sync after each batch.
#[derive(Clone, Copy)]
pub struct Overwrites {
    step: &'static str,
    count: usize,
    batch: usize,
    sync: fn(&File) -> io::Result<()>,
}

impl Overwrites {
    pub const SUSTAINED: Self =
        Self { step: "sustained", count: 100_000, batch: 32, sync: File::sync_data };

    pub fn few(count: usize) -> Self {
        Self { step: "overwrite", count, batch: 100, sync: File::sync_all }
    }

    pub fn run_on_copy(self, trial: &mut Trial, source: &Path) -> Result<()> {
        trial.untimed(|top| copy(source, &file_in(top)))?;
        self.run(trial, source)
    }

    pub fn run(self, trial: &mut Trial, source: &Path) -> Result<()> {
        let (from, to) =
            (random_offsets(source, self.count, 6)?, random_offsets(source, self.count, 7)?);
        let original = File::open(source)?;
        let slowest = trial.change(self.step, |top| {
            let (file, mut slowest) =
                (File::options().write(true).open(file_in(top))?, Duration::ZERO);
            for (from, to) in from.chunks(self.batch).zip(to.chunks(self.batch)) {
                let pages = read_pages(&original, from)?;
                let (time, ()) = timed(|| {
                    let mut writes = pages.chunks(PAGE).zip(to);
                    writes.try_for_each(|(page, &offset)| file.write_all_at(page, offset))?;
                    Ok((self.sync)(&file)?)
                })?;
                slowest = slowest.max(time);
            }
            Ok(slowest)
        })?;
        trial.note(self.step, Metric::Slowest, slowest.as_secs_f64());
        if !trial.is_first {
            return Ok(());
        }
        let moved: HashMap<u64, u64> = to.into_iter().zip(from).collect();
        trial.untimed(|top| {
            let file = File::open(file_in(top))?;
            for offset in (0..len_of(source)? / PAGE as u64).map(|page| page * PAGE as u64) {
                let expected = read_pages(&original, &[*moved.get(&offset).unwrap_or(&offset)])?;
                ensure!(read_pages(&file, &[offset])? == expected, "wrong bytes at {offset}");
            }
            Ok(())
        })
    }
}
