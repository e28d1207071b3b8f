//! What a planned pack would take, without building it.

use super::plan::Unit;
use super::step::{Joined, PackDir, Steps};
use super::survey::Item;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::fs::files::Content;
use crate::fs::jobs::forecast::Forecaster;
use crate::store::compressed_len;

/// A sample of a pack is one of its chunks.
const CHUNK: u64 = 1 << 20;
/// A pack's overhead in bytes: fixed, and per name.
const OVERHEAD: (u64, u64) = (160, 8);

/// How many of the first `files` fit in a chunk, but at least one.
fn fitting(files: &[Item]) -> usize {
    let sums = files.iter().scan(0, |sum, file| {
        *sum += file.size;
        Some(*sum)
    });
    sums.take_while(|&sum| sum <= CHUNK).count().max(1)
}

impl Steps<'_, '_> {
    /// The ratio of stored to logical bytes, from up to `samples` chunks.
    fn ratio(&self, dir: &PackDir, mut files: &[Item], samples: u64) -> Result<f64> {
        let mut chunks = Vec::new();
        while !files.is_empty() {
            chunks.extend(files.split_off(..fitting(files)));
        }
        let (mut logical, mut stored, step) = (0, 0, chunks.len().div_ceil(samples as usize));
        for chunk in chunks.iter().skip(step / 2).step_by(step) {
            self.run.go_on()?;
            let mut bytes = Vec::new();
            for file in *chunk {
                let node = self.run.walker.look_up(dir.id(), &file.name)?;
                let read = self.run.files.get(node.id)?.update(Content::read_for_pack)?;
                bytes.extend(read.into_iter().flat_map(|(bytes, _)| bytes));
            }
            (logical, stored) = (logical + bytes.len(), stored + compressed_len(dir.codec, &bytes));
        }
        Ok(if logical == 0 { 1.0 } else { stored as f64 / logical as f64 })
    }

    pub(super) fn foresee(
        &self,
        forecaster: &Forecaster,
        dir: &PackDir,
        unit: &Unit,
    ) -> Result<()> {
        let measure = |samples| self.ratio(dir, &unit.files, samples);
        let data = match forecaster.stored_packed(dir.branch, unit.size, measure) {
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            // Each file is then tried alone, which reports the one that cannot be read.
            Err(_) => return Ok(()),
            Ok(data) => data,
        };
        let len = data + OVERHEAD.0 + OVERHEAD.1 * unit.files.len() as u64;
        let on_disk = len.next_multiple_of(PAGE as u64);
        if on_disk < unit.files.iter().map(|file| file.on_disk).sum() {
            self.run.usage.lock().replace_bytes(dir.branch, 0, on_disk);
            let joined = |it: &Item| (it.inode(), Joined { size: it.size, share: 0, on_disk: 0 });
            self.joined.lock().extend(unit.files.iter().map(joined));
        }
        Ok(())
    }
}
