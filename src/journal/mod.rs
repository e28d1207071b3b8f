//! Atomic updates, shared by all layouts.
//!
//! A layout reads a [`Body`] and writes a [`Draft`]. A [`Volume`] commits the draft by one of two
//! protocols, and keeps a log of small writes in the file's tail. `docs/safety.md` shows why a crash is
//! safe at each step.

mod body;
mod draft;
mod log;
mod overlay;
mod released;
mod table;
mod volume;

pub(crate) use body::Body;
pub(crate) use draft::{Draft, Shift};
pub(crate) use log::Record;
pub(crate) use volume::{Certainty, Protocol, Recovered, Volume};
