//! Backing files with no mount, on a simulated disk.

#[path = "../../benches/common/algorithms.rs"]
mod algorithms;
mod cold;
mod crash;
mod damage;
mod dedup;
pub(crate) mod disk;
mod format_page;
mod freeing;
mod frozen;
mod frozen_layered;
mod hostile;
mod identity;
mod layered;
mod layouts;
mod log_ends;
mod model;
mod packed;
mod salvage;
mod space;
mod support;
