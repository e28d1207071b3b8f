//! Finding the frames of a file whose salt is unknown.
//!
//! Any bytes with the shape of a head verify under exactly one salt. A file's frames share theirs, which
//! tells them from chance, and from the frames of a backing file that is part of the content.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::error::Result;
use crate::format::{Header, PAGE, SECTOR, Salt, Settings};
use crate::journal::Body;
use crate::layout::{Chunk, Geometry, chained, frame, layered};
use crate::storage::{STREAM_STEP, Storage};

/// No chunk stands for more bytes.
pub(super) const LONGEST_CHUNK: u64 = 4 << 20;
/// How often a read is tried before its bytes are given up.
const READS: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Head {
    /// Of layouts 1 to 4.
    Block(frame::Head),
    /// Of layout 6.
    Pages(layered::Head),
}

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub place: u64,
    pub salt: Salt,
    pub head: Head,
    /// Its chunk verifies.
    pub is_intact: bool,
}

fn geometry(salt: Salt) -> Geometry {
    Geometry { start: 0, block_size: LONGEST_CHUNK as usize, salt }
}

fn patiently<T>(mut read: impl FnMut() -> Result<T>) -> Result<T> {
    let mut result = read();
    for _ in 1..READS {
        if result.as_ref().is_err_and(|error| error.is_disk_error()) {
            result = read();
        }
    }
    result
}

impl Frame {
    fn at(place: u64, bytes: &[u8]) -> Option<Self> {
        let (salt, head) = match frame::Head::salt_of(bytes) {
            Some(salt) => (salt, Head::Block(frame::Head::parse(geometry(salt), bytes)?)),
            None => {
                let salt = layered::Head::salt_of(bytes)?;
                let fits = |it: &layered::Head| u64::from(it.pages) * PAGE as u64 <= LONGEST_CHUNK;
                (salt, Head::Pages(layered::Head::parse(salt, bytes).filter(fits)?))
            }
        };
        Some(Self { place, salt, head, is_intact: false })
    }

    fn len(&self) -> u64 {
        match self.head {
            Head::Block(head) => head.frame_len() as u64,
            Head::Pages(head) => head.frame_len() as u64,
        }
    }

    pub fn plain_len(&self) -> u64 {
        match self.head {
            Head::Block(head) => head.plain_len as u64,
            Head::Pages(head) => head.plain_len as u64,
        }
    }

    /// Its chunk, if that follows the head in one piece.
    fn unbroken_chunk(&self, body: &Body) -> Result<Chunk> {
        let bytes = patiently(|| body.read(self.place, self.len() as usize))?;
        match self.head {
            Head::Block(head) => head.chunk(bytes),
            Head::Pages(head) => head.chunk(bytes.into()),
        }
    }

    pub fn chunk(&self, body: &Body) -> Result<Chunk> {
        self.unbroken_chunk(body).or_else(|error| match &self.head {
            Head::Block(head) if error.is_unreadable() => {
                patiently(|| chained::read_unindexed(geometry(self.salt), body, self.place, head))
            }
            _ => Err(error),
        })
    }
}

fn verifies(chunk: Result<Chunk>) -> Result<bool> {
    chunk.map(|_| true).or_else(|error| if error.is_unreadable() { Ok(false) } else { Err(error) })
}

/// The `len` bytes at `start`, with zeros for the pages that cannot be read.
fn read_what_can_be(body: &Body, start: u64, len: usize) -> Result<Vec<u8>> {
    match patiently(|| body.read(start, len)) {
        Err(error) if error.is_unreadable() && len <= PAGE => Ok(vec![0; len]),
        Err(error) if error.is_unreadable() => {
            let half = len.div_ceil(2).next_multiple_of(PAGE);
            let rest = read_what_can_be(body, start + half as u64, len - half)?;
            Ok([read_what_can_be(body, start, half)?, rest].concat())
        }
        other => other,
    }
}

#[derive(Default)]
struct Scan {
    frames: HashMap<Salt, Vec<Frame>>,
    /// What the copies of headers say that lie where their own file would have them.
    settings: HashMap<Salt, Settings>,
    /// The salts of files within the content.
    foreign: HashSet<Salt>,
    /// Where the last intact frame ends, and its salt.
    within: Option<(u64, Salt)>,
    /// How many more bytes may be read to verify chunks. Real frames hardly overlap.
    allowance: u64,
}

impl Scan {
    fn may_read(&mut self, frame: &Frame) -> bool {
        self.allowance.checked_sub(frame.len()).map(|left| self.allowance = left).is_some()
    }

    fn look_at(&mut self, body: &Body, place: u64, bytes: &[u8]) -> Result<()> {
        let host = self.within.filter(|&(end, _)| place < end).map(|(_, salt)| salt);
        if let Some(header) = Header::find(bytes).filter(|it| host != Some(it.salt)) {
            match header.body_end == place {
                true => _ = self.settings.insert(header.salt, header.settings),
                false => _ = self.foreign.insert(header.salt),
            }
        }
        let Some(mut frame) = Frame::at(place, bytes) else { return Ok(()) };
        if let Some(host) = host {
            if frame.salt != host && self.frames.contains_key(&frame.salt) {
                self.foreign.insert(frame.salt);
            }
            return Ok(());
        }
        frame.is_intact = self.may_read(&frame) && verifies(frame.unbroken_chunk(body))?;
        if frame.is_intact {
            self.within = Some((place + frame.len(), frame.salt));
        }
        self.frames.entry(frame.salt).or_default().push(frame);
        Ok(())
    }

    /// The frames of the salt that accounts for the most data. A lone damaged one may be chance.
    fn own_frames(&mut self) -> Vec<Frame> {
        let is_own = |(salt, frames): &(Salt, Vec<Frame>)| {
            !self.foreign.contains(salt) && (frames.len() > 1 || frames[0].is_intact)
        };
        let candidates = self.frames.drain().filter(is_own).map(|(_, frames)| frames);
        let weight = |frames: &Vec<Frame>| {
            (frames.iter().map(Frame::plain_len).sum::<u64>(), u64::MAX - frames[0].place)
        };
        candidates.max_by_key(weight).unwrap_or_default()
    }
}

/// The file's own frames in the order in which they lie, and its settings if an old header has them.
pub(super) fn scan(
    storage: &Arc<dyn Storage>,
    body: &Body,
) -> Result<(Vec<Frame>, Option<Settings>)> {
    let (end, mut from) = (body.end(), 0);
    let mut scan =
        Scan { allowance: end.saturating_add(STREAM_STEP).saturating_mul(32), ..Scan::default() };
    while let Some(start) = storage.next_data(from)?.filter(|&start| start < end) {
        let bytes =
            read_what_can_be(body, start, (STREAM_STEP + SECTOR).min(end - start) as usize)?;
        // Heads and headers begin with a byte that is not ASCII.
        for at in (0..bytes.len().min(STREAM_STEP as usize)).filter(|&at| !bytes[at].is_ascii()) {
            scan.look_at(body, start + at as u64, &bytes[at..])?;
        }
        from = start + STREAM_STEP;
    }
    let mut frames = scan.own_frames();
    for frame in frames.iter_mut().filter(|frame| !frame.is_intact) {
        frame.is_intact = scan.may_read(frame) && verifies(frame.chunk(body))?;
    }
    let settings = frames.first().and_then(|frame| scan.settings.get(&frame.salt)).copied();
    Ok((frames, settings))
}
