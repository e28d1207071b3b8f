//! How much space a rewrite would take or free.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use crate::error::Result;
use crate::file::{BackingFile, Cache};
use crate::format::Settings;
use crate::storage::MemoryStorage;
use crate::sys::{DiskSpace, FilesystemKind};

/// Below this, waste is not worth a rewrite.
pub(crate) const NEGLIGIBLE_WASTE: u64 = 8 << 10;
const MIN_SAMPLES: u64 = 8;
const GOLDEN_RATIO: f64 = 1.618_033_988_75;
const SAMPLE_LEN: u64 = 64 << 10;

/// The bytes that this process could still write to the disk of `inode`.
pub(crate) fn free_space(inode: impl AsFd) -> Result<u64> {
    let disk = DiskSpace::of(&inode, FilesystemKind::of(&inode)?)?;
    Ok(disk.free_for(rustix::process::geteuid().as_raw()))
}

/// The stored size that `file` would have with `settings`, from evenly spread samples of about
/// `sampled` bytes in all.
pub(crate) fn estimate(
    file: &BackingFile,
    settings: Option<Settings>,
    sampled: u64,
) -> Result<u64> {
    let Some(settings) = settings else { return Ok(file.size()) };
    let mut sample =
        BackingFile::create(Arc::new(MemoryStorage::default()), settings, &Cache::default())?;
    let sample_len = SAMPLE_LEN.max(settings.block_size().into());
    let mut buf = vec![0; sample_len.min(file.size()) as usize];
    let samples = (sampled / sample_len).max(MIN_SAMPLES);
    let stride = (file.size() / samples).next_multiple_of(sample_len).max(sample_len);
    let (mut start, mut phase) = (0, 0.0);
    // Each sample lies at another place in its stride, or data that repeats could show only one side.
    while let Some(data) =
        file.next_data(start + (phase * (stride / sample_len) as f64) as u64 * sample_len)?
    {
        let len = file.read_at(data.start, &mut buf)?;
        sample.write_at(sample.size(), &buf[..len])?;
        (start, phase) = ((data.start / stride + 1) * stride, (phase + GOLDEN_RATIO) % 1.0);
    }
    sample.settle()?;
    let scale = file.data_len()?.max(1) as f64 / sample.size().max(1) as f64;
    Ok((sample.stored_size()? as f64 * scale).round() as u64)
}

/// Whether `file`, in a layout that is compacted by a full rewrite, is over a quarter waste, and
/// the disk has space to spare for the copy. `stuck` is the waste that an earlier rewrite left.
pub(crate) fn is_worth_rewriting(file: &BackingFile, inode: &File, stuck: u64) -> Result<bool> {
    let waste = file.waste()?;
    if waste < NEGLIGIBLE_WASTE.max(2 * stuck) || file.is_compact()?.is_some() {
        return Ok(false);
    }
    let stored = file.stored_size()?;
    Ok(waste > stored / 4 && free_space(inode)? > 2 * stored.saturating_sub(waste))
}
