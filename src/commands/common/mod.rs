//! What several commands need.

pub(crate) mod bulk;
pub(crate) mod client;
pub(crate) mod exit;
pub(crate) mod interrupt;
pub(crate) mod links;
pub(crate) mod mount_options;
pub(crate) mod options;
pub(crate) mod output;
pub(crate) mod packing;
pub(crate) mod paths;
pub(crate) mod place;
pub(crate) mod policy_finder;
pub(crate) mod screen;
pub(crate) mod sink;
pub(crate) mod stream;
pub(crate) mod unfilled;
