//! What only the writers of a pool need: which pieces there are, and which ones other packs refer to.
//! It lives in memory, and is read from the packs' tables.

use std::collections::{BTreeMap, BTreeSet};

use super::table::{Hash, Recipe, Table};
use crate::format::Address;

/// A pack is filled to this share of the pool, within bounds. The least keeps the parity under 3%. The share
/// keeps the spare small, and the number of packs too.
const SHARE: u64 = 64;
const TARGETS: (u64, u64) = (320 << 10, 2 << 20);
/// How many pieces with one hash are compared.
const MOST_CANDIDATES: usize = 4;

#[derive(Default)]
pub(super) struct Ledger {
    pieces: BTreeSet<(Hash, Address)>,
    /// How often the members of other packs use a piece.
    uses: BTreeMap<Address, u32>,
    /// The length of each pack.
    lens: BTreeMap<u32, u64>,
    total: u64,
    /// The packs that can take more, by owner and length.
    open: BTreeSet<(u32, u64, u32)>,
    /// Why some pack could not be read. Its members may use any piece.
    pub doubt: Option<String>,
}

fn foreign(id: u32, recipe: &Recipe) -> impl Iterator<Item = Address> {
    recipe.runs.iter().flat_map(move |run| run.pieces(id)).filter(move |it| it.pack != id)
}

impl Ledger {
    pub fn add(&mut self, id: u32, table: &Table, len: u64) {
        self.pieces.extend(table.pieces().map(|it| (it.hash, Address { pack: id, slot: it.slot })));
        for piece in table.members.iter().flat_map(|recipe| foreign(id, recipe)) {
            let uses = self.uses.entry(piece).or_default();
            *uses = uses.saturating_add(1);
        }
        self.total += len;
        self.lens.insert(id, len);
        self.open.extend((!table.is_full()).then_some((table.owner, len, id)));
    }

    /// Undoes [`Self::add`]. Returns the pieces of other packs that have lost their last use from outside.
    pub fn remove(&mut self, id: u32, table: &Table) -> Vec<Address> {
        for piece in table.pieces() {
            self.pieces.remove(&(piece.hash, Address { pack: id, slot: piece.slot }));
        }
        let len = self.lens.remove(&id).unwrap_or(0);
        self.total -= len;
        self.open.remove(&(table.owner, len, id));
        let mut unused = Vec::new();
        for piece in table.members.iter().flat_map(|recipe| foreign(id, recipe)) {
            match self.uses.get_mut(&piece) {
                Some(1) => unused.extend(self.uses.remove(&piece).map(|_| piece)),
                Some(uses) if *uses < u32::MAX => *uses -= 1,
                _ => {}
            }
        }
        unused
    }

    pub fn is_used_elsewhere(&self, piece: Address) -> bool {
        self.uses.contains_key(&piece)
    }

    pub fn candidates(&self, hash: Hash) -> impl Iterator<Item = Address> {
        let from = self.pieces.range((hash, Address::default())..);
        from.take_while(move |it| it.0 == hash).take(MOST_CANDIDATES).map(|it| it.1)
    }

    pub fn has(&self, id: u32) -> bool {
        self.lens.contains_key(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = u32> {
        self.lens.keys().copied()
    }

    /// The bytes of chunks at which a pack is full.
    pub fn target(&self) -> u64 {
        (self.total / SHARE).clamp(TARGETS.0, TARGETS.1)
    }

    pub fn largest(&self) -> u64 {
        self.lens.values().copied().max().unwrap_or(0)
    }

    /// The smallest pack of `owner`, if it is too small for its parity.
    pub fn to_top_up(&self, owner: u32) -> Option<u32> {
        self.open.range((owner, 0, 0)..(owner, TARGETS.0, 0)).next().map(|it| it.2)
    }
}
