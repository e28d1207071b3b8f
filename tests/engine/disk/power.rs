//! What a power cut leaves.
//!
//! Each sector, and the length, stops at a moment of its own since the last sync. So does the mark,
//! since the last full sync, but as on a journalling filesystem it is never older than the length.

use super::{Event, Image, SECTOR};

pub(super) fn cut(base: &Image, events: &[Event], rng: &mut fastrand::Rng) -> Image {
    let now = events.len();
    let after_last =
        |wanted: fn(&Event) -> bool| events.iter().rposition(wanted).map_or(0, |at| at + 1);
    let synced = after_last(|event| matches!(event, Event::Sync { .. }));
    let fully_synced = after_last(|event| matches!(event, Event::Sync { all: true }));

    let lens = lengths(base.bytes.len(), events);
    let mut bytes = base.bytes.clone();
    bytes.resize(lens.iter().max().unwrap().next_multiple_of(SECTOR), 0);
    let moments = sector_moments(bytes.len() / SECTOR, synced, now, rng);
    for (time, event) in events.iter().enumerate() {
        let (range, data) = match event {
            Event::Write(..) if is_dropped(&events[time..]) => continue,
            Event::Write(offset, data) => (*offset..offset + data.len(), Some(data)),
            Event::Punch(offset, len) => (*offset..offset + len, None),
            Event::SetLen(len) => (*len..lens[time].max(*len), None),
            _ => continue,
        };
        let sectors = range.start / SECTOR..range.end.div_ceil(SECTOR);
        for sector in sectors.filter(|&sector| time < moments[sector]) {
            let part = range.start.max(sector * SECTOR)..range.end.min((sector + 1) * SECTOR);
            match data {
                Some(data) => bytes[part.clone()]
                    .copy_from_slice(&data[part.start - range.start..part.end - range.start]),
                None => bytes[part].fill(0),
            }
        }
    }

    let len_moment = if rng.bool() { now } else { rng.usize(synced..=now) };
    let mut len = lens[len_moment];
    // Write-back raises the length as it goes, so that may stop within a write.
    if len_moment > synced && matches!(events[len_moment - 1], Event::Write(..)) && rng.bool() {
        let (before, near_end) = (lens[len_moment - 1], len.saturating_sub(16));
        let least = if rng.bool() { before } else { before.max(near_end) };
        len = rng.usize(least..=len);
    }
    bytes.truncate(len);
    let len_changed = (1..=len_moment).rfind(|&time| lens[time] != lens[time - 1]).unwrap_or(0);
    let mark_moment = rng.usize(fully_synced.max(len_changed)..=now);
    let mark = events[..mark_moment].iter().rev().find_map(|event| match event {
        Event::Mark(mark) => Some(mark),
        _ => None,
    });
    Image { bytes, mark: mark.unwrap_or(&base.mark).clone() }
}

/// Whether the first sync among `later` events failed.
fn is_dropped(later: &[Event]) -> bool {
    let sync = later.iter().find(|event| matches!(event, Event::Sync { .. } | Event::FailedSync));
    matches!(sync, Some(Event::FailedSync))
}

/// The length before each event, and after the last.
fn lengths(mut len: usize, events: &[Event]) -> Vec<usize> {
    let mut lens = vec![len];
    for event in events {
        match event {
            Event::Write(offset, data) => len = len.max(offset + data.len()),
            Event::SetLen(new) => len = *new,
            _ => {}
        }
        lens.push(len);
    }
    lens
}

/// How many events each sector has seen. Chance alone would seldom single out the header's.
fn sector_moments(count: usize, synced: usize, now: usize, rng: &mut fastrand::Rng) -> Vec<usize> {
    let style = rng.u8(..6);
    let moment = |sector| match (style, sector) {
        (0, 0) | (1, 1..) => now,
        (0 | 1, _) => synced,
        (2, _) if rng.u8(..16) > 0 => now,
        _ => rng.usize(synced..=now),
    };
    (0..count).map(moment).collect()
}
