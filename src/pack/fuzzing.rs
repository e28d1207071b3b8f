//! The entry point for the fuzz target, which cannot reach a pack through the public interface.

use std::sync::Arc;

use super::blocks::{PAYLOAD, seal};
use super::draft::{Coded, Draft};
use super::read::Pack;
use super::table::Run;
use super::v1;
use crate::codec::Codec;
use crate::error::Result;
use crate::storage::MemoryStorage;

const ID: u32 = 7;

/// Packs of each format, with several members and chunks, and a bare table.
pub fn sample_packs(codec: Codec) -> Result<[Vec<u8>; 3]> {
    let mut draft = Draft::new(ID, 0)?;
    for n in 1..20 {
        let (bytes, check) = (format!("line {n}\n").repeat(10 * n), [n as u8; 4]);
        let coded = Coded::of(codec, bytes.as_bytes());
        let slot = draft.add_chunk(coded, [(bytes.len(), check)].into_iter()).slot;
        draft.add_member(vec![Run { pack: ID, slot, count: 1, end: bytes.len() as u64, check }], 1);
    }
    let table = postcard::to_allocvec(&draft.table).unwrap_or_default();
    Ok([v1::fuzzing::sample_pack(codec)?, draft.encode()?, table])
}

fn exercise(file: Vec<u8>) -> Result<usize> {
    let pack = Pack::open(Arc::new(MemoryStorage::new(file)), ID, Box::new(|| {}))?;
    let mut faults = 0;
    for recipe in pack.table.members.iter().take(64) {
        _ = pack.member(recipe.slot);
        let pieces = pack.pieces_of(recipe.runs[0], 0)?.take(8);
        faults += pieces.filter(|(_, piece)| pack.bytes(*piece).is_err()).count();
    }
    _ = Draft::of(&pack, pack.table.members.clone(), |slot| slot % 2 == 0).map(|it| it.encode());
    Ok(faults)
}

/// Opens `bytes` as a pack of each format, and reads its members. Checksums would stop most changes, so it
/// also makes a pack with `bytes` for its table. Returns how many faults the pack has that opens.
pub fn exercise_pack(bytes: &[u8]) -> Result<usize> {
    let len = (bytes.len() as u32).to_le_bytes();
    let mut stream = [&b"\x8apleatpk\x02"[..], &[Codec::None.id() as u8], &len, bytes].concat();
    let table_len = stream.len();
    stream.resize((2 * table_len).next_multiple_of(PAYLOAD), 0);
    _ = seal(ID, &stream, table_len).and_then(exercise);
    exercise(bytes.into()).or_else(|_| v1::fuzzing::exercise_pack(bytes))
}
