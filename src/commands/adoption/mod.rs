//! A directory that is a mount of its own content.
//!
//! Adopting `NAME` makes an empty *placeholder* called `.NAME.pleatfs` beside it, and exchanges the
//! two in one step. The directory is then the store, and the placeholder its mount point. An
//! attribute on the placeholder tells which is which, so each command can go on from any moment.

mod adopt;
mod boot;
mod leave;
mod marks;
mod others;
mod pair;
mod placeholder;
mod strays;

pub(crate) use self::adopt::{AdoptArgs, adopt};
pub(crate) use self::leave::{LeaveArgs, leave};
pub(super) use self::pair::{Pair, store_of};
