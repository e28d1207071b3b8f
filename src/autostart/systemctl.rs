//! Asking this user's systemd.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::sys;

pub(super) fn systemctl(arguments: &[&str]) -> Command {
    let mut command = Command::new("systemctl");
    command.args((!sys::is_root()).then_some("--user")).args(arguments);
    command
}

pub(super) fn run(command: &mut Command) -> Result<String> {
    let ran = command.stdin(Stdio::null()).output();
    let ran = ran.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    if !ran.status.success() {
        bail!("{}", String::from_utf8_lossy(&ran.stderr).trim_end());
    }
    Ok(String::from_utf8_lossy(&ran.stdout).trim_end().into())
}

/// `None` for a path that is too long for one.
pub(super) fn mount_unit_name(path: &Path) -> Option<String> {
    run(Command::new("systemd-escape").args(["--path", "--suffix=mount", "--"]).arg(path)).ok()
}

/// What systemd knows of a unit. That is nothing if it is not running.
pub(super) struct Properties(HashMap<String, String>);

impl Properties {
    pub fn of(unit: impl AsRef<OsStr>) -> Self {
        let shown = run(systemctl(&["show", "--"]).arg(unit)).unwrap_or_default();
        let pairs = shown.lines().filter_map(|line| line.split_once('='));
        Self(pairs.map(|(name, value)| (name.into(), value.into())).collect())
    }

    /// The words of a property. One with a backslash is shown in quotes, with each backslash doubled.
    pub fn list(&self, name: &str) -> Vec<String> {
        let words = self.0.get(name).into_iter().flat_map(|value| value.split_whitespace());
        words.map(|word| word.trim_matches('"').replace(r"\\", r"\")).collect()
    }

    pub fn has(&self, name: &str, word: &str) -> bool {
        self.list(name).iter().any(|it| it == word)
    }
}
