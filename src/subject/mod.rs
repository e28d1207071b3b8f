//! What a path on the command line stands for, and running a job on it.

mod candidates;
mod check;
mod resolution;
mod salvage;

pub(crate) use self::candidates::{candidates, holder_of_links, is_worth_it};
pub(crate) use self::check::{Checked, Finding, check};
pub(crate) use self::resolution::{Subject, estimate, links_within};
pub(crate) use self::salvage::to_salvage;
