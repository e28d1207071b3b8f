//! A pack in memory: a new one, or the next version of one.

use super::blocks::{PAYLOAD, seal};
use super::read::Pack;
use super::table::{Chunk, Hash, Piece, Recipe, Run, Table};
use crate::codec::{Codec, CodecId, compress};
use crate::error::Result;
use crate::format::{Address, Checksum, Member, stored_codec};
use crate::layout::COLD_CODEC;
use crate::parallel::map_aside;

/// How many pieces, members or runs make a pack full. That bounds the time to parse its table.
const MOST_ENTRIES: usize = 4096;
/// Slots past this are kept for the chunk or the member that fills the pack.
const LAST_SLOT: u16 = u16::MAX - 256;

/// A chunk whose pieces have no slots yet.
pub(super) struct Coded {
    pub codec: CodecId,
    pub stored: Vec<u8>,
}

impl Coded {
    pub fn of(codec: Codec, plain: &[u8]) -> Self {
        let mut stored = Vec::new();
        Self { codec: compress(codec, plain, &mut stored), stored }
    }

    fn with(self, pieces: Vec<Piece>) -> (Chunk, Vec<u8>) {
        let (len, checksum) = (self.stored.len() as u32, Checksum::of(&self.stored).0);
        (Chunk { codec: self.codec as u8, len, checksum, pieces }, self.stored)
    }
}

impl Table {
    pub(super) fn is_full(&self) -> bool {
        let runs = self.members.iter().map(|recipe| recipe.runs.len()).sum();
        self.pieces().count().max(runs) >= MOST_ENTRIES
            || self.next_piece.max(self.next_member) >= LAST_SLOT
    }
}

pub(super) struct Draft {
    pub id: u32,
    pub table: Table,
    stored: Vec<Vec<u8>>,
    runs: usize,
}

impl Draft {
    pub fn new(id: u32, owner: u32) -> Result<Self> {
        let mut table = Table { owner, ..Table::default() };
        rustix::rand::getrandom(&mut table.key, rustix::rand::GetRandomFlags::empty())?;
        Ok(Self { id, table, stored: Vec::new(), runs: 0 })
    }

    /// `pack` with only these `members`, and the pieces whose slots are `is_kept`. A chunk that keeps all
    /// its pieces is copied, and one that keeps none is not even read.
    pub fn of(
        pack: &Pack,
        members: Vec<Recipe>,
        is_kept: impl Fn(u16) -> bool + Sync,
    ) -> Result<Self> {
        let keep = |&(number, chunk): &(usize, &Chunk)| -> Result<_> {
            if chunk.pieces.iter().all(|piece| is_kept(piece.slot)) {
                return Ok((chunk.clone(), pack.stored_chunk(number)?));
            }
            let (mut old, mut plain, mut pieces) = (pack.decode(number)?, Vec::new(), Vec::new());
            for &piece in &chunk.pieces {
                let bytes = old.split_to(piece.len as usize);
                if is_kept(piece.slot) {
                    plain.extend_from_slice(&bytes);
                    pieces.push(piece);
                }
            }
            let codec = match stored_codec(chunk.codec)? {
                CodecId::Zstd => COLD_CODEC,
                other => Codec::from_parts(other, 0),
            };
            Ok(Coded::of(codec, &plain).with(pieces))
        };
        let is_used = |(_, chunk): &(usize, &Chunk)| chunk.pieces.iter().any(|it| is_kept(it.slot));
        let used = Vec::from_iter(pack.table.chunks.iter().enumerate().filter(is_used));
        let (chunks, stored) = map_aside(&used, keep).into_iter().collect::<Result<_>>()?;
        let runs = members.iter().map(|recipe| recipe.runs.len()).sum();
        let Table { key, owner, next_piece, next_member, .. } = pack.table;
        let table = Table { key, owner, next_piece, next_member, chunks, members };
        Ok(Self { id: pack.id, table, stored, runs })
    }

    pub fn is_empty(&self) -> bool {
        self.table.chunks.is_empty() && self.table.members.is_empty()
    }

    pub fn data_len(&self) -> usize {
        self.table.chunks.iter().map(Chunk::extent).sum()
    }

    pub fn takes_members(&self) -> bool {
        self.runs < 2 * MOST_ENTRIES && self.table.next_member < LAST_SLOT
    }

    /// Returns the address of the first piece. The others follow it.
    pub fn add_chunk(
        &mut self,
        coded: Coded,
        pieces: impl Iterator<Item = (usize, Hash)>,
    ) -> Address {
        let slot = self.table.next_piece;
        let piece = |(slot, (len, hash))| Piece { slot, len: len as u32, hash };
        let (chunk, stored) = coded.with((slot..).zip(pieces).map(piece).collect());
        self.table.next_piece += chunk.pieces.len() as u16;
        self.table.chunks.push(chunk);
        self.stored.push(stored);
        Address { pack: self.id, slot }
    }

    pub fn add_member(&mut self, mut runs: Vec<Run>, ratio: u8) -> Member {
        runs.iter_mut().filter(|run| run.pack == self.id).for_each(|run| run.pack = 0);
        self.runs += runs.len();
        let recipe = Recipe { slot: self.table.next_member, ratio, runs };
        let member = self.table.member(self.id, &recipe);
        self.table.next_member += 1;
        self.table.members.push(recipe);
        member
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let table = self.table.encode()?;
        let mut stream = table.clone();
        for (chunk, stored) in self.table.chunks.iter().zip(&self.stored) {
            let end = stream.len() + chunk.extent();
            stream.extend_from_slice(stored);
            stream.resize(end, 0);
        }
        // Where a table stands for many files, its two copies share no block.
        let apart = if self.table.members.len() > 256 { table.len() + PAYLOAD } else { 0 };
        let end = (stream.len().max(apart) + table.len()).next_multiple_of(PAYLOAD);
        stream.resize(end - table.len(), 0);
        stream.extend_from_slice(&table);
        seal(self.id, &stream, table.len())
    }
}
