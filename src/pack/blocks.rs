//! A pack as blocks of 4 KiB. Each has a checksum, and the last two are parity for any two others.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::format::{Checksum, PAGE};
use crate::storage::Storage;

/// The bytes of a block before its trailer.
pub(super) const PAYLOAD: usize = PAGE - 10;
const PARITY: usize = 2;
const MAX_BLOCKS: usize = 4096;

/// What every block's trailer says, so that any one of them is enough to find the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shape {
    /// Without the parity.
    blocks: usize,
    table_len: usize,
}

fn checksum(id: u32, number: usize, bytes: &[u8]) -> Checksum {
    Checksum::of([id, number as u32].map(u32::to_le_bytes).as_flattened()).and(bytes)
}

fn shape_of(id: u32, number: usize, block: &[u8]) -> Option<Shape> {
    let mut trailer = &block[PAYLOAD..];
    let shape =
        Shape { blocks: trailer.get_u16_le().into(), table_len: trailer.get_u32_le() as usize };
    let is_sound = checksum(id, number, &block[..PAGE - 4]).matches(trailer.get_u32_le())
        && (1..=MAX_BLOCKS).contains(&shape.blocks)
        && shape.table_len <= shape.blocks * PAYLOAD / 2;
    is_sound.then_some(shape)
}

pub(super) fn is_first_block(id: u32, block: &[u8]) -> bool {
    shape_of(id, 0, block).is_some()
}

fn coding_failed(error: reed_solomon_simd::Error) -> Error {
    Error::Internal(format!("parity: {error}"))
}

/// The file of the pack `id`. `stream` is a whole number of payloads.
pub(super) fn seal(id: u32, stream: &[u8], table_len: usize) -> Result<Vec<u8>> {
    let blocks = stream.len() / PAYLOAD;
    if blocks > MAX_BLOCKS {
        return Err(Error::TooLarge);
    }
    let parity =
        reed_solomon_simd::encode(blocks, PARITY, stream.chunks(PAYLOAD)).map_err(coding_failed)?;
    let mut file = Vec::with_capacity((blocks + PARITY) * PAGE);
    for (number, payload) in
        stream.chunks(PAYLOAD).chain(parity.iter().map(|it| &it[..])).enumerate()
    {
        file.put_slice(payload);
        file.put_u16_le(blocks as u16);
        file.put_u32_le(table_len as u32);
        file.put_u32_le(checksum(id, number, &file[number * PAGE..]).0);
    }
    Ok(file)
}

/// Called when a block has turned out bad.
pub(super) type Alarm = Box<dyn Fn() + Send + Sync>;

pub(super) struct Blocks {
    storage: Arc<dyn Storage>,
    id: u32,
    shape: Shape,
    /// The payloads that the parity has given back.
    restored: Mutex<BTreeMap<usize, Vec<u8>>>,
    alarm: Alarm,
}

fn read_block(storage: &dyn Storage, number: usize) -> Option<Vec<u8>> {
    let mut block = vec![0; PAGE];
    storage.read_at((number * PAGE) as u64, &mut block).ok().map(|()| block)
}

impl Blocks {
    pub fn open(storage: Arc<dyn Storage>, id: u32, alarm: Alarm) -> Result<Self> {
        let present = (storage.len()? / PAGE as u64).min((MAX_BLOCKS + PARITY) as u64) as usize;
        let shape = (0..present)
            .find_map(|number| shape_of(id, number, &read_block(&*storage, number)?))
            .ok_or_else(|| Error::damaged(format!("no block of the pack {id:08x} can be read")))?;
        Ok(Self { storage, id, shape, restored: Mutex::default(), alarm })
    }

    pub fn stream_len(&self) -> usize {
        self.shape.blocks * PAYLOAD
    }

    pub fn file_len(&self) -> u64 {
        ((self.shape.blocks + PARITY) * PAGE) as u64
    }

    pub fn table_len(&self) -> usize {
        self.shape.table_len
    }

    pub fn drop_cache(&self) {
        self.storage.drop_cache();
    }

    fn is_sound(&self, number: usize, block: &[u8]) -> bool {
        shape_of(self.id, number, block) == Some(self.shape)
    }

    /// All blocks, with `None` for each that is wrong or unreadable.
    fn payloads(&self) -> Vec<Option<Vec<u8>>> {
        let payload = |number| {
            let mut block = read_block(&*self.storage, number)?;
            self.is_sound(number, &block).then(|| block.drain(..PAYLOAD).collect())
        };
        (0..self.shape.blocks + PARITY).map(payload).collect()
    }

    /// Reads the whole pack. Returns how many blocks are bad, and whether the parity covers them.
    pub fn scrub(&self) -> (usize, bool) {
        let bad = self.payloads().iter().filter(|payload| payload.is_none()).count();
        (bad, bad <= PARITY)
    }

    fn restore(&self, number: usize) -> Result<Vec<u8>> {
        let mut restored = self.restored.lock();
        if let Some(payload) = restored.get(&number) {
            return Ok(payload.clone());
        }
        let payloads = self.payloads();
        if let Some(payload) = &payloads[number] {
            return Ok(payload.clone());
        }
        let bad = payloads.iter().filter(|payload| payload.is_none()).count();
        let lost = || {
            let id = self.id;
            Error::damaged(format!(
                "the pack {id:08x} has {bad} bad blocks, and parity for {PARITY}"
            ))
        };
        if bad > PARITY {
            return Err(lost());
        }
        let (data, parity) = payloads.split_at(self.shape.blocks);
        let [data, parity] = [data, parity].map(|shards| {
            shards.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?)))
        });
        let decoded = reed_solomon_simd::decode(self.shape.blocks, PARITY, data, parity);
        restored.extend(decoded.map_err(coding_failed)?);
        (self.alarm)();
        restored.get(&number).cloned().ok_or_else(lost)
    }

    /// Reads a range of the stream, by way of the parity where a block is bad.
    pub fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        if range.end > self.stream_len() {
            return Err(Error::damaged("the table of its pack points past the end"));
        }
        let numbers = range.start / PAYLOAD..range.end.div_ceil(PAYLOAD);
        let mut stored = vec![0; numbers.len() * PAGE];
        if self.storage.read_at((numbers.start * PAGE) as u64, &mut stored).is_err() {
            stored.fill(0);
        }
        let mut bytes = Vec::with_capacity(range.len());
        for (number, block) in numbers.zip(stored.chunks(PAGE)) {
            let start = number * PAYLOAD;
            let part = range.start.saturating_sub(start)..(range.end - start).min(PAYLOAD);
            match self.is_sound(number, block) {
                true => bytes.extend_from_slice(&block[part]),
                false => bytes.extend_from_slice(&self.restore(number)?[part]),
            }
        }
        Ok(bytes)
    }
}
