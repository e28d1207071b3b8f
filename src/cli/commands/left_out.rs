//! Why files have stayed plain, and what a job has not been able to do.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use crate::cli::output;
use crate::console;
use crate::console::{MAX_NAMED, count};
use crate::fs::{Reason, Report};
use crate::paths::below;

fn words(reason: Reason) -> &'static str {
    match reason {
        Reason::NoGain => "that would not shrink; --all gives them checksums all the same",
        Reason::Reflinked => {
            "with blocks that a reflinked copy or a snapshot has too, so that compressing would take more space"
        }
        Reason::LinkedOutside => "with hard links outside the directory, which would change too",
        Reason::Excluded => "that --exclude names",
        Reason::NotPermitted => "of other users, or protected by chattr",
        Reason::Attributes => "whose setuid bit, setgid bit or capabilities only root could keep",
        Reason::NoStore => "outside any store",
    }
}

/// Prints a line for each reason, and for each mount below `top`.
pub(super) fn print_left_out(top: &Path, report: &Report) -> std::io::Result<()> {
    for (&reason, &files) in &report.left_plain {
        output::print(format_args!("Left plain: {} {}.", count(files, "file"), words(reason)))?;
    }
    let print =
        |mount| output::print_named("Not counted: ", &below(top, mount), ", which is a mount.");
    report.mounts.iter().map(OsString::as_os_str).try_for_each(print)
}

/// Names the first files that have failed, and returns how many there are.
pub(super) fn complain_of_failures(top: &Path, report: &Report) -> usize {
    let (named, rest) = report.failures.split_at(report.failures.len().min(MAX_NAMED));
    named.iter().for_each(|(path, error)| console::complain_about(&below(top, path), error));
    let mut causes = BTreeMap::<_, usize>::new();
    rest.iter().for_each(|(_, error)| *causes.entry(error.to_string()).or_default() += 1);
    if let Some((cause, &files)) = causes.iter().max_by_key(|(_, files)| **files) {
        let which = if files < rest.len() { format!(", of them {files}") } else { String::new() };
        console::complain(format_args!("and {} more{which}: {cause}", rest.len()));
    }
    report.failures.len()
}
