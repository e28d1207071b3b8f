//! What brings a compressed directory back after a reboot: its unit, and the user's list of directories.

mod boot;
mod order;
pub(crate) mod registry;
mod systemctl;
mod texts;
mod unit;

pub(crate) use self::boot::{BootSetup, REMINDER};
pub(crate) use self::unit::{Unit, start_unit};
