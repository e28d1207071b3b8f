//! A transparent compressed filesystem for Linux, on FUSE.
//!
//! The `pleatfs` binary mounts a directory, the *store*, and keeps each file compressed in one
//! *backing file*. This library reads and writes such files with no mount: start at
//! [`BackingFile`].

// tests/engine and the benchmarks share code that names the crate.
#[cfg(test)]
extern crate self as pleatfs;

mod autostart;
mod blocks;
mod budget;
mod cli;
mod client;
pub mod codec;
mod console;
mod daemon;
mod directory;
#[cfg(test)]
#[path = "../tests/engine/mod.rs"]
mod engine;
mod error;
mod file;
mod format;
mod fs;
mod fuse;
mod journal;
mod layout;
mod logging;
mod mount_options;
mod pack;
mod parallel;
mod paths;
mod storage;
mod store;
mod subject;
mod sys;
mod transfer;
mod units;

pub use cli::run_command_line;
pub use codec::{Codec, CodecId};
pub use error::{Error, Result};
pub use file::{BackingFile, Cache, Damage, check, repair};
pub use format::{Algorithm, MAX_FILE_SIZE, Settings};
pub use layout::{Extent, ExtentKind};
#[cfg(fuzzing)]
pub use pack::fuzzing::{exercise_pack, sample_packs};
pub use storage::{FileStorage, MemoryStorage, Storage};
#[cfg(fuzzing)]
pub use transfer::image::fuzzing::exercise_image;
