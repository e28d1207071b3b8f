//! Packs, in which a store keeps its data at rest. `docs/format.md` gives the bytes.
//!
//! A packed file is a *member*: a list of *pieces*, which equal data shares. Each has a *slot* in a pack,
//! and keeps it when the pack is rewritten. So a mark leads to the bytes with no index. The packs of a
//! store make up its *pool*.

mod blocks;
mod collect;
mod draft;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzzing;
mod intake;
mod ledger;
mod lookup;
mod names;
mod pool;
mod read;
mod released;
mod shelf;
mod strays;
mod survey;
mod table;
#[cfg(test)]
mod tests;
pub(crate) mod v1;

pub(crate) use collect::GoOn;
pub(crate) use intake::{Content, first_piece};
pub(crate) use lookup::{ByName, displaced, member_at, refuse_displaced};
pub(crate) use names::{Record, Recorder};
pub(crate) use pool::{Pool, Wake};
pub(crate) use released::Departure;
pub(crate) use shelf::POOL_NAME;
pub(crate) use strays::Strays;
pub(crate) use table::Hash;
