//! A sequence of frames with an index at the front: layouts 2 and 4.
//!
//! The index lists only blocks that are stored, with lengths and no offsets. So holes cost nothing, and a shift
//! changes no other entry. The price is that an open file holds its whole index, 24 bytes for a block.

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use super::{ENTRY_LEN, Sequence, Slot, Spacing, Summary};
use crate::error::{Error, Result};
use crate::journal::{Body, Draft};
use crate::layout::frame::HEAD_LEN;
use crate::layout::{Change, Chunk, Extent, ExtentKind, Geometry, Layout, Run};

pub(in crate::layout) const INDEXED_ROOT_LEN: usize = Summary::LEN + 10;

const DIRECT_ENTRIES: u64 = 4;
const ENTRIES_PER_READ: usize = 8192;

pub(in crate::layout) struct Indexed<S> {
    sequence: Sequence<S>,
    /// How many entries the index has space for.
    capacity: u64,
    /// The index did not verify, so the frames were found by walking. The next commit repairs the index.
    index_damaged: bool,
}

impl<S: Spacing> Indexed<S> {
    pub fn open(spacing: S, geometry: Geometry, root: &[u8], body: &Body) -> Result<Self> {
        let summary = Summary::decode(root);
        let capacity = u64::from(LE::read_u32(&root[Summary::LEN..]));
        let start = Self::frames_start(geometry, capacity);
        if summary.count as u64 > capacity || start > body.end() {
            return Err(Error::damaged("the index has an impossible size"));
        }
        let read = read_index(geometry, body, start, summary.count);
        let met_read_error = matches!(read, Err(Error::Io(_)));
        let slots = match read {
            Err(error) if error.is_unreadable() => Vec::new(),
            other => other?,
        };
        let mut sequence = Sequence::new(spacing, geometry, start, slots);
        let index_damaged = !sequence.matches(summary);
        if index_damaged {
            sequence = Sequence::by_walking(sequence.spacing, geometry, body, start, summary)?;
        }
        sequence.met_read_error |= met_read_error;
        sequence.slack = LE::read_u48(&root[Summary::LEN + 4..]) as i64;
        Ok(Self { sequence, capacity, index_damaged })
    }

    fn frames_start(geometry: Geometry, capacity: u64) -> u64 {
        match capacity {
            0 => geometry.start,
            _ => (geometry.start + capacity * ENTRY_LEN as u64).next_multiple_of(S::ALIGN),
        }
    }

    /// The index doubles when it is full. Each growth shifts all frames, so smaller steps would make
    /// appending quadratic.
    fn capacity_for(count: usize) -> u64 {
        if count == 0 {
            0
        } else {
            (count as u64).next_power_of_two().clamp(DIRECT_ENTRIES, u32::MAX.into())
        }
    }
}

/// Reads the entries in batches, so that a damaged count cannot allocate more memory than the file justifies.
fn read_index(geometry: Geometry, body: &Body, mut offset: u64, count: usize) -> Result<Vec<Slot>> {
    let mut slots: Vec<Slot> = Vec::new();
    while slots.len() < count {
        let len = (count - slots.len()).min(ENTRIES_PER_READ) * ENTRY_LEN;
        let entries = body.read(geometry.start + (slots.len() * ENTRY_LEN) as u64, len)?;
        for entry in entries.chunks_exact(ENTRY_LEN) {
            let slot = Slot {
                offset,
                block: LE::read_u32(entry),
                space: LE::read_u24(&entry[4..]),
                checksum: LE::read_u32(&entry[7..]),
            };
            offset = slot.end();
            let ascending = slots.last().is_none_or(|last| last.block < slot.block);
            if !ascending || (slot.space as usize) < HEAD_LEN || offset > body.end() {
                return Err(Error::damaged("an index entry is impossible"));
            }
            slots.push(slot);
        }
    }
    Ok(slots)
}

impl<S: Spacing> Layout for Indexed<S> {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        self.sequence.get(body, block)
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        self.sequence.check_complete()?;
        let slots = &self.sequence.slots;
        let is_new = |block: u64| {
            slots.get(self.sequence.position(block)).is_none_or(|slot| slot.block() != block)
        };
        let added =
            changes.iter().filter(|(block, chunk)| chunk.is_some() && is_new(*block)).count();
        let capacity = Self::capacity_for(slots.len() + added);
        if capacity > self.capacity {
            self.capacity = capacity;
            self.sequence.relocate(draft, Self::frames_start(self.sequence.geometry, capacity));
            self.sequence.unchanged = 0;
        }
        self.sequence.put(draft, changes)
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        self.sequence.discard(draft, blocks)
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>> {
        self.sequence.check_complete()?;
        let (summary, mut entries) = self.sequence.entries();
        let skipped = self.sequence.unchanged * ENTRY_LEN;
        draft.write(self.sequence.geometry.start + skipped as u64, entries.split_off(skipped))?;
        (self.sequence.unchanged, self.index_damaged) = (summary.count, false);
        self.sequence.slack =
            self.sequence.slack.clamp(0, (draft.end() - self.sequence.start) as i64);
        let mut root = summary.encode();
        root.extend_from_slice(&(self.capacity as u32).to_le_bytes());
        root.extend_from_slice(&self.sequence.slack.to_le_bytes()[..6]);
        Ok(root)
    }

    fn next_run(&self, _: &Body, from: u64) -> Result<Option<Run>> {
        Ok(self.sequence.next_run(from))
    }

    fn waste(&self, _: &Body) -> u64 {
        let fresh_start = Self::frames_start(
            self.sequence.geometry,
            Self::capacity_for(self.sequence.slots.len()),
        );
        self.sequence.start.saturating_sub(fresh_start) + self.sequence.slack.max(0) as u64
    }

    fn met_read_error(&self) -> bool {
        self.sequence.met_read_error
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        if self.capacity > 0 {
            visit(Extent {
                stored: self.sequence.geometry.start..self.sequence.start,
                kind: ExtentKind::Index,
            });
        }
        self.sequence.survey(body, visit)?;
        if self.index_damaged {
            Err(self.sequence.fault("the index fails its checksum"))
        } else {
            Ok(())
        }
    }
}
