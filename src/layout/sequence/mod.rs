//! Frames that lie in block order, one after another: the code that layouts 1, 2 and 4 share.

mod indexed;
mod walk;

use std::ops::Range;

use byteorder::{ByteOrder, LE};

pub(super) use indexed::{INDEXED_ROOT_LEN, Indexed};

use super::frame::{HEAD_LEN, Head};
use super::{Change, Chunk, Extent, ExtentKind, Geometry, Run};
use crate::error::{Error, Result};
use crate::journal::{Body, Draft, Shift};

const ENTRY_LEN: usize = 11;

/// How much space a frame takes.
pub(super) trait Spacing: Send + Sync + 'static {
    /// Frames start at multiples of this.
    const ALIGN: u64;

    /// The space for a frame of `frame_len` bytes whose block has `current` space now.
    fn space(&self, frame_len: u64, current: Option<u64>) -> u64;
}

/// The place of one frame. Holes have none.
#[derive(Clone, Copy, Debug)]
struct Slot {
    offset: u64,
    block: u32,
    space: u32,
    checksum: u32,
}

impl Slot {
    fn block(&self) -> u64 {
        self.block.into()
    }

    fn end(&self) -> u64 {
        self.offset + u64::from(self.space)
    }
}

/// What the header knows of the slots: their number, and a checksum of their entries.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    count: usize,
    digest: u32,
}

impl Summary {
    pub const LEN: usize = 8;

    pub fn decode(root: &[u8]) -> Self {
        Self { count: LE::read_u32(root) as usize, digest: LE::read_u32(&root[4..]) }
    }

    pub fn encode(self) -> Vec<u8> {
        [(self.count as u32).to_le_bytes(), self.digest.to_le_bytes()].concat()
    }
}

pub(super) struct Sequence<S> {
    spacing: S,
    geometry: Geometry,
    /// Where the first frame lies.
    start: u64,
    slots: Vec<Slot>,
    /// Ascending ranges of blocks that may have had frames which cannot be found.
    lost: Vec<Range<u64>>,
    /// A read failed while the frames were being found, so the file itself may be undamaged.
    pub met_read_error: bool,
    /// The slots before this one are as the last commit left them.
    unchanged: usize,
    /// How many more bytes the slots take than newly written ones would.
    slack: i64,
}

impl<S: Spacing> Sequence<S> {
    fn new(spacing: S, geometry: Geometry, start: u64, slots: Vec<Slot>) -> Self {
        Self {
            spacing,
            geometry,
            start,
            unchanged: slots.len(),
            slots,
            lost: Vec::new(),
            met_read_error: false,
            slack: 0,
        }
    }

    /// The error for something that was not found.
    fn fault(&self, reason: &str) -> Error {
        if self.met_read_error { rustix::io::Errno::IO.into() } else { Error::damaged(reason) }
    }

    /// The position of the first slot for `block` or a later one.
    fn position(&self, block: u64) -> usize {
        self.slots.partition_point(|slot| slot.block() < block)
    }

    /// Where the slot at `position` lies, or would be added.
    fn offset_at(&self, position: usize) -> u64 {
        position.checked_sub(1).map_or(self.start, |before| self.slots[before].end())
    }

    /// The slots as index entries, with their summary.
    pub fn entries(&self) -> (Summary, Vec<u8>) {
        let mut bytes = vec![0; self.slots.len() * ENTRY_LEN];
        for (slot, entry) in self.slots.iter().zip(bytes.chunks_exact_mut(ENTRY_LEN)) {
            LE::write_u32(entry, slot.block);
            LE::write_u24(&mut entry[4..], slot.space);
            LE::write_u32(&mut entry[7..], slot.checksum);
        }
        let digest = if bytes.is_empty() { 0 } else { self.geometry.salt.sum(0, &bytes).0 };
        (Summary { count: self.slots.len(), digest }, bytes)
    }

    fn matches(&self, expected: Summary) -> bool {
        let (found, _) = self.entries();
        found.count == expected.count
            && crate::format::Checksum(found.digest).matches(expected.digest)
    }

    fn check_complete(&self) -> Result<()> {
        if self.lost.is_empty() { Ok(()) } else { Err(self.fault("some chunks cannot be found")) }
    }

    fn head(&self, body: &Body, slot: &Slot) -> Result<Head> {
        Head::expect(self.geometry, &body.read(slot.offset, HEAD_LEN)?, slot.block(), slot.checksum)
    }

