//! Making a large file plain in steps, each of which frees the chunks that it replaces.

use super::IN_STEPS_FROM;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Form, carry_out};
use crate::format::{Algorithm, PAGE, Settings};
use crate::layout::{Goal, Layered};

/// About how many bytes one commit makes plain.
const STEP: u64 = 8 << 20;

/// What making a file plain asks of the disk.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Growth {
    /// What it takes now, and afterwards.
    pub before: u64,
    pub after: u64,
    /// How much more than the larger of those it takes for a while.
    pub passing: u64,
}

impl Growth {
    pub fn free_bytes_needed(self) -> u64 {
        self.after.saturating_sub(self.before) + self.passing
    }
}

fn has_plain_part(settings: Settings) -> bool {
    settings.algorithm() == Algorithm::Layered && !settings.dedup()
}

impl BackingFile {
    /// How many logical bytes are in no hole.
    pub(crate) fn data_len(&self) -> Result<u64> {
        let (mut offset, mut total) = (0, 0);
        while let Some(data) = self.next_data(offset)? {
            (offset, total) = (data.end, total + data.end - data.start);
        }
        Ok(total)
    }

    pub(crate) fn growth_to_plain(&self) -> Result<Growth> {
        let Some(settings) = self.settings() else { return Ok(Growth::default()) };
        let in_pages = |bytes: u64| bytes.next_multiple_of(PAGE as u64);
        let data_len = self.data_len()?;
        let (before, after) = (in_pages(self.stored_size()?), in_pages(data_len));
        let passing = match self.expands_in_steps(data_len)? {
            _ if self.is_staged()? => after.min(before),
            true if has_plain_part(settings) => 2 * STEP,
            // It is compressed anew first, beside its old form and perhaps less well.
            true => (2 * STEP).max(if settings.dedup() { after } else { before }),
            false => after,
        };
        Ok(Growth { before, after, passing })
    }

    pub(super) fn expands_in_steps(&self, data_len: u64) -> Result<bool> {
        Ok(data_len >= IN_STEPS_FROM && !self.is_staged()?)
    }

    fn plain_to(&self) -> Result<Option<u64>> {
        let Some(coded) = self.coded().filter(|coded| has_plain_part(coded.settings())) else {
            return Ok(None);
        };
        coded
            .layered()?
            .map_or(Ok(None), |layered| layered.plain_to(coded.volume.body(), self.size()))
    }

    /// Brings all but the first window to its place, and returns where that ends. Nothing in use
    /// then lies between it and the header.
    pub(super) fn expand(&mut self, settings: Settings) -> Result<u64> {
        let observer = self.observer.clone();
        let report = move |done| observer.iter().try_for_each(|observer| observer(done));
        self.require_syncs();
        if self.plain_to()?.is_none() {
            let other = Settings::new(Algorithm::Layered, Codec::ZSTD);
            let plan =
                self.begin_conversion(if has_plain_part(settings) { settings } else { other })?;
            carry_out(self, plan, &|_| report(0))?;
        }
        let plan = self.plan_upkeep(Goal::MakeWay, 0)?;
        carry_out(self, plan, &|_| report(0))?;

        let (mut from, window) = self
            .plain_to()?
            .zip(self.layered()?.map(Layered::window))
            .ok_or_else(|| Error::damaged("the plain part of the file is out of place"))?;
        while from < self.size() {
            report(from)?;
            let start = self.next_data(from)?.map_or(from, |data| data.start / window * window);
            // With no chunk left the header's copy follows the plain part, which then cannot grow.
            let end = self.next_data(start + STEP)?.map_or(self.size(), |_| start + STEP);
            let (mut data, mut offset) = (Vec::new(), from);
            while let Some(run) = self.next_data(offset)?.filter(|run| run.start < end) {
                offset = run.end.min(end);
                let mut bytes = vec![0; (offset - run.start) as usize];
                self.read_at(run.start, &mut bytes)?;
                data.push((run.start, bytes));
                if offset == end {
                    break;
                }
            }
            if let Form::Coded(coded) = &mut self.form {
                coded.expand(from..end, data)?;
            }
            from = end;
        }
        self.settle()?;
        Ok(window)
    }
}
