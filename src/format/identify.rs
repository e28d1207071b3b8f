//! Telling a backing file, even a damaged one, from a plain file.

use std::io;

use super::header::MAGIC;
use super::{Header, Marker, Member, SECTOR, Tail};
use crate::error::{Error, Result};
use crate::storage::Storage;

#[derive(Debug)]
pub(crate) enum Verdict {
    /// An ordinary file of this length. A conversion may have left scratch after it.
    Plain(u64),
    /// A backing file of no bytes, which is an empty file.
    Blank,
    Backing(Header),
    Member(Member),
}

/// Whether a file that begins with `start` would be taken for a backing file, whole or damaged.
pub(crate) fn resembles_header(start: &[u8]) -> bool {
    let alike = MAGIC.iter().zip(start).filter(|(a, b)| a == b).count();
    alike >= 6 || (alike >= 4 && alike == start.len())
}

/// Whether the `len` bytes of `storage` would be taken for a backing file if they had no mark.
pub(crate) fn resembles_backing_file(storage: &dyn Storage, len: u64) -> io::Result<bool> {
    let mut magic = [0; MAGIC.len()];
    let start = &mut magic[..len.min(MAGIC.len() as u64) as usize];
    storage.read_at(0, start)?;
    Ok(resembles_header(start)
        || (start == [0; MAGIC.len()] && header_copy(storage, len)?.is_some()))
}

/// Decides what `storage`, which is `len` bytes long, holds. A damaged header is an error.
pub(crate) fn identify(storage: &dyn Storage, len: u64, marker: Marker) -> Result<Verdict> {
    if marker.is_pack() {
        return Err(Error::Invalid("it is a pack, which holds the files beside it".into()));
    }
    if let Some(member) = member_in(storage, len, marker)? {
        return Ok(Verdict::Member(member));
    }
    let mut sector = [0; SECTOR as usize];
    let start = &mut sector[..len.min(SECTOR) as usize];
    storage.read_at(0, start)?;
    match marker.plain_len(len, start) {
        Some(len) => Ok(Verdict::Plain(len)),
        None if marker.is_absent() && !resembles_backing_file(storage, len)? => {
            Ok(Verdict::Plain(len))
        }
        None if len == 0 => Ok(Verdict::Blank),
        None => Header::decode(start).map(Verdict::Backing),
    }
}

/// The pack member that `storage` stands for. If a copy has dropped the mark, the member is
/// recognised by its name and its stub.
pub(crate) fn member_in(storage: &dyn Storage, len: u64, marker: Marker) -> Result<Option<Member>> {
    let siblings = storage.siblings().filter(|_| marker.is_absent() && Member::is_stub_len(len));
    let Some(siblings) = siblings else { return Ok(marker.member(len)) };
    let mut bytes = vec![0; len as usize];
    storage.read_at(0, &mut bytes)?;
    if bytes.iter().any(|&byte| byte != 0) {
        return Ok(None);
    }
    Ok(siblings.unmarked_member(len)?.and_then(Member::from_bits))
}

/// The copy of the header with which a backing file at rest ends.
fn header_copy(storage: &dyn Storage, len: u64) -> io::Result<Option<Header>> {
    let Some(last_sector) = len.checked_sub(SECTOR) else { return Ok(None) };
    let mut end = [0; SECTOR as usize];
    storage.read_at(last_sector, &mut end)?;
    Ok((0..end.len())
        .filter(|&at| end[at..].starts_with(&MAGIC))
        .filter_map(|at| Header::decode(&end[at..]).ok())
        .find(|header| header.tail == Tail::None && header.stored_size() == len))
}

/// What a damaged header most likely said: the header that differs from it in one byte and passes
/// its checksum, or else the copy.
pub(crate) fn recover_header(storage: &dyn Storage, len: u64) -> io::Result<Option<Header>> {
    let mut start = vec![0; len.min(SECTOR) as usize];
    storage.read_at(0, &mut start)?;
    for at in 0..start.len() {
        let original = start[at];
        for byte in 0..=u8::MAX {
            start[at] = byte;
            if let Ok(header) = Header::decode(&start) {
                return Ok(Some(header));
            }
        }
        start[at] = original;
    }
    header_copy(storage, len)
}
