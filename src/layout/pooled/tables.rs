//! The map and the counts: tables of numbers that lie in the inner layout, a page at a time.

use std::ops::Range;
use std::sync::Arc;

use byteorder::{ByteOrder, LE};

use super::{CAPABILITIES, MAP, MAP_COPY, PER_TABLE_PAGE, POOL_PAGES, Pooled, TablePage};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::{Body, Draft};
use crate::layout::{Chunk, Layout, Patch};

impl Pooled {
    /// A table page stores each number as its difference from the previous one, so that runs compress well.
    fn read_table_page(&self, body: &Body, at: u64) -> Result<TablePage> {
        let mut bytes = self.inner_pages(body, at..at + 1)?;
        bytes.resize(PAGE, 0);
        let sums = bytes.chunks_exact(4).scan(0u32, |last, step| {
            *last = last.wrapping_add(LE::read_u32(step));
            Some(*last)
        });
        Ok(Arc::new(sums.collect()))
    }

    pub(super) fn table_page(&self, body: &Body, at: u64) -> Result<TablePage> {
        if let Some(table_page) =
            self.changed.get(&at).cloned().or_else(|| self.stored.lock().get(&at).cloned())
        {
            return Ok(table_page);
        }
        let table_page = match self.read_table_page(body, at) {
            Err(error) if error.is_unreadable() && at < MAP_COPY => {
                self.read_table_page(body, at + (MAP_COPY - MAP))
            }
            other => other,
        }?;
        self.stored.lock().insert(at, table_page.clone());
        Ok(table_page)
    }

    pub(super) fn number(&self, body: &Body, table: u64, index: u64) -> Result<u32> {
        Ok(self.table_page(body, table + index / PER_TABLE_PAGE)?
            [(index % PER_TABLE_PAGE) as usize])
    }

    pub(super) fn number_mut(&mut self, body: &Body, table: u64, index: u64) -> Result<&mut u32> {
        let at = table + index / PER_TABLE_PAGE;
        if !self.changed.contains_key(&at) {
            let table_page = self.table_page(body, at)?;
            self.stored.get_mut().remove(&at);
            self.changed.insert(at, table_page);
        }
        Ok(&mut Arc::make_mut(self.changed.entry(at).or_default())
            [(index % PER_TABLE_PAGE) as usize])
    }

    pub(super) fn write_table_pages(&mut self, draft: &mut Draft) -> Result<()> {
        let mut patches = Vec::new();
        for (at, table_page) in std::mem::take(&mut self.changed) {
            let steps = table_page.iter().scan(0u32, |last, &number| {
                Some(number.wrapping_sub(std::mem::replace(last, number)))
            });
            let chunk = Chunk::encode(
                Codec::Zstd(1),
                &steps.flat_map(u32::to_le_bytes).collect::<Vec<_>>(),
            );
            let places = [Some(at), (at < MAP_COPY).then_some(at + (MAP_COPY - MAP))];
            patches.extend(
                places
                    .into_iter()
                    .flatten()
                    .map(|at| Patch { pages: at..at + 1, chunk: chunk.clone() }),
            );
            self.stored.get_mut().insert(at, table_page);
        }
        patches.sort_by_key(|patch| patch.pages.start);
        draft.changing_table(|draft| self.inner.put_pages(draft, &patches))
    }

    /// Returns a check to call for each table page that a walk of the map visits. It bounds the walk,
    /// which a damaged index that points to the same nodes repeatedly would lead through millions of
    /// pages.
    pub(super) fn walk_guard(&self, body: &Body) -> Result<impl FnMut() -> Result<()> + use<>> {
        let entries = body.present()? / CAPABILITIES.late_index_len + 1;
        let mut allowance = entries * self.block_pages + (1 << 12);
        Ok(move || {
            allowance =
                allowance.checked_sub(1).ok_or_else(|| Error::damaged("the index has a loop"))?;
            Ok(())
        })
    }

    /// The first run of the map's table pages from `from` on that may be stored, and whether the run is lost.
    pub(super) fn next_table_page(
        &self,
        body: &Body,
        from: u64,
    ) -> Result<Option<(Range<u64>, bool)>> {
        let in_table = |table: u64| -> Result<_> {
            let run = self.inner.next_run(body, (table + from) / self.block_pages)?;
            let table_pages = |blocks: Range<u64>| {
                (blocks.start * self.block_pages).saturating_sub(table).max(from)
                    ..(blocks.end * self.block_pages - table).min(POOL_PAGES / PER_TABLE_PAGE)
            };
            Ok(run
                .map(|run| (table_pages(run.blocks), run.lost))
                .filter(|(table_pages, _)| !table_pages.is_empty()))
        };
        let stored = match in_table(MAP)? {
            Some((_, true)) => in_table(MAP_COPY)?,
            other => other,
        };
        let changed = self
            .changed
            .range(MAP + from..MAP_COPY)
            .next()
            .map(|(at, _)| (at - MAP..at - MAP + 1, false));
        Ok(changed.into_iter().chain(stored).min_by_key(|(table_pages, _)| table_pages.start))
    }
}
