//! Punching and truncating on a disk that has no space for the commit.
//!
//! The mark needs no block of its own, so it records the change. The chunks are then punched out,
//! and the commit uses their space.

use std::ops::Range;

use super::Coded;
use super::commit::Plan;
use crate::error::{Error, Result};
use crate::file::cache::Epoch;
use crate::format::Intent;

impl Coded {
    pub fn has_intent(&self) -> bool {
        self.intent.is_some()
    }

    pub(super) fn intent_blocks(&self) -> Range<u64> {
        self.intent.map_or(0..0, |Intent { blocks: [start, end], .. }| start..end)
    }

    pub(super) fn enter_intent(&mut self, intent: Intent) {
        (self.intent, self.epoch) = (Some(intent), Epoch::new());
        (self.size, self.saved_size) = (intent.size, intent.size);
        self.dirty.remove(self.intent_blocks());
    }

    /// Commits a punch or truncation that only the mark records.
    pub(super) fn commit_intent(&mut self) -> Result<()> {
        if self.has_intent() { self.commit(Plan::everything(self.size)) } else { Ok(()) }
    }

    /// Like [`Self::commit_intent`], but a full disk is no error if `holes` adjoin the intent
    /// record's holes, since the record can then be extended.
    pub(super) fn commit_intent_unless_joined(&mut self, holes: Option<Range<u64>>) -> Result<()> {
        let own = self.intent_blocks();
        let adjoins = holes.is_some_and(|holes| holes.start <= own.end && own.start <= holes.end);
        self.commit_intent()
            .or_else(|error| if adjoins && error.is_disk_full() { Ok(()) } else { Err(error) })
    }

    pub(super) fn has_data_in(&self, blocks: &Range<u64>) -> Result<bool> {
        Ok(!blocks.is_empty()
            && self.next_run(blocks.start)?.is_some_and(|run| run.blocks.start < blocks.end))
    }

    /// Adds the intent record's change to `plan`. Any holes of `plan` must adjoin the record's.
    pub(super) fn with_intent(&self, plan: Plan) -> Plan {
        let Some(Intent { size, blocks: [start, end], .. }) = self.intent else { return plan };
        let last = size / self.block_size() as u64;
        let cut = (1..self.stored_len(last)).contains(&self.len_within(last, size)).then_some(last);
        let holes = match plan.holes.is_empty() {
            true => start..end,
            false => start.min(plan.holes.start)..end.max(plan.holes.end),
        };
        Plan { holes, cut: plan.cut.or(cut), ..plan }
    }

    /// Commits a plan that makes holes. On a full disk it writes an intent record instead, if the
    /// plan drops whole blocks of a layout that frees space, or if `regardless` is set.
    pub(super) fn commit_freeing(&mut self, plan: Plan, regardless: bool) -> Result<()> {
        let plan = self.with_intent(plan);
        let (holes, size) = (plan.holes.clone(), plan.size);
        let full = match self.commit(plan) {
            Err(error) if error.is_disk_full() => error,
            other => return other,
        };
        if !(regardless || (self.capabilities().frees_space && self.has_data_in(&holes)?)) {
            return Err(full);
        }
        let header = Intent::fingerprint(self.volume.header());
        // Bytes that are in memory only are no part of the size that a crash leaves.
        let intent =
            Intent { blocks: [holes.start, holes.end], size: size.min(self.saved_size), header };
        let draft = self.open_layout().and_then(|mut layout| {
            let mut draft = self.volume.begin()?;
            layout.discard(&mut draft, holes).map(|()| draft)
        });
        let released = self.volume.record_intent(draft.ok(), intent);
        if released.is_some() {
            self.enter_intent(intent);
            self.size = size;
        }
        _ = self.drop_scratch();
        released.unwrap_or(Err(full))?;
        // The intent record is safe without this commit, and the next change retries it.
        match self.commit_intent() {
            Err(Error::Io(_)) if !self.volume.sync_failed() => Ok(()),
            other => other,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::sync::Arc;

    use crate::{BackingFile, Cache, Codec, MemoryStorage, Result, Settings, Storage};

    /// Storage on a full disk: any write past its end fails.
    struct Full(Arc<MemoryStorage>);

    impl Storage for Full {
        fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
            self.0.read_at(offset, buf)
        }

        fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
            if offset + data.len() as u64 > self.len()? {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            self.0.write_at(offset, data)
        }

        fn len(&self) -> io::Result<u64> {
            self.0.len()
        }

        fn set_len(&self, len: u64) -> io::Result<()> {
            self.0.set_len(len)
        }

        fn sync(&self) -> io::Result<()> {
            Ok(())
        }

        fn mark(&self) -> io::Result<Option<Vec<u8>>> {
            self.0.mark()
        }

        fn set_mark(&self, mark: Option<&[u8]>) -> io::Result<()> {
            self.0.set_mark(mark)
        }
    }

    #[test]
    fn a_cut_that_frees_nothing_can_be_forced_on_a_full_disk_in_every_layout() -> Result<()> {
        let form: Vec<u8> = (0..200_000u32).map(|at| (at / 7 % 250) as u8 + 1).collect();
        for (layout, size) in (0..7).flat_map(|layout| [(layout, 199_000), (layout, 70_001)]) {
            let (storage, cache) = (Arc::new(MemoryStorage::default()), Cache::default());
            let settings = Settings::new(layout.to_string().parse()?, Codec::Lz4);
            let mut file = BackingFile::create(storage.clone(), settings, &cache)?;
            file.write_at(0, &form[..199_500]).and_then(|()| file.sync())?;
            file.write_at(199_500, &form[199_500..]).and_then(|()| file.sync())?;
            BackingFile::open(Arc::new(Full(storage.clone())), &cache)?
                .cut_regardless(size as u64)?;

            let mut found = vec![0; form.len()];
            let mut file = BackingFile::open(storage.clone(), &cache)?;
            assert_eq!(file.read_at(0, &mut found)?, size, "layout {layout}");
            assert_eq!(crate::check(storage.clone(), &|_| {})?, [], "layout {layout}");
            file.set_size(form.len() as u64).and_then(|()| file.settle())?;
            BackingFile::open(storage, &cache)?.read_at(0, &mut found)?;
            assert!(found[..size] == form[..size] && found[size..].iter().all(|&byte| byte == 0));
        }
        Ok(())
    }
}
