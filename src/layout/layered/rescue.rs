//! Finding the chunks under a damaged index node, by their heads.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use super::frame::{HEAD_LEN, Head};
use super::index::Found;
use super::leaf::{Entry, Leaf};
use super::map::Map;
use crate::error::Result;
use crate::journal::Body;

const STEP: u64 = 64 << 10;
/// Generations wrap around. A chunk that seems older than this is a little ahead of the header, and
/// belongs to a transaction that was never committed.
const MAX_AGE: u32 = u32::MAX - (1 << 24);

/// Rebuilds leaves for the windows that the index has lost. A chunk that was freed but not yet
/// overwritten may reappear in them, where a hole should be.
pub(super) fn search(map: &Map, body: &Body) -> Result<BTreeMap<u64, Leaf>> {
    let (mut lost, mut from, mut allowance) = (Vec::<Range<u64>>::new(), 0, body.present()?);
    while let Some(found) = map.next_leaf(body, from)?.filter(|_| allowance > 0) {
        allowance = allowance.saturating_sub(Entry::LEN as u64);
        from = match found {
            Found::Leaf { window, .. } => window + 1,
            Found::Lost { windows, .. } => {
                lost.push(windows.clone());
                windows.end
            }
        };
    }
    let mut found: BTreeMap<u64, Vec<(u32, Entry)>> = BTreeMap::new();
    let (mut at, end) = (map.geometry.start, if lost.is_empty() { 0 } else { body.present()? });
    while let Some(data) = body.next_data(at)?.filter(|data| data.start < end) {
        let Some((place, head)) = next_head(map, body, data.start..end)? else {
            at = data.start + STEP;
            continue;
        };
        let (window, first) = map.locate(head.page);
        let entry = Entry {
            first: first as u16,
            pages: head.pages,
            is_patch: false,
            is_cold: false,
            has_gap: false,
            codec: head.codec,
            place,
            len: head.frame_len() as u32,
            checksum: head.checksum,
        };
        let is_whole = entry.pages > 0
            && entry.span().end as u64 <= map.root.window_pages()
            && map.chunk(body, window, &entry).is_ok();
        let next_lost = lost.get(lost.partition_point(|windows| windows.end <= window));
        let age = map.root.generation.wrapping_sub(head.generation);
        if is_whole && age <= MAX_AGE && next_lost.is_some_and(|windows| windows.contains(&window))
        {
            found.entry(window).or_default().push((age, entry));
        }
        at = place + if is_whole { entry.len.into() } else { HEAD_LEN as u64 };
    }
    let leaf = |(window, mut entries): (u64, Vec<(u32, Entry)>)| {
        entries.sort_by_key(|(age, _)| Reverse(*age));
        let mut leaf = Leaf { entries: entries.into_iter().map(|(_, entry)| entry).collect() };
        leaf.prune(false);
        (window, leaf)
    };
    Ok(found.into_iter().map(leaf).collect())
}

/// The first head that starts in the first `STEP` bytes of `stored`.
fn next_head(map: &Map, body: &Body, stored: Range<u64>) -> Result<Option<(u64, Head)>> {
    // The next frame usually follows at once, so the first try reads only one head.
    for step in [1, STEP] {
        let len = (step + HEAD_LEN as u64 - 1).min(stored.end - stored.start);
        let bytes = match body.read(stored.start, len as usize) {
            Err(error) if error.is_unreadable() => Vec::new(),
            other => other?,
        };
        let head_at = |at: usize| {
            Some((stored.start + at as u64, Head::parse(map.geometry.salt, &bytes[at..])?))
        };
        if let Some(found) = (0..bytes.len()).find_map(head_at) {
            return Ok(Some(found));
        }
    }
    Ok(None)
}
