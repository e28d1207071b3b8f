//! What a batch would take in packs, without building them.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::batch::{Joined, Offer, Outcome, Packer, fitting};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::Holder;
use crate::format::{Algorithm, MAX_MEMBER, PAGE, Settings};
use crate::fs::jobs::classifier::mark_fits;
use crate::fs::jobs::forecast::Forecaster;
use crate::fs::jobs::run::Need;
use crate::storage::InodeStat;
use crate::store::{MUST_SHRINK_FROM, compressed_len, estimate, is_gain};
use crate::sys::{self, Dir};

/// A sample is about one chunk.
const CHUNK: u64 = 512 << 10;
/// What a member adds to the tables and the names, and what a pool takes with its spare.
const PER_MEMBER: u64 = 48;
const POOL: (u64, u64) = (20 << 10, 400 << 10);
const WITH_PARITY: f64 = 1.025;
/// How many files are remembered as those that later ones may equal.
const REMEMBERED: usize = 1 << 18;

/// Finds equal files. Only those of one owner and size are compared, and small ones only if they also have one name.
#[derive(Default)]
pub(super) struct Duplicates {
    first: HashMap<(u32, u64, Option<blake3::Hash>), PathBuf>,
    /// The bytes that the packs would have so far.
    stored: u64,
}

/// A hash of the file's start, middle and end.
fn fingerprint(top: &Dir, path: &Path, size: u64) -> Option<blake3::Hash> {
    let open = |flags| {
        rustix::fs::openat(
            top,
            path,
            flags | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )
    };
    let file = File::from(sys::try_noatime(OFlags::RDONLY | OFlags::NOATIME, open).ok()?);
    let (mut hasher, len) = (blake3::Hasher::new(), size.min(PAGE as u64));
    let mut page = vec![0; len as usize];
    for at in [0, (size - len) / 2, size - len] {
        file.read_exact_at(&mut page, at).ok()?;
        hasher.update(&page);
    }
    Some(hasher.finalize())
}

impl<'a> Packer<'_, 'a> {
    fn is_duplicate(&mut self, offer: &Offer) -> bool {
        let (run, entry) = (self.run, &offer.file.entry);
        let name =
            (offer.size < MUST_SHRINK_FROM).then(|| blake3::hash(entry.name.as_encoded_bytes()));
        let (key, known) = ((offer.owner(), offer.size, name), &mut self.duplicates().first);
        let print = |path: &Path| fingerprint(run.shared.inodes.root(), path, offer.size);
        match known.get(&key) {
            Some(first) => print(first).is_some_and(|it| Some(it) == print(&run.path(entry))),
            None => known.len() < REMEMBERED && known.insert(key, run.path(entry)).is_some(),
        }
    }

    /// The ratio of stored to logical bytes for small files, from up to `samples` chunks.
    fn ratio(&self, codec: Codec, chunks: &[Vec<&Offer>], samples: u64) -> Result<f64> {
        let (mut logical, mut stored, step) = (0, 0, chunks.len().div_ceil(samples as usize));
        for chunk in chunks.iter().skip(step / 2).step_by(step) {
            self.run.go_on()?;
            let mut bytes = Vec::new();
            for offer in chunk {
                bytes.extend(self.read(offer)?.into_iter().flat_map(|read| read.bytes));
            }
            (logical, stored) = (logical + bytes.len(), stored + compressed_len(codec, &bytes));
        }
        Ok(if logical == 0 { 1.0 } else { stored as f64 / logical as f64 })
    }

    /// The stored bytes of files that have no duplicates. `None` for a large one that does not shrink.
    fn stored(&self, by: &Forecaster, codec: Codec, offers: &[&Offer]) -> Result<Option<u64>> {
        let Some(Offer { file, size, .. }) = offers.first() else { return Ok(Some(0)) };
        if *size > MAX_MEMBER {
            let (like, len) =
                (Settings::new(Algorithm::Layered, codec), file.footprint.bytes.min(*size));
            let like = like.with_block_size(128 << 10)?;
            let stored = by.stored_alone(file.entry.branch, len.max(1), |sampled| {
                self.run.with_file(file, Need::Ownership, |open, _| {
                    open.inspect_for_maintenance().scan(|it| estimate(it, Some(like), sampled))
                })
            })?;
            return Ok(Some(stored).filter(|&stored| is_gain(len, stored)));
        }
        let (mut chunks, mut len) = (vec![Vec::new()], 0);
        for &offer in offers {
            len += offer.size;
            let last = chunks.len() - 1;
            chunks[last].push(offer);
            if len >= CHUNK || chunks[last].len() >= 96 {
                (len, _) = (0, chunks.push(Vec::new()));
            }
        }
        chunks.retain(|chunk| !chunk.is_empty());
        let size = offers.iter().map(|offer| offer.size).sum();
        by.stored_packed(file.entry.branch, size, |samples| self.ratio(codec, &chunks, samples))
            .map(Some)
    }

    /// The disk space of the stub, which is a block if the mark does not fit into the inode.
    fn stub_on_disk(&self, offer: &Offer) -> u64 {
        let (file, stat) = (&offer.file, InodeStat::from(&offer.file.entry.stat));
        let fits = |inode| mark_fits(file.marker.unwrap_or_default(), &inode, &stat);
        if self.run.pin(&file.entry).is_ok_and(fits) { 0 } else { PAGE as u64 }
    }

    pub(super) fn foresee(
        &mut self,
        by: &Forecaster,
        codec: Codec,
        mut batch: &mut [Offer<'a>],
    ) -> Result<()> {
        let has_packs = self.duplicates().stored > 0;
        if !self.is_worth_it(batch, has_packs) {
            return Ok(());
        }
        while let Some(first) = batch.first() {
            let top = |offer: &Offer| offer.file.entry.branch.map(|branch| branch.top);
            let together =
                batch.iter().take_while(|it| top(it) == top(first) && it.size <= MAX_MEMBER);
            let count = together.count().clamp(1, fitting(batch, 8 * CHUNK));
            let (part, rest) = batch.split_at_mut(count);
            batch = rest;
            let is_new = Vec::from_iter(part.iter().map(|offer| !self.is_duplicate(offer)));
            let new = Vec::from_iter(part.iter().zip(is_new).filter(|it| it.1).map(|it| it.0));
            let data = match self.stored(by, codec, &new) {
                Err(Error::Cancelled) => return Err(Error::Cancelled),
                // Each file is then tried alone, which reports one that cannot be read.
                Err(_) | Ok(None) => continue,
                Ok(Some(data)) => data,
            };
            let before = self.duplicates().stored;
            let (mut usage, mut after) = (self.run.usage.lock(), before);
            let ratio = data as f64 / new.iter().map(|it| it.size).sum::<u64>().max(1) as f64;
            let stored = new.iter().map(|it| (*it, (it.size as f64 * ratio * WITH_PARITY) as u64));
            for (offer, bytes) in stored.chain(part.iter().map(|offer| (offer, PER_MEMBER))) {
                usage.replace_bytes(offer.file.entry.branch, 0, bytes);
                after += bytes;
            }
            let with_pool =
                |stored: u64| if stored == 0 { 0 } else { stored + POOL.0 + stored.min(POOL.1) };
            self.duplicates().stored = after;
            usage.replace_bytes(None, with_pool(before) - before, with_pool(after) - after);
            drop(usage);
            for offer in part {
                offer.outcome =
                    Outcome::Joined(Joined { share: 0, on_disk: self.stub_on_disk(offer) });
            }
        }
        Ok(())
    }
}
