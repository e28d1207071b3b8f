//! A transaction that is not committed yet.

use std::io;
use std::ops::{Deref, Range};

use bytes::Bytes;

use super::Body;
use super::overlay::{Overlay, Piece, Source};
use super::released::Released;
use crate::budget;
use crate::error::Result;
use crate::storage::{STREAM_STEP, Storage, copy_within};

/// The memory that an overlay piece takes besides its bytes.
const PIECE_COST: u64 = 96;
/// Zeros up to this length are written out, which is cheaper than making them a hole.
const SHORT_ZEROS: u64 = 4096;

/// A range of the body that is to appear at another offset.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shift {
    pub from: u64,
    pub to: u64,
    pub len: u64,
}

/// Changes to a body that reach the file all together or not at all.
///
/// A draft writes to the storage only from `frontier` on, past all committed bytes. Bytes whose final
/// offset is there are written once, directly. The rest are staged there, or in memory, until the
/// journal copies them to their final offsets.
///
/// A draft *in place* is for a copy-on-write layout, which writes only to space that the committed file
/// does not use. All its bytes go directly to their final offsets.
pub(crate) struct Draft {
    body: Body,
    frontier: u64,
    /// Set for a draft in place: the committed range past the body, which holds the header's copy and
    /// the log.
    tail: Option<Range<u64>>,
    released: Released,
    /// Set while chunks of a layout's own table are replaced. Replaying the change from an intent
    /// record would read them, so they must not count as data.
    replaces_table: bool,
    /// The disk is full, so the layout should skip optional writes.
    pub is_short_of_space: bool,
}

impl Deref for Draft {
    type Target = Body;

    fn deref(&self) -> &Body {
        &self.body
    }
}

impl Draft {
    /// The storage must not be longer than `frontier`.
    pub(super) fn new(body: Body, frontier: u64) -> Self {
        let released = Released::default();
        Self {
            body,
            frontier,
            tail: None,
            released,
            replaces_table: false,
            is_short_of_space: false,
        }
    }

    /// A draft in place, on storage of any length.
    pub(super) fn in_place(body: Body, frontier: u64) -> Self {
        let tail = Some(body.end.min(frontier)..frontier);
        Self { tail, ..Self::new(body, frontier) }
    }

    /// A draft in place over a plain file of `len` bytes, none of which may be overwritten.
    pub(super) fn over_plain(body: Body, len: u64) -> Self {
        Self { tail: Some(0..len), ..Self::new(body, len) }
    }

    pub fn is_in_place(&self) -> bool {
        self.tail.is_some()
    }

    /// What a draft in place must not write to, besides what its layout has in use.
    pub fn committed_tail(&self) -> Range<u64> {
        self.tail.clone().unwrap_or_default()
    }

    /// Marks `stored` as unused after the commit, which then punches it out.
    pub fn release(&mut self, stored: Range<u64>) {
        self.released.add(stored, false);
    }

    /// Like [`Self::release`], for file data. Replaying the change does not read it, so an intent
    /// record is enough to punch it out.
    pub fn release_data(&mut self, stored: Range<u64>) {
        self.released.add(stored, !self.replaces_table);
    }

