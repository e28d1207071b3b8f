//! Telling a backing file, even a damaged one, from a plain file.

use std::io;

use super::header::MAGIC;
use super::{Header, MAX_MEMBER, Marker, Member, SECTOR, Tail};
use crate::error::{Error, Result};
use crate::storage::{Inode, Storage};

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
    if !marker.is_absent() {
        return Ok(marker.member(len));
    }
    // Without root, tar leaves a read-only file empty and unmarked. A writable one is far more
    // likely to be a user's own.
    let is_writable = |inode: &dyn Inode| inode.stat().map(|it| it.mode & libc::S_IWUSR != 0);
    if len == 0 && storage.inode().map_or(Ok(true), is_writable)? {
        return Ok(None);
    }
    unmarked_member_in(storage, len)
}

/// The member that `storage` would be taken for if it had no mark. It is damage if a pack lists the
/// file, and the stub is gone or only the pack has kept its mark.
pub(crate) fn unmarked_member_in(storage: &dyn Storage, len: u64) -> Result<Option<Member>> {
    match storage.pack_lookup() {
        Some(pack_lookup) if resembles_stub(storage, len)? => {
            Ok(pack_lookup.unmarked_member(len)?.and_then(Member::from_bits))
        }
        _ => Ok(None),
    }
}

/// Whether the `len` bytes of `storage` could be a stub, or one that a copy has left empty.
pub(crate) fn resembles_stub(storage: &dyn Storage, len: u64) -> io::Result<bool> {
    Ok(len == 0 || (Member::is_stub_len(len) && is_short_and_blank(storage, len)?))
}

/// Whether `storage` is no longer than a member can be, and has only zeros.
pub(crate) fn is_short_and_blank(storage: &dyn Storage, len: u64) -> io::Result<bool> {
    if len > MAX_MEMBER {
        return Ok(false);
    }
    let mut bytes = vec![0; len as usize];
    storage.read_at(0, &mut bytes)?;
    Ok(bytes.iter().all(|&byte| byte == 0))
}

/// Whether a plain file of `len` bytes could be taken for something else if it had no mark.
pub(crate) fn needs_plain_mark(storage: &dyn Storage, len: u64) -> io::Result<bool> {
    Ok(resembles_backing_file(storage, len)?
        || !matches!(unmarked_member_in(storage, len), Ok(None)))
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
