//! Finding the programs that use a directory.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub(crate) struct Program {
    pub pid: u32,
    pub name: String,
    /// The deepest path that it has open, mapped or bound, or stands in.
    pub uses: PathBuf,
}

/// The path with which a line of a table in /proc ends, if it has one.
fn path_in(line: &[u8]) -> Option<PathBuf> {
    let start = line.windows(2).position(|pair| pair == b" /")? + 1;
    Some(OsStr::from_bytes(&line[start..]).into())
}

fn lines_of(path: &Path) -> Vec<Vec<u8>> {
    std::fs::read(path).unwrap_or_default().split(|&byte| byte == b'\n').map(Into::into).collect()
}

/// The paths of bound sockets, by what a descriptor's link says.
fn bound_sockets() -> HashMap<PathBuf, PathBuf> {
    let entry = |line: Vec<u8>| {
        let inode = String::from_utf8_lossy(&line).split_whitespace().nth(6)?.to_owned();
        Some((format!("socket:[{inode}]").into(), path_in(&line)?))
    };
    lines_of("/proc/net/unix".as_ref()).into_iter().filter_map(entry).collect()
}

/// The other processes that use `directory` or something below it, of those that we may look into.
pub(crate) fn programs_using(directory: &Path) -> Vec<Program> {
    let sockets = bound_sockets();
    let inspect = |process: PathBuf| {
        let pid =
            process.file_name()?.to_str()?.parse().ok().filter(|&pid| pid != std::process::id())?;
        let descriptors = std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
        let links =
            descriptors.map(|entry| entry.path()).chain(["cwd", "root"].map(|it| process.join(it)));
        let open = links.filter_map(|link| link.read_link().ok());
        let open = open.map(|path| sockets.get(&path).cloned().unwrap_or(path));
        let mapped = lines_of(&process.join("maps")).into_iter().filter_map(|line| path_in(&line));
        let inside = open.chain(mapped).filter(|path| path.starts_with(directory));
        let uses = inside.max_by_key(|path| path.as_os_str().len())?;
        let name = std::fs::read(process.join("comm")).ok()?;
        Some(Program { pid, name: String::from_utf8_lossy(name.trim_ascii_end()).into(), uses })
    };
    std::fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|it| inspect(it.path()))
        .collect()
}
