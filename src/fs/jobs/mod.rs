//! Work on all the files of a subtree: for a command, and by the daemon's own choice.
//!
//! A *pass* walks the subtree, and takes each file to the packer or to the job's *worker*. The same code
//! runs in the daemon and, when nothing is mounted, in the command's process.

mod census;
mod classifier;
mod collector;
mod command;
mod converting;
mod cooler;
mod forecast;
mod job;
mod links;
mod packer;
mod pass;
mod queued;
mod reading;
mod report;
mod run;
mod scrubber;
mod state;
mod tally;
mod uncompressing;
mod usage;
mod verdicts;
pub(super) mod walk;
mod worker;

pub(crate) use self::job::{
    Action, Conversions, Criteria, Job, NEEDS_DIRECTORY, Phase, Progress, Watch,
};
pub(crate) use self::report::{Inspection, Reason, Report, Saving, Totals};
pub(crate) use self::state::Jobs;
pub(crate) use self::tally::{Tallied, Tally};
