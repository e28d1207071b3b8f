//! Which packs a directory is to have.

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::Survey;
use super::survey::{Item, OldPack};
use crate::error::Result;
use crate::fs::jobs::walk::{Listing, MOST_ENTRIES, Walker};
use crate::pack::{MAX_DATA, MAX_MEMBERS};
use crate::store::likeness;

/// A pack of up to this many logical bytes is merged into any new pack.
const TINY: u64 = 128 << 10;

/// Which packs are replaced for the members that have left them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs::jobs) enum Reclaim {
    /// Those that have lost all.
    Empty,
    /// Those that have lost a quarter.
    Worn,
    /// Those that have lost any.
    Any,
}

/// The files of one new pack, among them all members of the packs that it replaces.
#[derive(Default)]
pub(super) struct Unit {
    pub owner: u32,
    /// At first only the unpacked files. The members of the replaced packs are added later.
    pub files: Vec<Item>,
    /// The packs that it replaces, by id and name.
    pub replaces: Vec<(u64, OsString)>,
    /// How many members the replaced packs have.
    pub members: usize,
    pub size: u64,
}

impl Unit {
    fn has_space(&self, files: usize, size: u64) -> bool {
        self.files.len() + self.members + files <= MAX_MEMBERS && self.size + size <= MAX_DATA
    }
}

/// Adds `size` to the last of `units` and returns it, starting a new unit if the files do not fit.
fn with_space(units: &mut Vec<Unit>, owner: u32, files: usize, size: u64) -> &mut Unit {
    if !units.last().is_some_and(|it| it.owner == owner && it.has_space(files, size)) {
        units.push(Unit { owner, ..Unit::default() });
    }
    let last = units.len() - 1;
    units[last].size += size;
    &mut units[last]
}

/// Plans the new packs of a directory. A pack without members becomes a unit without files.
pub(super) fn plan(
    packs: &BTreeMap<u64, OldPack>,
    loose: Vec<Item>,
    reclaim: Reclaim,
) -> Vec<Unit> {
    let (mut units, mut owners) = (Vec::new(), BTreeMap::<u32, (Vec<_>, Vec<_>)>::new());
    for (&id, pack) in packs {
        if pack.members == 0 {
            units.push(Unit {
                owner: u32::MAX,
                replaces: vec![(id, pack.name.clone())],
                ..Unit::default()
            });
        } else if pack.data_len.is_some() && reclaim != Reclaim::Empty {
            owners.entry(pack.owner).or_default().0.push((id, pack));
        }
    }
    loose.into_iter().for_each(|item| owners.entry(item.owner).or_default().1.push(item));
    for (owner, (mut packs, mut loose)) in owners {
        let is_worn = |pack: &OldPack| {
            let all = pack.data_len.unwrap_or(0);
            pack.needs_rewrite
                || all.saturating_sub(pack.live)
                    >= if reclaim == Reclaim::Any { 1 } else { all.div_ceil(4) }
        };
        packs.sort_by_key(|(_, pack)| (!is_worn(pack), pack.live));
        let mut rewritten: u64 = loose.iter().map(|item| item.size).sum();
        for (id, pack) in packs {
            // Merging packs of like size keeps them few, and rewrites each byte only a few times.
            let live = pack.live;
            let is_merged =
                rewritten > 0 && live <= TINY.max(rewritten) && rewritten + live <= MAX_DATA;
            if is_worn(pack) || is_merged {
                rewritten += live;
                let unit = with_space(&mut units, owner, pack.members, live);
                unit.members += pack.members;
                unit.replaces.push((id, pack.name.clone()));
            }
        }
        loose.sort_by(|a, b| likeness(&a.name).cmp(&likeness(&b.name)));
        for item in loose {
            with_space(&mut units, owner, 1, item.size).files.push(item);
        }
    }
    units.retain(|unit| unit.files.len() > 1 || !unit.replaces.is_empty());
    units
}

/// Takes as many of `units` as fit in memory, and adds the members of the packs that they replace.
pub(super) fn next_with_members(
    (walker, listing, survey): (&Walker, &Listing, &Survey),
    units: &mut Vec<Unit>,
) -> Result<Vec<Unit>> {
    let mut members = 0;
    let fitting = units.iter().take_while(|unit| {
        members += unit.members;
        members - unit.members < MOST_ENTRIES
    });
    let mut taken: Vec<_> = units.drain(..fitting.count()).collect();
    let numbered = taken.iter().enumerate().filter(|(_, unit)| unit.members > 0);
    let by_pack: BTreeMap<u64, usize> =
        numbered.flat_map(|(at, unit)| unit.replaces.iter().map(move |it| (it.0, at))).collect();
    if !by_pack.is_empty() {
        survey.each_member(walker, listing, |pack, item| {
            if let Some(&at) = by_pack.get(&pack) {
                taken[at].files.push(item);
            }
        })?;
    }
    Ok(taken)
}
