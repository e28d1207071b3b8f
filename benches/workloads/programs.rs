//! Running other programs.

use std::ffi::OsStr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// A command made of the words of a literal and then of whole arguments.
macro_rules! command {
    ($words:literal $(, $argument:expr)* $(,)?) => {
        $crate::programs::command($words, &[$(::std::ffi::OsStr::new(&$argument)),*])
    };
}

/// Runs a `command!`, which must succeed, and returns what it printed.
macro_rules! run {
    ($($part:tt)*) => {
        $crate::programs::output_of(&mut command!($($part)*))
    };
}

pub fn command(words: &str, arguments: &[&OsStr]) -> Command {
    let mut words = words.split(' ');
    let mut command = match (words.next().unwrap_or_default(), std::env::var_os("PLEATFS")) {
        ("pleatfs", Some(named)) => Command::new(named),
        (program, _) => Command::new(program),
    };
    command.args(words).args(arguments);
    command.env("LC_ALL", "C").stdin(Stdio::null()).stderr(Stdio::inherit());
    command
}

pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8_lossy(&output.stdout).trim_end().into())
}

/// Fails early if `program` is not installed, instead of much later in the run.
pub fn need(program: &str) -> Result<()> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let is_there = std::env::split_paths(&search).any(|dir| dir.join(program).is_file());
    ensure!(is_there, "{program} is not installed");
    Ok(())
}
