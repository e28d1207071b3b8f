//! Finding damage in a backing file.

use std::ops::Range;
use std::sync::Arc;

use super::Damage;
use super::coded::{Coded, batch_len};
use super::member::check_member;
use super::{BackingFile, Cache, Form};
use crate::error::{Error, Result};
use crate::format::{Marker, Verdict, identify, recover_header};
use crate::layout::{Purpose, Run};
use crate::parallel::map_aside;
use crate::storage::Storage;

/// Verifies the header, the index and every chunk in `storage`, on all cores. It writes nothing.
///
/// `progress` is told the size of each batch of logical bytes checked. A plain file has nothing to verify. A
/// tail left by a crash is not damage. An error means that the check itself could not be made.
pub fn check(storage: Arc<dyn Storage>, progress: &dyn Fn(u64)) -> Result<Vec<Damage>> {
    let progress = |bytes| {
        progress(bytes);
        Ok(())
    };
    Ok(examine(storage, Purpose::Use, &progress)?.1)
}

/// Opens as much of the file as possible, and lists the faults that would stop a mount from opening
/// it. For a packed file, it lists all faults.
pub(super) fn open_leniently(
    storage: &Arc<dyn Storage>,
    purpose: Purpose,
) -> Result<(Option<Coded>, Vec<Damage>)> {
    let (len, (marker, invalid)) = (storage.len()?, Marker::guess(&**storage)?);
    let mut damage = Vec::from_iter(invalid.as_ref().map(Damage::blocking));
    let header = match identify(&**storage, len, marker) {
        Ok(Verdict::Backing(header)) => Some(header),
        Ok(Verdict::Plain(_) | Verdict::Blank) => None,
        Ok(Verdict::Member(member)) => {
            damage.extend(check_member(&**storage, member)?);
            None
        }
        Err(error @ Error::Damaged(_)) => {
            damage.extend(invalid.is_none().then(|| Damage::blocking(&error)));
            recover_header(&**storage, len)?
        }
        Err(error) => return Err(error),
    };
    let Some(header) = header else { return Ok((None, damage)) };

    let (mut coded, loss) = Coded::open(storage, header, marker, len, &Cache::new(0))?;
    damage.extend(loss.map(|it| Damage { is_length_unknown: true, ..Damage::blocking(&it) }));
    coded.purpose = purpose;
    Ok((Some(coded), damage))
}

/// The faults of the index and of the header's copy.
pub(super) fn structural_faults(coded: &Coded) -> Vec<Damage> {
    let structure = coded.survey(&mut |_| {});
    let faults =
        [coded.volume.check_writable().and_then(|()| coded.volume.verify_copy()), structure];
    faults.into_iter().filter_map(Result::err).map(|error| Damage::new(None, &error)).collect()
}

/// All faults, in report order. A structural fault is left out if a lost range gives the same reason.
pub(super) fn in_order(
    blocking: Vec<Damage>,
    mut structural: Vec<Damage>,
    lost: Vec<Damage>,
) -> Vec<Damage> {
    structural.retain(|fault| !lost.iter().any(|range| range.reason == fault.reason));
    [blocking, structural, lost].concat()
}

/// Opens as much of the file as possible, and lists its faults. An error from `progress` cancels the check.
pub(super) fn examine(
    storage: Arc<dyn Storage>,
    purpose: Purpose,
    progress: &dyn Fn(u64) -> Result<()>,
) -> Result<(Option<BackingFile>, Vec<Damage>)> {
    let (coded, blocking) = open_leniently(&storage, purpose)?;
    let Some(coded) = coded else { return Ok((None, blocking)) };
    let (structural, mut lost, mut from) = (structural_faults(&coded), Vec::new(), Some(0));
    while let Some(logical) = from {
        let (checked, next) = check_batch(&coded, logical, &mut lost)?;
        progress(checked)?;
        from = next;
    }
    let file = BackingFile::opened(storage, &Cache::new(0), Form::Coded(Box::new(coded)));
    Ok((Some(file), in_order(blocking, structural, lost)))
}

/// Decodes a batch of blocks from offset `logical` on, and adds the ranges that fail to `lost`, with
/// neighbours joined. Returns how many bytes that was, and where to go on.
pub(super) fn check_batch(
    coded: &Coded,
    logical: u64,
    lost: &mut Vec<Damage>,
) -> Result<(u64, Option<u64>)> {
    let block_size = u64::from(coded.settings().block_size());
    let mut add = |blocks: Range<u64>, error: Error| {
        if let Error::Newer(_) = error {
            return Err(error);
        }
        let logical = blocks.start * block_size..(blocks.end * block_size).min(coded.size());
        match lost.last_mut().and_then(|last| last.logical.as_mut()) {
            Some(last) if last.end == logical.start => last.end = logical.end,
            _ => lost.push(Damage::new(Some(logical), &error)),
        }
        Ok(())
    };
    let read = |&block: &u64| {
        let start = block * block_size;
        coded.read(start, &mut vec![0; (coded.size() - start).min(block_size) as usize]).err()
    };
    let (mut from, mut batch) = (logical / block_size, Vec::new());
    loop {
        let (blocks, error) = match coded.next_run(from) {
            Ok(Some(Run { blocks, lost: false })) => (Some(blocks), None),
            Ok(Some(Run { blocks, .. })) => {
                (Some(blocks), Some(Error::damaged("the index has lost these blocks")))
            }
            Ok(None) => (None, None),
            Err(error) => (Some(from..coded.size().div_ceil(block_size)), Some(error)),
        };
        let space = batch_len(block_size as usize) - batch.len();
        if let (Some(blocks), None) = (&blocks, &error) {
            from = blocks.end.min(blocks.start + space as u64);
            batch.extend(blocks.start..from);
            if blocks.end - blocks.start < space as u64 {
                continue;
            }
        }
        for (&block, error) in batch.iter().zip(map_aside(&batch, read)) {
            error.map_or(Ok(()), |error| add(block..block + 1, error))?;
        }
        let next = match (blocks, error) {
            (Some(blocks), Some(error)) => add(blocks.clone(), error).map(|()| Some(blocks.end))?,
            (blocks, _) => blocks.map(|_| from),
        };
        let next = next.map(|block| block * block_size).filter(|&next| next < coded.size());
        return Ok((batch.len() as u64 * block_size, next));
    }
}