    /// Runs a `change` to chunks that hold a layout's own table. Meanwhile [`Self::release_data`] acts
    /// like [`Self::release`].
    pub fn changing_table<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        self.replaces_table = true;
        let result = change(self);
        self.replaces_table = false;
        result
    }

    /// Truncates the released range at the body's end, if there is one, and returns its length.
    pub fn cut_released(&mut self) -> u64 {
        let end = self.body.end;
        self.set_end(self.released.start_of_last(end).unwrap_or(end));
        end - self.body.end
    }

    pub(super) fn take_released(&mut self) -> Released {
        std::mem::take(&mut self.released)
    }

    pub(super) fn frontier(&self) -> u64 {
        self.frontier
    }

    fn place(&mut self, offset: u64, piece: Piece) {
        if offset > self.body.end {
            self.set_end(offset);
        }
        self.body.end = self.body.end.max(offset + piece.len);
        self.released.keep(offset..offset + piece.len);
        self.body.overlay.insert(offset, piece);
    }

    pub fn write(&mut self, offset: u64, data: impl Into<Bytes>) -> Result<()> {
        let data = data.into();
        let len = data.len() as u64;
        self.place(offset, Piece { len, source: Source::Memory(data) });
        self.body.in_memory += len + PIECE_COST;
        if self.body.in_memory > budget::batch() as u64 {
            self.spill()?;
        }
        Ok(())
    }

    pub fn zero(&mut self, offset: u64, len: u64) {
        self.place(offset, Piece { len, source: Source::Zero });
    }

    /// Truncates the body, or extends it with zeros.
    pub fn set_end(&mut self, end: u64) {
        if end > self.body.end && self.is_in_place() {
            self.body.end = end;
        } else if end > self.body.end {
            self.zero(self.body.end, end - self.body.end);
        } else {
            self.body.overlay.take_from(end);
            self.body.end = end;
        }
    }

    /// Drops the whole body, to build a new one from `start`.
    pub fn restart(&mut self, start: u64) {
        self.body.overlay.take_from(start);
        (self.body.end, self.tail, self.released) = (start, None, Released::default());
    }

    /// Makes all the shifts at once, so one's target may overlap another's source. No bytes move until
    /// the commit, so the cost here does not depend on their length.
    pub fn shift(&mut self, shifts: &[Shift]) {
        let resolve = |shift: &Shift| {
            (shift.to, self.body.overlay.resolve(shift.from..shift.from + shift.len))
        };
        for (mut target, pieces) in shifts.iter().map(resolve).collect::<Vec<_>>() {
            for piece in pieces {
                let len = piece.len;
                self.place(target, piece);
                target += len;
            }
        }
    }

    fn spill(&mut self) -> Result<()> {
        self.write_past_frontier()?;
        let cost = |(_, piece): (u64, &Piece)| match piece.source {
            Source::Memory(_) => piece.len + PIECE_COST,
            _ => 0,
        };
        self.body.in_memory = self.body.overlay.iter().map(cost).sum();
        // Bytes staged at the frontier take the offsets that appends would be written to directly, so a
        // small amount stays in memory.
        if self.body.in_memory > budget::batch() as u64 / 2 {
            self.park(0)?;
            self.body.in_memory = 0;
        }
        Ok(())
    }

    /// Writes the pieces whose final offset is past the frontier directly to that offset.
    fn write_past_frontier(&mut self) -> Result<()> {
        if self.is_in_place() {
            return self.write_in_place();
        }
        if self.body.end <= self.frontier {
            return Ok(());
        }
        let pieces = self.body.overlay.take_from(self.frontier);
        let mut writer = Writer::new(&*self.body.storage);
        let mut written_to = self.frontier;
        for (target, piece) in pieces.iter().filter(|(_, piece)| !is_hole(piece)) {
            writer.write(*target, piece)?;
            written_to = target + piece.len;
        }
        writer.flush()?;
        if written_to < self.body.end {
            self.body.storage.set_len(self.body.end)?;
        }
        self.frontier = self.body.end;
        Ok(())
    }

    fn write_in_place(&mut self) -> Result<()> {
        let mut writer = Writer::new(&*self.body.storage);
        let pieces = self.body.overlay.take_from(0);
        let written = pieces.iter().try_for_each(|(&target, piece)| {
            self.frontier = self.frontier.max(target + piece.len);
            writer.write(target, piece)
        });
        written.and_then(|()| writer.flush()).inspect_err(|_| {
            // Free what was just written: on a full disk it took the last free space.
            let mut taken = Released::default();
            pieces.iter().for_each(|(&target, piece)| taken.add(target..target + piece.len, false));
            taken.punch(&*self.body.storage, false);
        })?;
        Ok(())
    }

    /// Stages at the frontier the pieces that are in memory, and those whose source is stored below
    /// `safe_from`.
    fn park(&mut self, safe_from: u64) -> Result<()> {
        let mut writer = Writer::new(&*self.body.storage);
        for (target, piece) in self.body.overlay.take_from(0) {
            let at_risk = match piece.source {
                Source::Stored(offset) => safe_from.saturating_sub(offset).min(piece.len),
                _ if is_hole(&piece) => 0,
                _ => piece.len,
            };
            if at_risk > 0 {
                writer.write(self.frontier, &piece.slice(0..at_risk))?;
                self.body.overlay.insert(target, Piece::stored(self.frontier, at_risk));
                self.frontier += at_risk;
            }
            self.body.overlay.insert(target + at_risk, piece.slice(at_risk..piece.len));
        }
        Ok(writer.flush()?)
    }

    /// Writes the whole draft to the storage. Returns the copies that remain to be made, and the
    /// frontier. No copy reads from below the body's end, so the copies can be repeated after a crash.
    pub(super) fn stage(mut self) -> Result<(Overlay, u64)> {
        self.write_past_frontier()?;
        self.park(self.body.end)?;
        Ok((self.body.overlay, self.frontier))
    }
}

fn is_hole(piece: &Piece) -> bool {
    matches!(piece.source, Source::Zero) && piece.len > SHORT_ZEROS
}

/// Joins small neighbouring writes into large ones.
struct Writer<'a> {
    storage: &'a dyn Storage,
    start: u64,
    buffer: Vec<u8>,
}

impl<'a> Writer<'a> {
    fn new(storage: &'a dyn Storage) -> Self {
        Self { storage, start: 0, buffer: Vec::new() }
    }

    fn write(&mut self, offset: u64, piece: &Piece) -> io::Result<()> {
        let held = self.buffer.len();
        if offset != self.start + held as u64 || held as u64 + piece.len > STREAM_STEP {
            self.flush()?;
            self.start = offset;
        }
        let held = self.buffer.len();
        match &piece.source {
            Source::Stored(from) if piece.len > STREAM_STEP => {
                return copy_within(self.storage, *from, offset, piece.len);
            }
            Source::Memory(bytes) if piece.len > STREAM_STEP => {
                return self.storage.write_at(offset, bytes);
            }
            Source::Memory(bytes) => self.buffer.extend_from_slice(bytes),
            Source::Zero => self.buffer.resize(held + piece.len as usize, 0),
            Source::Stored(from) => {
                self.buffer.resize(held + piece.len as usize, 0);
                self.storage.read_at(*from, &mut self.buffer[held..])?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.buffer.is_empty() {
            self.storage.write_at(self.start, &self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }
}
