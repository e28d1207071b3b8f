//! What files and packs would take, from samples.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::walk::Branch;
use crate::error::Result;

/// One sample is taken per *part*: 1/64 of the bytes seen so far in the subdirectory, or 1/1024 of all bytes
/// seen if that is more. So the number of samples grows with the logarithm of the data.
const PARTS: (u64, u64) = (64, 1024);
/// How many bytes of a large file are read: per part, and at most.
const SAMPLED: (u64, u64) = (256 << 10, 64 << 20);

/// Systematic sampling of items that are too small to be worth measuring one by one.
#[derive(Default)]
struct Sampler {
    seen: u64,
    unsampled: u64,
    /// Stored bytes for each logical one, at the last sample.
    ratio: Option<f64>,
}

#[derive(Default)]
struct State {
    /// By subdirectory of the top, and whether they are for packs.
    samplers: HashMap<(Option<usize>, bool), Sampler>,
    seen: u64,
}

#[derive(Default)]
pub(super) struct Forecaster(Mutex<State>);

impl Forecaster {
    /// `measure` takes the number of parts that the item spans, and returns its ratio of stored to logical bytes.
    fn stored(
        &self,
        kind: (Option<usize>, bool),
        len: u64,
        measure: impl FnOnce(u64) -> Result<f64>,
    ) -> Result<u64> {
        let State { samplers, seen } = &mut *self.0.lock();
        let sampler = samplers.entry(kind).or_default();
        let part = (sampler.seen / PARTS.0).max(*seen / PARTS.1).max(1);
        (sampler.seen, *seen) = (sampler.seen.saturating_add(len), seen.saturating_add(len));
        sampler.unsampled += if len < part { len } else { 0 };
        let ratio = match sampler.ratio {
            _ if len >= part => measure((len / part).min(PARTS.1))?,
            Some(ratio) if sampler.unsampled < part => ratio,
            _ => {
                sampler.unsampled = sampler.unsampled.saturating_sub(part);
                *sampler.ratio.insert(measure(1)?)
            }
        };
        Ok((len as f64 * ratio) as u64)
    }

    /// The stored size of a file with `len` bytes of data. `measure` gives that from so many bytes of samples.
    pub fn stored_alone(
        &self,
        branch: Option<Branch>,
        len: u64,
        measure: impl FnOnce(u64) -> Result<u64>,
    ) -> Result<u64> {
        self.stored((branch.map(|it| it.top), false), len, |parts| {
            Ok(measure((parts * SAMPLED.0).min(SAMPLED.1))? as f64 / len as f64)
        })
    }

    /// The size of a pack's `len` bytes of data. `measure` gives their ratio from so many of its chunks.
    pub fn stored_packed(
        &self,
        branch: Option<Branch>,
        len: u64,
        measure: impl FnOnce(u64) -> Result<f64>,
    ) -> Result<u64> {
        self.stored((branch.map(|it| it.top), true), len, measure)
    }
}
