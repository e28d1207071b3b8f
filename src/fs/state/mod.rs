//! What a daemon has told the kernel, kept where the daemon that takes over can read it.
//!
//! The records go to files in memory, which outlive the process. Each is written before the reply that
//! depends on it.

mod log;
mod records;

pub(crate) use self::log::{Inherited, Keeper, StateLog};
pub(super) use self::log::{KeptPin, kept_name};
pub(super) use self::records::{HandleRecord, Move, NodeRecord, PinRecord, Record};
