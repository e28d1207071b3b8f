//! What goes to standard output, for people and for programs.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::io::Errno;
use serde_json::{Map, Value};

use crate::console::quoted;
use crate::error::Error;

/// Prints a line that holds a name: escaped for a terminal, and byte for byte into a pipe.
pub(super) fn print_named(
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

pub(super) fn print(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

pub(super) fn print_json(value: &Value) -> io::Result<()> {
    print(format_args!("{value:#}"))
}

/// The object `fields` with a `path` added. A path that is not UTF-8 also gets its exact bytes in `path_hex`.
pub(super) fn with_path(path: &Path, fields: Value) -> Value {
    let mut object = if let Value::Object(object) = fields { object } else { Map::new() };
    object.insert("path".into(), path.to_string_lossy().into());
    if path.to_str().is_none() {
        let hex: Vec<String> =
            path.as_os_str().as_bytes().iter().map(|byte| format!("{byte:02x}")).collect();
        object.insert("path_hex".into(), hex.concat().into());
    }
    object.into()
}

pub(super) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let ours = |error: &Error| error.is(Errno::PIPE);
    error.chain().any(|cause| {
        cause.downcast_ref().is_some_and(ours)
            || cause
                .downcast_ref()
                .is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe)
    })
}

/// (logical - stored) / logical, which is negative if storing costs more.
pub(super) fn saving(logical: u64, stored: u64) -> String {
    if logical == 0 {
        "-".into()
    } else {
        format!("{:.1}%", 100.0 * (logical as f64 - stored as f64) / logical as f64)
    }
}
