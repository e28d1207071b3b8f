//! Making a new backing file, in place, of the chunks that are left of one with no header.

use std::sync::Arc;

use super::coded::Coded;
use super::{BackingFile, Cache, Damage, Form};
use crate::error::{Error, Result};
use crate::format::{Header, Marker, Settings};
use crate::journal::Volume;
use crate::layout::{self, Chunk, Purpose, Remains};
use crate::parallel::map_aside;
use crate::storage::Storage;

/// Rewrites `storage` from the chunks that a search finds, and returns what is lost.
pub(super) fn salvage(storage: &Arc<dyn Storage>, marker: Marker) -> Result<Vec<Damage>> {
    let stat = storage.inode().map(|inode| inode.stat()).transpose()?;
    let remains = Remains::search(storage, marker.last_size())?;
    // Whatever wrote over the header has voided the size in the mark, unless the last chunk confirms it.
    let certain = stat.and_then(|stat| marker.size(&stat));
    let known = certain.or(marker.last_size().filter(|&size| size > 0 && size == remains.end()));
    let size = known.unwrap_or(remains.end().max(marker.last_size().unwrap_or(0)));

    let settings = remains.settings().unwrap_or_default();
    let blank = Coded::blank(storage.clone(), settings, Marker::default(), &Cache::new(0));
    let mut file =
        BackingFile::opened(storage.clone(), &Cache::new(0), Form::Coded(Box::new(blank)));
    file.maintain(|file| {
        let stored = store(storage, &remains, settings, size);
        let marked = stored.map(|()| _ = Marker::default().set_backing(&**storage));
        let settled = marked.and_then(|()| file.reload()).and_then(|()| file.settle());
        file.restore_modified();
        settled
    })?;
    file.sync()?;

    let outcome = match (
        remains.end(),
        remains.settings().is_some() || known == Some(remains.end()),
    ) {
        (0, _) => {
            "nothing of it can be placed without a header, as in layouts 0 and 5 and with de-duplication"
        }
        (_, true) => {
            "its chunks were found by a search, so a part that was punched or overwritten may show older data"
        }
        (_, false) => {
            "its chunks were found by a search, so a part that was punched or overwritten may show older data, and they are out of place if it was de-duplicated"
        }
    };
    let outcome = Damage {
        is_length_unknown: known.is_none(),
        ..Damage::new(None, &Error::damaged(outcome))
    };
    let gap = Error::damaged("no chunk was found for them, as none would be for a hole");
    let gaps = remains.gaps(size).into_iter().map(|lost| Damage::new(Some(lost), &gap));
    Ok([outcome].into_iter().chain(gaps).collect())
}

/// One commit, which leaves the old bytes alone until its header is on the disk.
fn store(
    storage: &Arc<dyn Storage>,
    remains: &Remains,
    settings: Settings,
    size: u64,
) -> Result<()> {
    let mut header = Header::empty(settings, layout::root_len(settings));
    let protocol = layout::capabilities(settings).protocol;
    let mut volume = Volume::over_plain(storage.clone(), header.clone(), protocol, storage.len()?);
    let block_size = u64::from(settings.block_size());
    let committed = volume.begin().and_then(|mut draft| {
        draft.restart(header.len());
        let (mut layout, mut from) = (layout::open(&header, &draft, Purpose::Use)?, 0);
        while let Some((start, bytes)) = remains.next_stretch(from..size)? {
            let blocks: Vec<_> =
                (start / block_size..).zip(bytes.chunks(block_size as usize)).collect();
            let mut changes = map_aside(&blocks, |&(block, bytes)| {
                (block, Chunk::encode(layout::chunk_codec(settings), bytes))
            });
            changes.retain(|(_, chunk)| chunk.is_some());
            layout.put(&mut draft, &changes)?;
            from = start + bytes.len() as u64;
        }
        (header.root, header.logical_size) = (layout.finish(&mut draft)?, size);
        volume.commit(draft, header)
    });
    committed.inspect_err(|_| volume.abandon())
}
