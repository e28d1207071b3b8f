//! The image's 4 KiB chunks, and which of them are in use.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::storage::Storage;

pub(super) const CHUNK: usize = 4096;
/// Chunks 0 and 1 hold the superblock and its copy.
pub(super) const FIRST_FREE: u32 = 2;
/// The bitmap is rewritten at every commit, and at this size takes 32 MiB.
pub(super) const MAX_SIZE: u64 = 1 << 40;
pub(super) const MAX_CHUNKS: u32 = (MAX_SIZE / CHUNK as u64) as u32;

/// A bit for each chunk, lowest first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Bitmap(pub Vec<u8>);

impl Bitmap {
    pub fn new(chunks: u32) -> Self {
        let mut bitmap = Self(vec![0; chunks.div_ceil(8) as usize]);
        (0..FIRST_FREE).for_each(|chunk| bitmap.set(chunk, true));
        bitmap
    }

    pub fn get(&self, chunk: u32) -> bool {
        self.0[chunk as usize / 8] & 1 << (chunk % 8) != 0
    }

    pub fn set(&mut self, chunk: u32, used: bool) {
        let byte = &mut self.0[chunk as usize / 8];
        *byte = *byte & !(1 << (chunk % 8)) | u8::from(used) << (chunk % 8);
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|byte| byte.count_ones()).sum()
    }
}

struct Allocation {
    /// What the superblock on the disk refers to. None of these chunks is ever written.
    committed: Bitmap,
    /// The chunks allocated since the last commit.
    fresh: Bitmap,
    /// Every chunk before this one is taken.
    cursor: u32,
}

pub(super) struct Space {
    pub storage: Arc<dyn Storage>,
    pub chunks: u32,
    allocation: Mutex<Allocation>,
}

pub(super) fn offset(chunk: u32) -> u64 {
    u64::from(chunk) * CHUNK as u64
}

pub(super) fn full() -> io::Error {
    io::Error::new(io::ErrorKind::StorageFull, "the image is full: no space left in it")
}

impl Space {
    pub fn new(storage: Arc<dyn Storage>, chunks: u32, committed: Bitmap) -> Self {
        Self {
            storage,
            chunks,
            allocation: Mutex::new(Allocation { committed, fresh: Bitmap::new(chunks), cursor: 0 }),
        }
    }

    /// The first free chunk, so that every gap is reused.
    pub fn allocate(&self) -> io::Result<u32> {
        let allocation = &mut *self.allocation.lock();
        let is_free =
            |&chunk: &u32| !allocation.committed.get(chunk) && !allocation.fresh.get(chunk);
        let chunk = (allocation.cursor..self.chunks).find(is_free).ok_or_else(full)?;
        allocation.fresh.set(chunk, true);
        allocation.cursor = chunk + 1;
        Ok(chunk)
    }

    /// A committed chunk stays taken until the next commit.
    pub fn free(&self, chunk: u32) {
        let mut allocation = self.allocation.lock();
        allocation.fresh.set(chunk, false);
        allocation.cursor = allocation.cursor.min(chunk);
    }

    pub fn is_committed(&self, chunk: u32) -> bool {
        self.allocation.lock().committed.get(chunk)
    }

    pub fn committed_count(&self) -> u32 {
        self.allocation.lock().committed.count()
    }

    pub fn note_commit(&self, in_use: Bitmap) {
        *self.allocation.lock() =
            Allocation { committed: in_use, fresh: Bitmap::new(self.chunks), cursor: 0 };
    }

    pub fn read_chunk(&self, chunk: u32) -> io::Result<[u8; CHUNK]> {
        let mut bytes = [0; CHUNK];
        self.storage.read_at(offset(chunk), &mut bytes)?;
        Ok(bytes)
    }
}
