//! What brings a compressed directory back after a reboot: its unit, and the user's list of directories.

mod boot;
pub(crate) mod registry;
mod unit;

pub(crate) use self::boot::{BootSetup, REMINDER};
pub(crate) use self::unit::{Unit, start_unit};
