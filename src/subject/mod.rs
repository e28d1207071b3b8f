//! What a path on the command line stands for, and running a job on it.

mod check;
mod resolution;

pub(crate) use self::check::{Checked, Finding, check};
pub(crate) use self::resolution::{Subject, estimate, links_within};
