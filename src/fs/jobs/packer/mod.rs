//! Packing the small files of directories, and giving back the space of members that have left.
//!
//! Each directory is surveyed, and its new packs are planned. They are built and committed by the batch.

mod batch;
mod build;
mod commit;
mod plan;
mod sample;
mod step;
mod survey;

pub(super) use self::batch::{Packer, Packing};
pub(super) use self::plan::Reclaim;
pub(super) use self::survey::{Marked, Survey};
