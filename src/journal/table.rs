//! The journal's table: the copies that turn the old body into the new one.

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use super::body::cut_short;
use super::overlay::{Overlay, Piece, Source};
use crate::error::{Error, Result};
use crate::format::{Header, PAGE};
use crate::storage::{Storage, copy_within};

const HEAD_LEN: usize = 8;
const ENTRY_LEN: usize = 24;
const MAX_ENTRIES: usize = 1 << 22;
/// The source offset that stands for zeros. Offset 0 holds the header, so nothing is ever staged there.
const ZEROS: u64 = 0;

/// Encodes staged `copies` as the table for offset `at`.
pub(super) fn encode(copies: &Overlay, header: &Header, at: u64) -> Result<Vec<u8>> {
    let count = copies.iter().len();
    if count > MAX_ENTRIES {
        return Err(Error::TooLarge);
    }
    let mut bytes = vec![0; HEAD_LEN];
    LE::write_u32(&mut bytes[4..], count as u32);
    for (target, piece) in copies.iter() {
        let source = if let Source::Stored(offset) = piece.source { offset } else { ZEROS };
        for field in [target, source, piece.len] {
            bytes.extend_from_slice(&field.to_le_bytes());
        }
    }
    let checksum = header.salt.sum(at, &bytes[4..]);
    LE::write_u32(&mut bytes, checksum.0);
    Ok(bytes)
}

/// Reads the table at `at`. Returns its copies and the offset after it.
pub(super) fn load(storage: &dyn Storage, header: &Header, at: u64) -> Result<(Overlay, u64)> {
    let bad = || Error::damaged("the journal's table fails its checks");
    let mut head = [0; HEAD_LEN];
    storage.read_at(at, &mut head).map_err(cut_short)?;
    let count = LE::read_u32(&head[4..]) as usize;
    let end = at + (HEAD_LEN + count * ENTRY_LEN) as u64;
    let stored_size = header.stored_size();
    if count > MAX_ENTRIES || at < stored_size || end > storage.len()? {
        return Err(bad());
    }
    let mut entries = vec![0; count * ENTRY_LEN];
    storage.read_at(at + HEAD_LEN as u64, &mut entries).map_err(cut_short)?;
    if !header.salt.sum(at, &head[4..]).and(&entries).matches(LE::read_u32(&head)) {
        return Err(bad());
    }
    let mut copies = Overlay::default();
    let mut floor = header.len();
    for entry in entries.chunks_exact(ENTRY_LEN) {
        let [target, source, len] = [0, 8, 16].map(|field| LE::read_u64(&entry[field..]));
        let source_fits =
            source == ZEROS || (source >= stored_size && source.saturating_add(len) <= at);
        if target < floor || target.saturating_add(len) > stored_size || !source_fits {
            return Err(bad());
        }
        floor = target + len;
        let source = if source == ZEROS { Source::Zero } else { Source::Stored(source) };
        copies.insert(target, Piece { len, source });
    }
    Ok((copies, end))
}

/// Makes the copies of the table that `header` names. Doing so twice does no harm.
pub(super) fn apply(
    storage: &dyn Storage,
    header: &Header,
    table: u64,
    copies: &Overlay,
) -> Result<()> {
    match copy_all(storage, copies) {
        // A copy-on-write filesystem needs new space to overwrite, and frees the old only afterwards.
        Err(error) if error.is_disk_full() => {
            for dead in unread_ranges(header, table, copies) {
                // Zeroing part of a page would take space too.
                let (start, end) = (
                    dead.start.next_multiple_of(PAGE as u64),
                    dead.end / PAGE as u64 * PAGE as u64,
                );
                if start < end {
                    storage.zero(start, end - start)?;
                }
            }
            copy_all(storage, copies)
        }
        other => other,
    }
}

/// The ranges that nothing reads once the table is committed: the copies' targets, and the part of the
/// old body past the new one's end.
fn unread_ranges(header: &Header, table: u64, copies: &Overlay) -> Vec<Range<u64>> {
    let source =
        |(_, piece): (u64, &Piece)| if let Source::Stored(at) = piece.source { at } else { table };
    let leftover = header.stored_size()..copies.iter().map(source).min().unwrap_or(table);
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for range in copies.iter().map(|(target, piece)| target..target + piece.len).chain([leftover]) {
        match ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => ranges.push(range),
        }
    }
    ranges
}

fn copy_all(storage: &dyn Storage, copies: &Overlay) -> Result<()> {
    for (target, piece) in copies.iter() {
        match &piece.source {
            Source::Stored(source) => copy_within(storage, *source, target, piece.len)?,
            Source::Memory(bytes) => storage.write_at(target, bytes)?,
            Source::Zero => storage.zero(target, piece.len)?,
        }
    }
    Ok(())
}
