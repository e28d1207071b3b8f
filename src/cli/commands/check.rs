//! `pleatfs check`.

use std::collections::HashSet;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cli::{Exit, output};
use crate::console::{MAX_NAMED, count, quoted, size};
use crate::file::Damage;
use crate::subject::{Checked, Finding};
use crate::{console, subject};

#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// A compressed directory, a live mount or an unmounted store, a part of one, one file, or an image
    #[arg(value_name = "PATH")]
    path: PathBuf,
    /// Rewrite damaged files from what is intact, with zeros for the rest; each original is kept as
    /// NAME.pleatfs-damaged. A compressed directory is unmounted meanwhile; unmount any other mount first
    #[arg(long)]
    repair: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
    subject::check(&args.path, args.repair, |checked| checked.print(args.json))
}

impl Finding {
    /// How many bytes a repair has replaced with zeros, and whether there may have been more.
    fn loss(&self) -> Option<(u64, bool)> {
        let ranges = self.damage.iter().filter_map(|damage| damage.logical.as_ref());
        let is_length_unknown = self.damage.iter().any(|damage| damage.is_length_unknown);
        self.repaired.then(|| (ranges.map(|it| it.end - it.start).sum(), is_length_unknown))
    }

    fn to_json(&self) -> Value {
        let fault = |damage: &Damage| {
            let range = damage.logical.as_ref();
            json!({"start": range.map(|range| range.start), "end": range.map(|range| range.end), "reason": damage.reason})
        };
        let kept = self.kept.as_ref().map(|kept| output::with_path(kept, json!({})));
        let (gone, is_length_unknown) = self.loss().unzip();
        output::with_path(
            &self.path,
            json!({"damage": self.damage.iter().map(fault).collect::<Value>(), "repaired": self.repaired, "original": kept,
                "bytes_gone": gone, "length_unknown": is_length_unknown}),
        )
    }

    fn print(&self) -> std::io::Result<()> {
        let fate = if self.repaired { "zero-filled" } else { "damaged" };
        for damage in &self.damage {
            output::print_named("", &self.path, format_args!(": {}", damage.describe(fate)))?;
        }
        if let Some((gone, is_length_unknown)) = self.loss() {
            let loss = match (gone, is_length_unknown) {
                (0, false) => "no bytes are gone".into(),
                (_, false) => format!("{gone} bytes are gone"),
                (0, true) => "the length that it had is unknown, so bytes may be gone".into(),
                (_, true) => format!(
                    "{gone} bytes are gone, and maybe more: the length that it had is unknown"
                ),
            };
            output::print_named("", &self.path, format_args!(": repaired; {loss}"))?;
        }
        Ok(())
    }
}

impl Checked {
    /// Every file that has lost bytes is named, since nothing else will tell which they are.
    fn print_findings(&self) -> std::io::Result<()> {
        let (mut whole, mut kept) = (0, HashSet::new());
        for finding in &self.findings {
            whole += usize::from(finding.loss() == Some((0, false)));
            if whole <= MAX_NAMED || finding.loss() != Some((0, false)) {
                finding.print()?;
                // Packed files share the copy of their pack.
                if let Some(kept) = finding.kept.as_ref().filter(|path| kept.insert(*path)) {
                    output::print_named("  the damaged original is kept as ", kept, "")?;
                }
            }
        }
        match whole.saturating_sub(MAX_NAMED) {
            0 => Ok(()),
            more => output::print(format_args!("and {more} more are repaired, and are whole")),
        }
    }

    /// What the repairs have not brought back.
    fn losses(&self) -> String {
        let losses = self.findings.iter().filter_map(Finding::loss);
        let losses = Vec::from_iter(losses.filter(|&loss| loss != (0, false)));
        let bytes = losses.iter().fold(0_u64, |sum, loss| sum.saturating_add(loss.0));
        let least = if losses.iter().any(|loss| loss.1) { "at least " } else { "" };
        match losses.len() {
            _ if !self.findings.iter().any(|finding| finding.repaired) => String::new(),
            0 => ", with nothing lost".into(),
            files => format!(", with {least}{} lost in {}", size(bytes), count(files, "file")),
        }
    }

    fn print(&self, as_json: bool) -> anyhow::Result<Exit> {
        let Self { checked, ref findings, ref errors } = *self;
        let repaired = findings.iter().filter(|finding| finding.repaired).count();
        errors.iter().for_each(|(path, error)| {
            console::complain(format_args!("cannot check {}: {error}", quoted(path)))
        });
        if as_json {
            let errors: Value = errors
                .iter()
                .map(|(path, error)| output::with_path(path, json!({"error": error.to_string()})))
                .collect();
            output::print_json(
                &json!({"checked": checked, "damaged": findings.iter().map(Finding::to_json).collect::<Value>(), "errors": errors}),
            )?;
        } else {
            self.print_findings()?;
            let damaged =
                format!("{} damaged, {repaired} repaired{}", findings.len(), self.losses());
            let verdict = match (findings.len(), errors.len()) {
                (0, 0) => "clean".into(),
                (_, 0) => damaged,
                (0, unchecked) => format!("{unchecked} more could not be"),
                (_, unchecked) => format!("{damaged}; {unchecked} more could not be checked"),
            };
            output::print(format_args!("{} checked: {verdict}", count(checked, "file")))?;
        }
        Ok(match (findings.len() - repaired, errors.len(), repaired) {
            (1.., ..) => Exit::DamageLeft,
            (_, 1.., _) => Exit::CouldNotCheck,
            (.., 1..) => Exit::Repaired,
            _ => Exit::Done,
        })
    }
}
