//! A compressed directory: the mount point of a store that lies inside it, under the mount.
//!
//! Each step of `compress` and `uncompress` leaves a state that can be recognized on the disk, so a rerun
//! resumes from it.

mod compress;
mod config;
mod home;
mod in_use;
mod manifest;
mod mounted;
mod moves;
mod nested;
mod placeholder;
mod reach;
mod registration;
mod seal;
mod sibling;
mod state;
mod strays;
#[cfg(test)]
mod tests;
mod top_attributes;
mod uncompress;
mod xattrs;

pub(crate) use self::compress::{Compressed, Compression};
pub(crate) use self::home::Home;
pub(crate) use self::mounted::{Mounted, is_in_place};
pub(crate) use self::nested::{Nested, Stage};
pub(crate) use self::reach::{Facts, Reach, config_in};
pub(crate) use self::registration::{is_missing, register, was_mounted_as};
pub(crate) use self::state::{State, adopted, interrupted, locate, to_mount};
pub(crate) use self::strays::Clearing;
pub(crate) use self::uncompress::{put_off_uncompressing, uncompress, uncompress_at_boot};
