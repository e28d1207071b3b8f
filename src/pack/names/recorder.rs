//! Bringing the file of names up to date, from a walk.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::OFlags;

use super::FILE;
use super::frames::{Record, encode};
use crate::error::Result;
use crate::pack::Pool;
use crate::pack::shelf::Shelf;

/// Gathers the records of a walk, and adds them to the file or replaces it.
pub(crate) struct Recorder<'a> {
    pool: &'a Pool,
    shelf: Arc<Shelf>,
    records: Vec<Record>,
    /// Where a walk of the whole store writes. An error is kept until the end, since the walk has other uses.
    whole: Option<Result<File>>,
    /// The number of moves, and the file's length, at the start.
    began: (u64, Option<u64>),
    has_added: bool,
    /// The number of moves when their paths were last handed out, unless some have been dropped.
    met: Option<u64>,
    is_settled: bool,
}

impl Recorder<'_> {
    pub fn add(&mut self, record: Record) -> Result<()> {
        self.records.push(record);
        if self.records.len() >= 4096 { self.flush() } else { Ok(()) }
    }

    /// Where files have moved to since the last call, or since the start. `None` if none has, or if that
    /// is not known.
    pub fn moved_meanwhile(&mut self) -> Option<Vec<PathBuf>> {
        let state = self.pool.names.0.lock();
        let met = self.met.take().filter(|&met| met >= state.shown)?;
        (self.met, self.is_settled) = (Some(state.moved), met == state.moved);
        (!self.is_settled).then(|| state.moved_to(met))
    }

    /// Whether nothing had moved at the last call of [`Self::moved_meanwhile`].
    pub fn has_met_all_moves(&self) -> bool {
        self.is_settled
    }

    fn flush(&mut self) -> Result<()> {
        let records = std::mem::take(&mut self.records);
        self.has_added |= !records.is_empty();
        let Some(whole) = &mut self.whole else { return self.pool.record(&records) };
        if let Ok(file) = whole
            && let Err(error) = encode(&records).and_then(|frames| file.write_all(&frames))
        {
            *whole = Err(error.into());
        }
        Ok(())
    }

    /// `is_complete` says that the walk has met nothing in doubt. If not, the old records stay too.
    pub fn finish(mut self, is_complete: bool) -> Result<()> {
        self.flush()?;
        let (shelf, mut state) = (&*self.shelf, self.pool.names.0.lock());
        let is_whole = self.whole.is_some();
        if let Some(whole) = self.whole {
            let mut new = whole?;
            new.rewind()?;
            let len = shelf.dir.stat(FILE.as_ref()).ok().map(|stat| stat.st_size as u64);
            if is_complete && len == self.began.1 && state.moved == self.began.0 {
                let mut temporary = shelf.temporary(&[])?;
                io::copy(&mut new, &mut temporary.file)?;
                temporary.place(FILE)?;
            } else {
                state.append(shelf, new)?.sync_data()?;
            }
            (state.loaded, state.lens, state.is_stale) = (None, None, false);
        } else if self.has_added {
            shelf.open_file(FILE, OFlags::RDONLY)?.sync_data()?;
        }
        state.shown = state.shown.max(self.began.0);
        let shown = state.shown;
        state.moves.retain(|_, moves| {
            moves.retain(|it| it.0 > shown);
            !moves.is_empty()
        });
        let has_marks = state.read_flag(shelf).is_some() || (is_whole && is_complete);
        if has_marks && state.moved == shown && !state.is_stale {
            state.set_flag(shelf, true)?;
        }
        Ok(())
    }
}

impl Pool {
    /// For a walk of the whole store if `is_whole`, and else of the paths that it returns too.
    pub fn recorder(&self, is_whole: bool) -> Result<(Recorder<'_>, Vec<PathBuf>)> {
        let shelf = self.shelf()?;
        shelf.lock()?;
        let state = self.names.0.lock();
        let unnamed = || Ok(shelf.temporary(&[])?.file.try_clone()?);
        let len = shelf.dir.stat(FILE.as_ref()).ok().map(|stat| stat.st_size as u64);
        let (whole, began, met) = (is_whole.then(unnamed), (state.moved, len), Some(state.moved));
        let (records, has_added, is_settled) = Default::default();
        let recorder =
            Recorder { pool: self, shelf, records, whole, began, has_added, met, is_settled };
        Ok((recorder, state.moved_to(0)))
    }
}
