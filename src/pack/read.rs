//! Reading one pack.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Once};

use bytes::Bytes;
use parking_lot::Mutex;

use super::blocks::{Alarm, Blocks};
use super::table::{Hash, Piece, Recipe, Run, Table, fold};
use crate::codec::decompress;
use crate::error::{Error, Result};
use crate::format::{Checksum, Member, stored_codec};
use crate::layout::Decoded;
use crate::storage::Storage;

/// A piece, and where it lies.
#[derive(Clone, Copy)]
pub(super) struct Located {
    pub piece: Piece,
    chunk: u32,
    /// In the chunk's logical bytes.
    offset: u32,
}

pub(super) struct Pack {
    pub id: u32,
    pub table: Table,
    pub blocks: Blocks,
    /// In the order of their slots.
    pieces: Vec<Located>,
    /// Where each chunk begins in the stream.
    starts: Vec<usize>,
    decoded: Decoded,
    /// The chunks that [`Self::verify`] has found sound.
    verified: Mutex<HashSet<u32>>,
    uncached: Once,
    /// It has been asked for since the pool last looked.
    pub is_used: AtomicBool,
}

impl Pack {
    pub fn open(storage: Arc<dyn Storage>, id: u32, alarm: Alarm) -> Result<Self> {
        let blocks = Blocks::open(storage, id, alarm)?;
        let (len, end) = (blocks.table_len(), blocks.stream_len());
        let table = Table::decode(&blocks.read(0..len).or_else(|_| blocks.read(end - len..end))?)?;
        let (mut pieces, mut starts, mut start) = (Vec::new(), Vec::new(), len);
        for (chunk, entry) in (0..).zip(&table.chunks) {
            starts.push(start);
            start += entry.extent();
            let mut offset = 0;
            for &piece in &entry.pieces {
                pieces.push(Located { piece, chunk, offset });
                offset += piece.len;
            }
        }
        let (decoded, verified) = (Decoded::of(u64::from_le_bytes(table.key)), Mutex::default());
        let (uncached, is_used) = (Once::new(), false.into());
        Ok(Self { id, table, blocks, pieces, starts, decoded, verified, uncached, is_used })
    }

    /// Has the first read after this one go to the disk.
    pub fn bypass_cache(&self) {
        self.uncached.call_once(|| self.blocks.drop_cache());
    }

    pub fn member(&self, slot: u16) -> Option<Member> {
        self.table.recipe(slot).map(|recipe| self.table.member(self.id, recipe))
    }

    pub fn recipe(&self, member: Member) -> Result<&Recipe> {
        let recipe = member.address().and_then(|address| self.table.recipe(address.slot));
        recipe
            .filter(|recipe| self.table.member(self.id, recipe) == member)
            .ok_or_else(|| Error::damaged("its mark does not match its pack"))
    }

    pub fn stored_chunk(&self, chunk: usize) -> Result<Vec<u8>> {
        let (entry, start) = (&self.table.chunks[chunk], self.starts[chunk]);
        let stored = self.blocks.read(start..start + entry.len as usize)?;
        match Checksum::of(&stored).matches(entry.checksum) {
            true => Ok(stored),
            false => Err(Error::damaged("a chunk of its pack fails its checksum")),
        }
    }

    fn decode_into(&self, chunk: usize, plain: &mut [u8]) -> Result<()> {
        decompress(stored_codec(self.table.chunks[chunk].codec)?, &self.stored_chunk(chunk)?, plain)
            .map_err(|error| Error::damaged(format!("a chunk of its pack: {error}")))
    }

    pub fn decode(&self, chunk: usize) -> Result<Bytes> {
        let mut plain = vec![0; self.table.chunks[chunk].plain_len()];
        self.decode_into(chunk, &mut plain).map(|()| plain.into())
    }

    /// What the cache of decoded chunks knows `chunk` by.
    fn key(&self, chunk: u32) -> (u64, u32) {
        let entry = &self.table.chunks[chunk as usize];
        ((entry.plain_len() as u64) << 16 | u64::from(entry.pieces[0].slot), entry.checksum)
    }

    pub fn bytes(&self, Located { piece, chunk, offset }: Located) -> Result<Bytes> {
        let (key, checksum) = self.key(chunk);
        let plain = self.decoded.get_or(key, checksum, || self.decode(chunk as usize))?;
        Ok(plain.slice(offset as usize..(offset + piece.len) as usize))
    }

    /// Fills `out` from offset `start` of a piece. A chunk that is read whole is decoded in place, and is not cached.
    pub fn read(&self, piece: Located, start: usize, out: &mut [u8]) -> Result<()> {
        let ((key, checksum), chunk) = (self.key(piece.chunk), piece.chunk as usize);
        if out.len() == self.table.chunks[chunk].plain_len() && !self.decoded.has(key, checksum) {
            return self.decode_into(chunk, out);
        }
        out.copy_from_slice(&self.bytes(piece)?[start..][..out.len()]);
        Ok(())
    }

    /// Fails unless the piece can be read from the disk.
    pub fn verify(&self, Located { chunk, .. }: Located) -> Result<()> {
        self.bypass_cache();
        if !self.verified.lock().contains(&chunk) {
            self.decode(chunk as usize)?;
            self.verified.lock().insert(chunk);
        }
        Ok(())
    }

    pub fn piece(&self, slot: u16) -> Option<Located> {
        self.pieces.binary_search_by_key(&slot, |it| it.piece.slot).ok().map(|at| self.pieces[at])
    }

    /// The pieces of `run`, each with its logical range. The run begins at the logical offset `start`.
    pub fn pieces_of(
        &self,
        run: Run,
        start: u64,
    ) -> Result<impl Iterator<Item = (Range<u64>, Located)>> {
        let from = self.pieces.partition_point(|it| it.piece.slot < run.slot);
        let pieces = self.pieces[from..].iter().take(run.count.into());
        let add =
            |(at, check), it: &Located| (at + u64::from(it.piece.len), fold(check, it.piece.hash));
        let place = |at: &mut u64, it: &Located| {
            let start = std::mem::replace(at, *at + u64::from(it.piece.len));
            Some((start..*at, *it))
        };
        match pieces.clone().fold((start, Hash::default()), add) == (run.end, run.check) {
            true => Ok(pieces.scan(start, place)),
            false => Err(Error::damaged(format!("the pack {:08x} lacks its bytes", self.id))),
        }
    }
}
