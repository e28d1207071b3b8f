//! The map from logical pages to pool pages.

use std::collections::BTreeMap;
use std::ops::Range;

use byteorder::{ByteOrder, LE};

use crate::error::{Error, Result};

pub(super) const RUN_LEN: usize = 12;

#[derive(Clone, Copy)]
struct Run {
    pool: u32,
    len: u32,
}

/// Disjoint runs by their first logical page. A page in no run is zeros.
#[derive(Default)]
pub(super) struct Map(BTreeMap<u32, Run>);

impl Map {
    /// The map of a file with no repeats and no holes, which is not stored.
    pub fn identity(pages: u32) -> Self {
        Self((pages > 0).then_some((0, Run { pool: 0, len: pages })).into_iter().collect())
    }

    pub fn is_identity(&self, pages: u32) -> bool {
        self.0.len() <= 1
            && self.0.iter().all(|(&first, run)| first == 0 && run.pool == 0 && run.len == pages)
    }

    pub fn run_count(&self) -> u32 {
        self.0.len() as u32
    }

    /// The first run of mapped logical pages from `page` on, and the pool page of its first page.
    pub fn next_run(&self, page: u64) -> Option<(Range<u64>, u32)> {
        let page = u32::try_from(page).ok()?;
        let around =
            self.0.range(..=page).next_back().filter(|(first, run)| page - **first < run.len);
        let (&first, run) = around.or_else(|| self.0.range(page..).next())?;
        let start = first.max(page);
        Some((start.into()..u64::from(first + run.len), run.pool + (start - first)))
    }

    pub fn get(&self, page: u64) -> Option<u32> {
        self.next_run(page).filter(|(pages, _)| pages.start == page).map(|(_, pool)| pool)
    }

    fn split(&mut self, at: u32) {
        if let Some((&first, run)) = self.0.range_mut(..at).next_back()
            && at - first < run.len
        {
            let rest = Run { pool: run.pool + (at - first), len: run.len - (at - first) };
            run.len = at - first;
            self.0.insert(at, rest);
        }
    }

    pub fn remove(&mut self, pages: Range<u64>) {
        let [start, end] =
            [pages.start, pages.end].map(|page| u32::try_from(page).unwrap_or(u32::MAX));
        self.split(start);
        self.split(end);
        while let Some((&first, _)) = self.0.range(start..end).next() {
            self.0.remove(&first);
        }
    }

    pub fn set(&mut self, page: u64, pool: u32) {
        self.remove(page..page + 1);
        let page = page as u32;
        match self.0.range_mut(..page).next_back() {
            Some((first, run)) if first + run.len == page && run.pool + run.len == pool => {
                run.len += 1
            }
            _ => drop(self.0.insert(page, Run { pool, len: 1 })),
        }
    }

    /// How many pool pages at least one run refers to.
    pub fn pages_in_use(&self) -> u32 {
        let mut runs: Vec<Run> = self.0.values().copied().collect();
        runs.sort_unstable_by_key(|run| run.pool);
        let (mut covered, mut count) = (0, 0);
        for run in runs {
            let end = covered.max(run.pool + run.len);
            count += end - covered.max(run.pool);
            covered = end;
        }
        count
    }

    pub fn encode(&self) -> Vec<u8> {
        self.0
            .iter()
            .flat_map(|(&first, run)| [first, run.pool, run.len])
            .flat_map(u32::to_le_bytes)
            .collect()
    }

    /// Adds a stored run, which must follow those before it and lie in a pool of `pool_pages`.
    pub fn push_encoded(&mut self, bytes: &[u8], pool_pages: u32) -> Result<()> {
        let [first, pool, len] = [0, 4, 8].map(|field| LE::read_u32(&bytes[field..]));
        let sound = len > 0
            && first.checked_add(len).is_some()
            && pool.checked_add(len).is_some_and(|end| end <= pool_pages)
            && self.0.last_key_value().is_none_or(|(last, run)| last + run.len <= first);
        if !sound {
            return Err(Error::damaged("the de-duplication map has an impossible run"));
        }
        self.0.insert(first, Run { pool, len });
        Ok(())
    }
}
