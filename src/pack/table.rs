//! The table of a pack: its chunks, the pieces in them, and its members.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use crate::codec::{Codec, compress, decompress};
use crate::error::{Error, Result};
use crate::format::{Address, MAX_POOLED, Member, stored_codec};

pub(super) const MAGIC: &[u8; 8] = b"\x8apleatpk";
const VERSION: u8 = 2;
const MAX_TABLE: usize = 8 << 20;
/// The most logical bytes in a chunk.
pub(super) const MAX_CHUNK: usize = 1 << 20;
/// A chunk takes this many bytes for each of its pieces, at least. With [`MOST_PIECES`], no block then
/// has bytes of more than 256.
const LEAST_PER_PIECE: usize = 64;
pub(super) const MOST_PIECES: usize = 96;

/// The start of a piece's BLAKE3. It finds candidates for sharing, and their bytes decide.
pub(crate) type Hash = [u8; 4];

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Table {
    /// The secret of the members' tags.
    pub key: [u8; 8],
    /// The user whose files it has.
    pub owner: u32,
    /// A slot is never given out twice.
    pub next_piece: u16,
    pub next_member: u16,
    pub chunks: Vec<Chunk>,
    pub members: Vec<Recipe>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Chunk {
    pub codec: u8,
    pub len: u32,
    pub checksum: u32,
    pub pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Piece {
    pub slot: u16,
    pub len: u32,
    pub hash: Hash,
}

/// What a member consists of.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Recipe {
    pub slot: u16,
    pub ratio: u8,
    pub runs: Vec<Run>,
}

/// Pieces in consecutive slots of one pack, or with none a hole.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Run {
    /// 0 for the pack of the table.
    pub pack: u32,
    pub slot: u16,
    pub count: u16,
    /// The logical offset at which it ends.
    pub end: u64,
    /// The [`fold`] of the pieces' hashes, which another version of their pack would not match.
    pub check: Hash,
}

pub(super) fn fold(check: Hash, hash: Hash) -> Hash {
    (u32::from_le_bytes(check).rotate_left(5) ^ u32::from_le_bytes(hash)).to_le_bytes()
}

impl Run {
    /// The pieces of a run in the table of the pack `own`.
    pub fn pieces(self, own: u32) -> impl Iterator<Item = Address> {
        let pack = if self.pack == 0 { own } else { self.pack };
        (self.slot..self.slot + self.count).map(move |slot| Address { pack, slot })
    }
}

impl Chunk {
    pub fn plain_len(&self) -> usize {
        self.pieces.iter().map(|piece| piece.len as usize).sum()
    }

    /// The bytes of the stream that it takes, with its padding.
    pub fn extent(&self) -> usize {
        (self.len as usize).max(self.pieces.len() * LEAST_PER_PIECE)
    }
}

impl Table {
    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.chunks.iter().flat_map(|chunk| &chunk.pieces)
    }

    pub fn recipe(&self, slot: u16) -> Option<&Recipe> {
        self.members.binary_search_by_key(&slot, |it| it.slot).ok().map(|at| &self.members[at])
    }

    /// What the mark of a member of the pack `id` holds.
    pub fn member(&self, id: u32, recipe: &Recipe) -> Member {
        let last = recipe.runs[recipe.runs.len() - 1];
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.key).update(&recipe.slot.to_le_bytes());
        hasher.update(&last.end.to_le_bytes()).update(&recipe.runs[0].check).update(&last.check);
        let tag = (&hasher.finalize().as_bytes()[..]).get_u32_le();
        Member::pooled(Address { pack: id, slot: recipe.slot }, last.end, recipe.ratio, tag)
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let plain = postcard::to_allocvec(self).map_err(|it| Error::Internal(it.to_string()))?;
        let (mut bytes, mut stored) = (MAGIC.to_vec(), Vec::new());
        bytes.extend([VERSION, compress(Codec::Zstd(3), &plain, &mut stored) as u8]);
        bytes.put_u32_le(plain.len() as u32);
        bytes.extend(stored);
        if plain.len() > MAX_TABLE { Err(Error::TooLarge) } else { Ok(bytes) }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let malformed = || Error::damaged("the table of its pack is malformed");
        let mut rest =
            bytes.strip_prefix(MAGIC).filter(|it| it.len() >= 6).ok_or_else(malformed)?;
        let (version, codec, len) = (rest.get_u8(), rest.get_u8(), rest.get_u32_le() as usize);
        if version != VERSION {
            return Err(Error::Newer(format!("pack version {version}")));
        }
        let mut plain = vec![0; Some(len).filter(|&len| len <= MAX_TABLE).ok_or_else(malformed)?];
        decompress(stored_codec(codec)?, rest, &mut plain).map_err(|_| malformed())?;
        postcard::from_bytes(&plain).ok().filter(Self::is_sound).ok_or_else(malformed)
    }

    fn is_sound(&self) -> bool {
        let has_sound_runs = |Recipe { runs, .. }: &Recipe| {
            runs.first().is_some_and(|first| first.end > 0)
                && runs.is_sorted_by(|one, next| one.end < next.end)
                && runs
                    .iter()
                    .all(|it| it.end <= MAX_POOLED && it.slot.checked_add(it.count).is_some())
        };
        self.chunks.iter().all(|chunk| chunk.plain_len() <= MAX_CHUNK)
            && self.pieces().is_sorted_by(|one, next| one.slot < next.slot)
            && self.pieces().all(|piece| piece.slot < self.next_piece)
            && self.members.is_sorted_by(|one, next| one.slot < next.slot)
            && self.members.iter().all(|it| it.slot < self.next_member && has_sound_runs(it))
    }
}
