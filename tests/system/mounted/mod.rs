//! What programs see on a mount, and what survives.

mod concurrency;
mod crashes;
mod damage;
mod data;
mod full_disk;
mod harness;
mod helper;
mod maintenance;
mod mixed;
mod names;
mod neighbours;
mod options;
mod outside_changes;
mod permissions;
mod power_cuts;
mod prefixes;
mod programs;
mod random;
mod read_errors;
mod refusals;
mod resources;
mod snapshot;
mod stopping;
mod stores;
mod unprivileged;
