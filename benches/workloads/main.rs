//! The program behind `scripts/bench-*.sh`.
//!
//! A workload in [`work`] is written once, against a [`trial::Trial`]. That runs it in any layout on
//! any of the [`sites`], and measures each step. The [`plans`] choose what to compare.

#[macro_use]
mod programs;

mod data;
mod inputs;
mod metric;
mod plans;
mod results;
mod scratch;
mod sites;
#[path = "../common/text.rs"]
mod text;
mod trial;
mod work;

use std::io::{self, Write};

use anyhow::Result;
use clap::{Parser, Subcommand};

use self::plans::report::{self, Test};
use self::plans::{page, peers, resources};

/// Benchmarks of pleatfs. The scripts/bench-*.sh build and run them
#[derive(Parser)]
#[command(
    after_help = "PLEATFS names the program to measure. Scratch files go under $TMPDIR, or /var/tmp."
)]
enum Command {
    /// Read a file once uncached, then 100 times
    Sequential(report::OnMount),
    /// Grow a file from empty by short lines, with fsync after each
    Append(report::OnMount),
    /// Change random records and read the file; then the same with forced space
    Database(report::OnMount),
    /// Run those three on a scratch store: with defaults, and as the report did
    All(report::OnScratch),
    /// Compare pleatfs (on ext4) with ext4, btrfs (compress=zstd:3) and bindfs on a loop image, as root
    Peers(peers::Options),
    /// Measure what pleatfs costs besides time, on a scratch store
    Resources(resources::Options),
    /// Measure all that docs/benchmarks.md and the README show, and write it there, as root
    Docs(page::Options),
    /// Print generated data
    Generate {
        kind: data::Kind,
        #[arg(value_parser = data::parse_size)]
        size: usize,
    },
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().filter(|argument| argument != "--bench").collect();
    // `cargo bench` and `cargo test` run every target, with filters and flags meant for others.
    let first = arguments.get(1).and_then(|first| first.to_str()).unwrap_or_default();
    if !Command::has_subcommand(first) && !["help", "--help", "-h"].contains(&first) {
        eprintln!("workloads: no workload named, so none run; see --help or scripts/bench-*.sh");
        return Ok(());
    }
    match Command::parse_from(arguments) {
        Command::Sequential(options) => options.run(Test::Sequential),
        Command::Append(options) => options.run(Test::Append),
        Command::Database(options) => options.run(Test::Database),
        Command::All(options) => options.run(),
        Command::Peers(options) => options.run(),
        Command::Resources(options) => options.run(),
        Command::Docs(options) => options.run(),
        Command::Generate { kind, size } => Ok(io::stdout().write_all(&kind.generate(size))?),
    }
}
