//! What a power cut leaves.
//!
//! Each sector, and the length, stops at a moment of its own since the last sync. So do the mark
//! and the other attributes, together, since the last full sync. As on a journalling filesystem they
//! are never older than the length. A page that no write has reached is left unwritten.

use super::{Event, Image, PAGE, SECTOR};

/// `by_page`, all sectors of a page stop together, and the length stops between pages.
pub(super) fn cut(base: &Image, events: &[Event], by_page: bool, rng: &mut fastrand::Rng) -> Image {
    let now = events.len();
    let after_last =
        |wanted: fn(&Event) -> bool| events.iter().rposition(wanted).map_or(0, |at| at + 1);
    let synced = after_last(|event| matches!(event, Event::Sync { .. }));
    let fully_synced = after_last(|event| matches!(event, Event::Sync { all: true }));

    let lens = lengths(base.bytes.len(), events);
    let mut bytes = base.bytes.clone();
    bytes.resize(lens.iter().max().unwrap().next_multiple_of(SECTOR), 0);
    let mut moments = sector_moments(bytes.len() / SECTOR, synced, now, rng);
    if let Some(first) = moments.first_mut() {
        *first = after_last(|event| matches!(event, Event::WriteBack)).max(*first);
    }
    if by_page {
        moments.chunks_mut(PAGE / SECTOR).for_each(|page| page.fill(page[0]));
    }
    let is_written =
        |page: usize| page * PAGE < base.bytes.len() && !base.unwritten.contains(&page);
    let mut written: Vec<bool> = (0..bytes.len().div_ceil(PAGE)).map(is_written).collect();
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
            let page = sector * SECTOR / PAGE;
            let is_whole_page = range.start <= page * PAGE && (page + 1) * PAGE <= range.end;
            written[page] = data.is_some() || (written[page] && !is_whole_page);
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
        if by_page {
            len = before.max(len / PAGE * PAGE);
        }
    }
    bytes.truncate(len);
    let len_changed = (1..=len_moment).rfind(|&time| lens[time] != lens[time - 1]).unwrap_or(0);
    let mark_moment = rng.usize(fully_synced.max(len_changed)..=now);
    let mark = events[..mark_moment].iter().rev().find_map(|event| match event {
        Event::Mark(mark) => Some(mark),
        _ => None,
    });
    let mut attributes = base.attributes.clone();
    events[..mark_moment].iter().for_each(|event| attributes.apply(event));
    let unwritten = (0..written.len()).filter(|&page| !written[page]).collect();
    Image {
        bytes,
        mark: mark.unwrap_or(&base.mark).clone(),
        attributes,
        unwritten,
        packs: base.packs.clone(),
    }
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
