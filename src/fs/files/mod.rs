//! The regular files that are in use.
//!
//! [`OpenFiles`] lists them. Each [`OpenFile`] has the locks, around a [`Content`] that does the work. The
//! content's `Health` says whether it accepts writes, and its `Backing` gives access to the store.

mod account;
mod attribute_ttl;
mod backing;
mod content;
mod folding;
mod handle;
mod health;
mod held;
mod maintenance_guard;
mod open_file;
mod pack_member;
mod protection;
mod queue;
mod ration;
mod read_ahead;
mod rewriting;
mod snapshot_reader;
mod table;

pub(super) use attribute_ttl::ReplyKind;
pub(super) use content::{Content, Save};
pub(super) use folding::{FOLDED_TOGETHER, PATIENCE, fold_together};
pub(crate) use handle::{Handle, Reading};
pub(super) use maintenance_guard::MaintenanceGuard;
pub(super) use open_file::{FileAttributes, OpenFile, QUIET_FOR, SizeError};
pub(super) use pack_member::{Expected, Source};
pub(crate) use table::OpenFiles;
