//! Files that grow by small pieces.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::patience::Patience;
use crate::data::log_lines;
use crate::trial::Trial;

fn open_log(path: &Path) -> Result<File> {
    Ok(File::options().append(true).create(true).open(path)?)
}

/// Opens a file, appends to it and closes it, as `>>` does.
pub fn append_once(path: &Path, line: &[u8]) -> Result<()> {
    Ok(open_log(path)?.write_all(line)?)
}

pub fn check_content(path: &Path, expected: &[u8]) -> Result<()> {
    ensure!(fs::read(path)? == expected, "{path:?} has wrong bytes");
    Ok(())
}

/// Grows a file from empty, with `fsync` after each piece.
pub fn synced_appends(
    trial: &mut Trial,
    pieces: &[impl AsRef<[u8]>],
    limit: Option<Duration>,
) -> Result<()> {
    trial.change("append", |top| {
        let (mut log, patience) = (open_log(&top.join("log"))?, Patience::new(limit));
        for (done, piece) in (1..).zip(pieces) {
            log.write_all(piece.as_ref()).and_then(|()| log.sync_all())?;
            patience.check(done, pieces.len())?;
        }
        Ok(())
    })?;
    let whole: Vec<u8> = pieces.iter().flat_map(AsRef::as_ref).copied().collect();
    trial.note_length("append", whole.len() as u64)?;
    trial.untimed(|top| check_content(&top.join("log"), &whole))
}

/// A log of 100 MB, with `fsync` after each 500 kB.
pub fn large_appends(trial: &mut Trial) -> Result<()> {
    let whole: Vec<u8> = log_lines().flat_map(String::into_bytes).take(100_000_000).collect();
    trial.change("large-appends", |top| {
        let mut log = open_log(&top.join("log"))?;
        let append = |piece| log.write_all(piece).and_then(|()| log.sync_all());
        Ok(whole.chunks(500_000).try_for_each(append)?)
    })?;
    trial.untimed(|top| check_content(&top.join("log"), &whole))
}

/// 30,000 lines over 300 logs.
pub fn many_logs(trial: &mut Trial) -> Result<()> {
    const LOGS: usize = 300;
    let lines: Vec<String> = log_lines().take(100 * LOGS).collect();
    let log = |top: &Path, index: usize| top.join(format!("{}.log", index % LOGS));
    trial.change("logs", |top| {
        let mut numbered = lines.iter().enumerate();
        numbered.try_for_each(|(index, line)| append_once(&log(top, index), line.as_bytes()))
    })?;
    trial.untimed(|top| {
        (0..LOGS).try_for_each(|index| {
            let own: String = lines.iter().skip(index).step_by(LOGS).cloned().collect();
            check_content(&log(top, index), own.as_bytes())
        })
    })
}

/// As systemd's journal does: each entry is stored through a map, and an `ftruncate` to the same
/// size then wakes the readers.
pub fn mapped_journal(trial: &mut Trial) -> Result<()> {
    const SIZE: usize = 8 << 20;
    let entries: Vec<String> = log_lines().take(20_000).collect();
    let mut model = vec![0; SIZE];
    let add = |journal: &mut [u8], end: &mut usize, entry: &str| {
        journal[*end..][..entry.len()].copy_from_slice(entry.as_bytes());
        *end += entry.len();
        journal[..8].copy_from_slice(&(*end as u64).to_le_bytes());
    };
    trial.change("journal", |top| {
        let file = File::create_new(top.join("journal"))?;
        rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, SIZE as u64)?;
        #[expect(unsafe_code, reason = "no map of a file is safe")]
        // SAFETY: the file is new, and nobody else changes it while it is mapped.
        let (mut map, mut end) = (unsafe { memmap2::MmapMut::map_mut(&file) }?, 4096);
        entries.iter().try_for_each(|entry| {
            add(&mut map, &mut end, entry);
            Ok(file.set_len(SIZE as u64)?)
        })
    })?;
    let mut end = 4096;
    entries.iter().for_each(|entry| add(&mut model, &mut end, entry));
    trial.untimed(|top| check_content(&top.join("journal"), &model))
}
