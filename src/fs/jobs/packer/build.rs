//! Reading the files of a batch into packs. No file changes yet.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::batch::{Offer, Outcome, Packer, fitting};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::Holder;
use crate::format::{Algorithm, Member, Settings};
use crate::fs::files::{OpenFile, Source};
use crate::fs::jobs::run::Run;
use crate::fs::jobs::verdicts::version_of;
use crate::fs::jobs::walk::Looked;
use crate::pack::{Content, first_piece};
use crate::store::{MUST_SHRINK_FROM, UNDER_WAY, compressed_len, estimate, free_space, is_gain};
use crate::{budget, sys};

/// It tells quickly whether a file shrinks.
const PROBE: Codec = Codec::Zstd(1);
const SAMPLED: u64 = 1 << 20;
/// How far a file's ctime may be from the clock, with fine times and with coarse ones.
const TICKS: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(1020)];

/// A file whose bytes are in packs, and whose mark does not say so yet.
pub(super) struct Built<'a> {
    /// Its place in the batch.
    pub number: usize,
    pub node: Looked<'a>,
    pub source: Source,
    pub member: Member,
}

pub(super) struct Read<'a> {
    node: Looked<'a>,
    /// All of a small file, and the start of a large one.
    pub bytes: Vec<u8>,
    source: Source,
    pub shrinks: bool,
}

/// Others can use the file between two reads.
struct Large<'r, 'a> {
    run: &'r Run<'a>,
    open: &'r OpenFile,
    counted: u64,
}

impl Content for Large<'_, '_> {
    fn read(&mut self, offset: u64, buf: &mut [u8]) -> Result<()> {
        if self.open.has_writers() || self.open.is_being_rewritten() {
            return Err(Error::Stale);
        }
        self.run
            .meter
            .done
            .fetch_add(offset - std::mem::replace(&mut self.counted, offset), Relaxed);
        let len = self.open.inspect_for_maintenance().look(|file| file.read_at(offset, buf))?;
        if len == buf.len() { Ok(()) } else { Err(Error::Stale) }
    }

    fn next_data(&mut self, offset: u64) -> Result<Option<u64>> {
        let data = self.open.inspect_for_maintenance().look(|file| file.next_data(offset))?;
        Ok(data.map(|data| data.start))
    }
}

impl Drop for Large<'_, '_> {
    fn drop(&mut self) {
        self.run.meter.done.fetch_sub(self.counted, Relaxed);
    }
}

impl<'a> Packer<'_, 'a> {
    /// `None` if the file cannot be packed now.
    pub(super) fn read(&self, offer: &Offer) -> Result<Option<Read<'a>>> {
        let (run, entry) = (self.run, &offer.file.entry);
        let node = run.walker.look_up(entry.parent.node.id, &entry.name)?;
        let open = run.files.get(node.id)?;
        if !node.is_regular || node.size != offer.size || open.is_being_rewritten() {
            return Ok(None);
        }
        let Some((bytes, source)) = open.update(|content| content.read_for_pack())? else {
            return Ok(None);
        };
        let shrinks = match source {
            _ if offer.is_wanted || offer.size < MUST_SHRINK_FROM => true,
            Source::Large(..) => open.inspect_for_maintenance().look(|file| {
                let probe = Settings::new(Algorithm::Layered, PROBE);
                Ok(is_gain(file.data_len()?, estimate(file, Some(probe), SAMPLED)?))
            })?,
            _ => is_gain(offer.size, compressed_len(PROBE, &bytes)),
        };
        Ok(Some(Read { node, bytes, source, shrinks }))
    }

    fn pass_over(&self, offer: &Offer, error: &Error) {
        if error.is_unreadable() {
            self.note_failure(&self.run.path(&offer.file.entry), error);
        }
    }

    /// The caller keeps freezes away.
    pub(super) fn build(&self, codec: Codec, batch: &mut [Offer<'a>]) -> Result<Vec<Built<'a>>> {
        let (run, pool) = (self.run, &self.run.shared.inodes.pool);
        if !self.is_worth_it(batch, false) && !pool.has_packs()? {
            return Ok(Vec::new());
        }
        let (owner, go_on) = (batch[0].owner(), || run.go_on());
        let (mut intake, mut added, mut from) = (None, Vec::new(), 0);
        while from < batch.len() {
            run.go_on()?;
            let part = from..from + fitting(&batch[from..], budget::batch() as u64);
            let reads = self.side_by_side(&batch[part.clone()], |offer| self.read(offer));
            from = part.end;
            for (number, read) in part.zip(reads) {
                let offer = &mut batch[number];
                let read = read.inspect_err(|error| self.pass_over(offer, error));
                let Ok(Some(Read { node, bytes, source, shrinks })) = read else { continue };
                if !shrinks {
                    run.verdicts.remember(version_of(&offer.file.entry.stat));
                    offer.outcome = Outcome::Incompressible(first_piece(owner, offer.size, &bytes));
                    continue;
                }
                let intake = match &mut intake {
                    Some(intake) => intake,
                    none => none.insert(pool.intake(owner, codec, &go_on)?),
                };
                let Source::Large(size, changed) = source else {
                    intake.add_small(bytes.into())?;
                    added.push((number, node, source));
                    continue;
                };
                // Its own blocks are freed only at the end. Without that space it is compressed where it is.
                if free_space(run.shared.inodes.root())? < offer.file.footprint.bytes + UNDER_WAY {
                    continue;
                }
                // A change within the same tick would leave the ctime as it is.
                let age = sys::nanoseconds(SystemTime::now()).saturating_sub(changed);
                let tick = TICKS[usize::from(run.shared.has_coarse_times)];
                std::thread::sleep(tick.saturating_sub(Duration::from_nanos(age)));
                let open = run.files.get(node.id)?;
                let mut large = Large { run, open: &open, counted: 0 };
                match intake.add_large(size, &mut large)? {
                    Ok(()) => added.push((number, node, source)),
                    Err(error) => self.pass_over(offer, &error),
                }
            }
        }
        let members = intake.map_or(Ok(Vec::new()), |intake| intake.finish())?;
        let built = |((number, node, source), member)| Built { number, node, source, member };
        Ok(added.into_iter().zip(members).map(built).collect())
    }
}
