//! The sequential and database tests of "Design and Evaluation of a Compressed File System".

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::patience::Patience;
use crate::inputs;
use crate::metric::Metric;
use crate::trial::{Trial, timed};

const REQUEST: usize = 128 << 10;
const READS: usize = 100;

/// Reads from start to end, and fails unless the file holds exactly `expected`.
fn read_through(file: &File, expected: &[u8]) -> Result<()> {
    let mut buffer = vec![0; REQUEST.min(expected.len() + 1)];
    let mut offset = 0;
    loop {
        let len = file.read_at(&mut buffer, offset as u64)?;
        ensure!(expected[offset..].starts_with(&buffer[..len]), "wrong bytes after {offset}");
        if len == 0 {
            ensure!(offset == expected.len(), "the file ends early, at {offset}");
            return Ok(());
        }
        offset += len;
    }
}

fn read(top: &Path, expected: &[u8]) -> Result<()> {
    read_through(&File::open(top.join("data"))?, expected)
}

fn create(trial: &mut Trial, bytes: &[u8]) -> Result<()> {
    trial.change("create", |top| inputs::store(top.join("data"), bytes))?;
    trial.note_length("create", bytes.len() as u64)
}

/// Writes a file, reads it uncached, and then many times.
pub fn sequential(trial: &mut Trial, bytes: &[u8], limit: Option<Duration>) -> Result<()> {
    create(trial, bytes)?;
    trial.read("uncached read", |top| read(top, bytes))?;
    let again = |top: &Path| {
        let patience = Patience::new(limit);
        (1..=READS).try_for_each(|done| read(top, bytes).and(Ok(patience.check(done, READS)?)))
    };
    trial.measure("reads", false, |top| read(top, bytes), again)
}

/// Rounds of open, changes to random records, a sequential read, and close.
#[derive(Clone, Copy)]
pub struct Database {
    record: usize,
    changes: usize,
}

impl Database {
    pub const PLAIN: Self = Self { record: 64, changes: 50 };
    pub const FORCED_SPACE: Self = Self { record: 256, changes: 100 };
    const ROUNDS: usize = 10;

    /// The time of the step `database` is also reported split into `changes` and `reads`.
    pub fn run(self, trial: &mut Trial, bytes: &[u8], limit: Option<Duration>) -> Result<()> {
        create(trial, bytes)?;
        let mut model = bytes.to_vec();
        let rounds = |top: &Path| self.change(&top.join("data"), &mut model, &Patience::new(limit));
        let reading = trial.change("database", rounds)?.as_secs_f64();
        trial.note_length("database", bytes.len() as u64)?;
        trial.note("changes", Metric::Time, trial.figure("database", Metric::Time)? - reading);
        trial.note("reads", Metric::Time, reading);
        trial.untimed(|top| read(top, &model))
    }

    /// Changes the file and `model` alike, and returns the time spent in the sequential reads.
    fn change(self, path: &Path, model: &mut [u8], patience: &Patience) -> Result<Duration> {
        let records = model.len() / self.record;
        ensure!(records > 0, "the data is shorter than one record of {} bytes", self.record);
        let mut rng = Rng::with_seed(4);
        let mut found = vec![0; self.record];
        let mut reading = Duration::ZERO;
        for round in 0..Self::ROUNDS {
            let file = File::options().read(true).write(true).open(path)?;
            for change in 1..=self.changes {
                let offset = rng.usize(..records) * self.record;
                let record = &mut model[offset..][..self.record];
                file.read_exact_at(&mut found, offset as u64)?;
                ensure!(found == record, "wrong bytes in the record at {offset}");
                record.fill_with(|| rng.lowercase() as u8);
                file.write_all_at(record, offset as u64)?;
                patience.check(round * self.changes + change, Self::ROUNDS * self.changes)?;
            }
            reading += timed(|| read_through(&file, model))?.0;
        }
        Ok(reading)
    }
}
