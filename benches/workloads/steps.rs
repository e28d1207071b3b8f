//! Single workloads on any filesystem. The scripts time them, since the unmount counts too.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::data::log_lines;
use crate::operations::{Database, Patience, append_synced, open, open_to_change, timed};

const PAGE: usize = 4096;

#[derive(clap::Subcommand)]
pub enum Step {
    /// Read random 4 KiB pages, print the seconds taken, then compare them with the original's
    RandomReads { count: usize, original: PathBuf, file: PathBuf },
    /// Overwrite random 4 KiB pages with random pages of the original, with fsync after each 100
    Overwrites { count: usize, original: PathBuf, file: PathBuf },
    /// The same with fdatasync after each 32, and print the seconds of the slowest such batch
    SustainedOverwrites { count: usize, original: PathBuf, file: PathBuf },
    /// Append lines of about 100 bytes, with fsync after each
    SyncedAppends { count: usize, file: PathBuf },
    /// Run the database test on a file that is a copy of the original
    ChangeRecords { original: PathBuf, file: PathBuf },
}

impl Step {
    pub fn run(self) -> Result<()> {
        let endless = Patience::new(None);
        match self {
            Self::RandomReads { count, original, file } => random_reads(count, &original, &file),
            Self::Overwrites { count, original, file } => {
                overwrites(count, &original, &file, 100, File::sync_all).map(drop)
            }
            Self::SustainedOverwrites { count, original, file } => {
                let slowest = overwrites(count, &original, &file, 32, File::sync_data)?;
                Ok(writeln!(io::stdout(), "{}", slowest.as_secs_f64())?)
            }
            Self::SyncedAppends { count, file } => {
                append_synced(&file, &log_lines().take(count).collect::<Vec<_>>(), &endless)
            }
            Self::ChangeRecords { original, file } => {
                Database::PLAIN.run(&file, &mut std::fs::read(original)?, &endless).map(drop)
            }
        }
    }
}

fn random_page_offsets(path: &Path, count: usize, seed: u64) -> Result<Vec<u64>> {
    let pages = open(path)?.metadata()?.len() / PAGE as u64;
    ensure!(pages > 0, "{path:?} is shorter than one page");
    let mut rng = Rng::with_seed(seed);
    Ok((0..count).map(|_| rng.u64(..pages) * PAGE as u64).collect())
}

fn read_pages(path: &Path, offsets: &[u64]) -> Result<Vec<u8>> {
    let file = open(path)?;
    let mut pages = vec![0; offsets.len() * PAGE];
    for (page, &offset) in pages.chunks_mut(PAGE).zip(offsets) {
        file.read_exact_at(page, offset)?;
    }
    Ok(pages)
}

fn random_reads(count: usize, original: &Path, path: &Path) -> Result<()> {
    let offsets = random_page_offsets(original, count, 5)?;
    let (time, pages) = timed(|| read_pages(path, &offsets))?;
    ensure!(pages == read_pages(original, &offsets)?, "{path:?} gave wrong bytes");
    Ok(writeln!(io::stdout(), "{}", time.as_secs_f64())?)
}

/// Returns the time of the slowest batch.
fn overwrites(
    count: usize,
    original: &Path,
    path: &Path,
    batch_len: usize,
    sync: fn(&File) -> io::Result<()>,
) -> Result<Duration> {
    let (sources, targets) =
        (random_page_offsets(original, count, 6)?, random_page_offsets(path, count, 7)?);
    let (file, mut slowest) = (open_to_change(path)?, Duration::ZERO);
    for (sources, targets) in sources.chunks(batch_len).zip(targets.chunks(batch_len)) {
        let pages = read_pages(original, sources)?;
        let (time, ()) = timed(|| {
            let mut writes = pages.chunks(PAGE).zip(targets);
            writes.try_for_each(|(page, &offset)| file.write_all_at(page, offset))?;
            Ok(sync(&file)?)
        })?;
        slowest = slowest.max(time);
    }
    Ok(slowest)
}
