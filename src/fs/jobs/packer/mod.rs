//! Moving files into the store's packs, by the batch.

mod batch;
mod build;
mod commit;
mod sample;
mod survey;

pub(super) use self::batch::{Offer, Packer, Packing};
pub(super) use self::survey::{Marked, Survey, lacks_mark};
