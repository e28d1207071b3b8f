//! Names, sizes, errors and progress, as people and programs get to see them.

use std::fmt::{Display, Write as _};
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use rustix::io::Errno;
use serde_json::{Map, Value};

use crate::error::Error;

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

/// Prints a line that holds a name: escaped for a terminal, and byte for byte into a pipe.
pub(crate) fn print_named(
    before: impl Display,
    name: &Path,
    after: impl Display,
) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let name = if out.is_terminal() {
        quoted(name).into_bytes()
    } else {
        name.as_os_str().as_bytes().into()
    };
    out.write_all(&[before.to_string().as_bytes(), &name, format!("{after}\n").as_bytes()].concat())
}

pub(crate) fn print(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

pub(crate) fn print_json(value: &Value) -> io::Result<()> {
    print(format_args!("{value:#}"))
}

/// The object `fields` with a `path` added. A path that is not UTF-8 also gets its exact bytes in `path_hex`.
pub(crate) fn with_path(path: &Path, fields: Value) -> Value {
    let mut object = if let Value::Object(object) = fields { object } else { Map::new() };
    object.insert("path".into(), path.to_string_lossy().into());
    if path.to_str().is_none() {
        let hex: Vec<String> =
            path.as_os_str().as_bytes().iter().map(|byte| format!("{byte:02x}")).collect();
        object.insert("path_hex".into(), hex.concat().into());
    }
    object.into()
}

pub(crate) fn complain(message: impl Display) {
    _ = writeln!(io::stderr(), "pleatfs: {}", escape(message.to_string().as_bytes()));
}

/// Reports that one of several files failed.
pub(crate) fn complain_about(path: &Path, error: &Error) {
    let hint = if error.is(Errno::EXIST) { "; use --force to overwrite it" } else { "" };
    complain(format_args!("{}: {error}{hint}", quoted(path)));
}

pub(crate) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let ours = |error: &Error| error.is(Errno::PIPE);
    error.chain().any(|cause| {
        cause.downcast_ref().is_some_and(ours)
            || cause
                .downcast_ref()
                .is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe)
    })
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

/// (logical - stored) / logical, which is negative if storing costs more.
pub(crate) fn saving(logical: u64, stored: u64) -> String {
    if logical == 0 {
        "-".into()
    } else {
        format!("{:.1}%", 100.0 * (logical as f64 - stored as f64) / logical as f64)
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
