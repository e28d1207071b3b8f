//! Talking to the user while work goes on: names and sizes in messages, warnings, progress and Ctrl-C.

pub(crate) mod interrupt;

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use rustix::io::Errno;

use crate::error::Error;

/// How many files a summary or a refusal names.
pub(crate) const MAX_NAMED: usize = 5;

/// `bytes` with nothing in them that a terminal would act on.
fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() {
                text.extend(character.escape_default())
            } else {
                text.push(character)
            }
        }
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    }
    text
}

/// A path for a message.
pub(crate) fn quoted(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// A path for a command that a message suggests.
pub(crate) fn shell_word(path: &Path) -> String {
    let text = quoted(path);
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+:,=@".contains(c);
    if text.chars().all(is_plain) { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub(crate) fn complain(message: impl Display) {
    _ = writeln!(io::stderr(), "pleatfs: {}", escape(message.to_string().as_bytes()));
}

/// Reports that one of several files failed.
pub(crate) fn complain_about(path: &Path, error: &Error) {
    let hint = if error.is(Errno::EXIST) { "; use --force to overwrite it" } else { "" };
    complain(format_args!("{}: {error}{hint}", quoted(path)));
}

/// A size in powers of 1000, with one decimal below 10 of a unit.
pub(crate) fn size(bytes: u64) -> String {
    let (mut value, mut unit) = (bytes as f64, "B");
    for larger in ["kB", "MB", "GB", "TB"] {
        if value >= 1000.0 {
            (value, unit) = (value / 1000.0, larger);
        }
    }
    // Rounding down never promises space or a saving that is not there.
    if value < 10.0 && unit != "B" {
        format!("{:.1} {unit}", (value * 10.0).floor() / 10.0)
    } else {
        format!("{} {unit}", value.floor())
    }
}

pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A bar on standard error, drawn only if that is a terminal. It counts bytes, of `total` if known.
pub(crate) fn progress(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {decimal_bytes}, {decimal_bytes_per_sec}"),
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}