    pub fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let Some(slot) = self.slots.get(self.position(block)).filter(|slot| slot.block() == block)
        else {
            return match self.next_run(block) {
                Some(run) if run.blocks.start == block => {
                    Err(self.fault("its chunk cannot be found"))
                }
                _ => Ok(None),
            };
        };
        let frame = body.read(slot.offset, slot.space as usize)?;
        Head::expect(self.geometry, &frame, block, slot.checksum)?.chunk(frame).map(Some)
    }

    pub fn next_run(&self, from: u64) -> Option<Run> {
        let stored = self
            .slots
            .get(self.position(from))
            .map(|slot| Run::stored(slot.block()..slot.block() + 1));
        let lost = self.lost.get(self.lost.partition_point(|blocks| blocks.end <= from));
        let lost =
            lost.map(|blocks| Run { blocks: blocks.start.max(from)..blocks.end, lost: true });
        stored.into_iter().chain(lost).min_by_key(|run| run.blocks.start)
    }

    pub fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        self.splice(draft, changes, changes.first().map_or(0..0, |&(first, _)| first..first))
    }

    pub fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        self.splice(draft, &[], blocks)
    }

    /// How many more bytes `slot` takes than a newly written one would, or 0 if its head is unreadable.
    fn slack_of(&self, body: &Body, slot: &Slot) -> i64 {
        let fresh = |head: Head| self.spacing.space(head.frame_len() as u64, None);
        let slack = |fresh: u64| u64::from(slot.space).saturating_sub(fresh) as i64;
        if S::ALIGN == 1 { 0 } else { self.head(body, slot).map(fresh).map_or(0, slack) }
    }

    /// In one pass, drops the slots of the blocks in `dropped` and applies `changes`, which are for
    /// later blocks.
    fn splice(&mut self, draft: &mut Draft, changes: &[Change], dropped: Range<u64>) -> Result<()> {
        self.check_complete()?;
        let (first, resume) = (self.position(dropped.start), self.position(dropped.end));
        if changes.is_empty() && first == resume {
            return Ok(());
        }
        let mut cursor = self.offset_at(first);
        let mut old = self.slots.split_off(resume).into_iter().peekable();
        self.slots.truncate(first);
        self.unchanged = self.unchanged.min(first);

        let mut shifts: Vec<Shift> = Vec::new();
        let mut frames = Vec::new();
        for change in changes.iter().map(Some).chain([None]) {
            while let Some(slot) =
                old.next_if(|slot| change.is_none_or(|&(block, _)| slot.block() < block))
            {
                let len = u64::from(slot.space);
                match shifts.last_mut() {
                    _ if slot.offset == cursor => {}
                    Some(run)
                        if run.from + run.len == slot.offset && run.to + run.len == cursor =>
                    {
                        run.len += len
                    }
                    _ => shifts.push(Shift { from: slot.offset, to: cursor, len }),
                }
                self.slots.push(Slot { offset: cursor, ..slot });
                cursor += len;
            }
            let Some((block, chunk)) = change else { break };
            let current = old.next_if(|slot| slot.block() == *block);
            self.slack -= current.map_or(0, |slot| self.slack_of(draft, &slot));
            if let Some(chunk) = chunk {
                let (head, head_bytes) = Head::new(self.geometry, *block, chunk);
                let frame_len = head.frame_len() as u64;
                let space = self.spacing.space(frame_len, current.map(|slot| slot.space.into()));
                self.slack += space.saturating_sub(self.spacing.space(frame_len, None)) as i64;
                self.slots.push(Slot {
                    offset: cursor,
                    block: *block as u32,
                    space: space as u32,
                    checksum: head.checksum,
                });
                frames.push((cursor, head_bytes, chunk.data.clone(), space - frame_len));
                cursor += space;
            }
        }

        draft.shift(&shifts);
        for (offset, head, data, padding) in frames {
            let data_end = offset + (HEAD_LEN + data.len()) as u64;
            draft.write(offset, head)?;
            draft.write(offset + HEAD_LEN as u64, data)?;
            // Zero the padding, or it could hold an old frame that a walk would mistake for a live one.
            draft.write(data_end, vec![0; padding as usize])?;
        }
        draft.set_end(cursor);
        Ok(())
    }

    /// Shifts all frames so that the first lies at `start`.
    fn relocate(&mut self, draft: &mut Draft, start: u64) {
        let len = self.offset_at(self.slots.len()) - self.start;
        draft.shift(&[Shift { from: self.start, to: start, len }]);
        draft.set_end(start + len);
        for slot in &mut self.slots {
            slot.offset = slot.offset - self.start + start;
        }
        self.start = start;
    }

    pub fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        for slot in &self.slots {
            let head = self.head(body, slot)?;
            let frame = Extent::new(
                slot.offset,
                head.frame_len() as u64,
                ExtentKind::Chunk { block: slot.block(), codec: head.codec()? },
            );
            let padding = frame.stored.end..slot.end();
            visit(frame);
            if !padding.is_empty() {
                visit(Extent { stored: padding, kind: ExtentKind::Padding });
            }
        }
        self.check_complete()
    }
}
