//! Checking a file that is in use.
//!
//! The file is read with no lock, so a commit may free what is about to be read. Whatever looks
//! damaged is therefore read again, a batch at a time, with writers locked out.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use super::Damage;
use super::check::{check_batch, examine, in_order, open_leniently, structural_faults};
use crate::error::Result;
use crate::layout::Purpose;
use crate::storage::Storage;

const EVERYTHING: Range<u64> = 0..u64::MAX;

/// Like [`super::check`], for a file that may change. `hold_still` returns a
/// guard that blocks changes to `storage`. `observer` is told how many logical bytes are done.
pub(crate) fn scrub<Guard>(
    storage: Arc<dyn Storage>,
    hold_still: impl Fn() -> Guard,
    observer: &dyn Fn(u64) -> Result<()>,
) -> Result<Vec<Damage>> {
    let done = Cell::new(0);
    let progress = |bytes: u64| {
        done.set(done.get() + bytes);
        observer(done.get())
    };
    let suspects: Vec<Range<u64>> = match examine(storage.clone(), Purpose::Use, &progress) {
        Ok((_, damage)) if damage.is_empty() => return Ok(damage),
        Ok((Some(_), damage)) => damage.into_iter().filter_map(|fault| fault.logical).collect(),
        _ => [EVERYTHING].into(),
    };
    progress(0)?;

    let look_at_structure = || {
        let (coded, blocking) = open_leniently(&storage, Purpose::Use)?;
        Ok((blocking, coded.as_ref().map(structural_faults).unwrap_or_default()))
    };
    let is_sound = |found: &Result<(Vec<Damage>, Vec<Damage>)>| {
        found
            .as_ref()
            .is_ok_and(|(blocking, structural)| blocking.is_empty() && structural.is_empty())
    };
    let (blocking, structural) =
        Some(look_at_structure()).filter(is_sound).unwrap_or_else(|| {
            let _still = hold_still();
            look_at_structure()
        })?;

    let (mut lost, mut from) = (Vec::new(), 0);
    for suspect in suspects {
        from = suspect.start.max(from);
        while from < suspect.end {
            progress(0)?;
            let _still = hold_still();
            from = match open_leniently(&storage, Purpose::Use)?.0 {
                Some(coded) => check_batch(&coded, from, &mut lost)?.1.unwrap_or(u64::MAX),
                None => u64::MAX,
            };
        }
    }
    Ok(in_order(blocking, structural, lost))
}
