//! The whole filesystem with no mount: on one thread, with a stepped clock and a fake kernel.

mod background;
mod kernel;
mod model;
mod packs;
mod requests;
mod rig;
mod syncing;
mod verdicts;
