//! The regular files that are in use.
//!
//! [`OpenFiles`] lists them. Each [`OpenFile`] has the locks, around a [`Content`] that does the
//! work, whose `Health` says what it may promise. A `Backing` is its way to the store.

mod backing;
mod content;
mod folding;
mod handle;
mod health;
mod held;
mod loan;
mod open_file;
mod protection;
mod queue;
mod read_ahead;
mod rewriting;
mod stand_in;
mod table;
mod trust;

pub(super) use content::{Content, Save};
pub(super) use folding::{FOLDED_TOGETHER, PATIENCE, fold_together};
pub(crate) use handle::Handle;
pub(super) use loan::Loan;
pub(super) use open_file::{Doubt, OpenFile, Shown};
pub(crate) use table::OpenFiles;
pub(super) use trust::Occasion;
