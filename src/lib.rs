//! A transparent compressed filesystem for Linux, on FUSE.
//!
//! The `pleatfs` binary mounts a directory, the *store*, and keeps each file compressed in one
//! *backing file*. This library reads and writes such files with no mount: start at
//! [`BackingFile`].

// Lets unit tests share the simulated disk of tests/engine.
#[cfg(test)]
extern crate self as pleatfs;

mod blocks;
mod budget;
mod cli;
pub mod codec;
mod commands;
mod error;
mod file;
mod format;
mod fs;
mod fuse;
mod journal;
mod layout;
mod offline;
mod pack;
mod parallel;
#[cfg(test)]
#[allow(dead_code, reason = "the engine's tests use all of it")]
#[path = "../tests/engine/disk/mod.rs"]
mod simulated_disk;
mod storage;
mod store;
mod sys;

pub use cli::run_command_line;
pub use codec::{Codec, CodecId};
pub use error::{Error, Result};
pub use file::{BackingFile, Cache, Damage, check, repair};
pub use format::{Algorithm, MAX_FILE_SIZE, Settings};
pub use layout::{Extent, ExtentKind};
#[cfg(fuzzing)]
pub use offline::image::fuzzing::exercise_image;
#[cfg(fuzzing)]
pub use pack::fuzzing::{exercise_pack, sample_pack};
pub use storage::{FileStorage, MemoryStorage, Storage};
#[doc(hidden)]
pub use storage::{Inode, InodeStat, Siblings};
#[doc(hidden)]
pub use sys::Rights;
