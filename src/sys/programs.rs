//! Finding the programs that use a directory.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::mounts::{DiskPath, MountEntry, mounts};
use super::namespaces::{mounts_of, namespace_of, other_processes};

pub(crate) struct Program {
    pub pid: u32,
    pub name: String,
    /// The deepest path that the program has open, mapped, bound to a socket or as its working directory, as
    /// seen from our own namespace.
    pub uses: PathBuf,
}

impl Program {
    /// Whether it runs the same executable as this process.
    pub fn is_this_program(&self) -> bool {
        let executable = |process: &str| std::fs::read_link(format!("/proc/{process}/exe")).ok();
        executable(&self.pid.to_string()) == executable("self")
    }
}

/// The path with which a line of a table in /proc ends, if it has one.
fn path_in(line: &[u8]) -> Option<PathBuf> {
    let start = line.windows(2).position(|pair| pair == b" /")? + 1;
    Some(OsStr::from_bytes(&line[start..]).into())
}

fn lines_of(path: &Path) -> Vec<Vec<u8>> {
    std::fs::read(path).unwrap_or_default().split(|&byte| byte == b'\n').map(Into::into).collect()
}

/// The paths of bound Unix sockets, keyed by the target of a descriptor's link in /proc: `socket:[INODE]`.
fn bound_sockets(process: &Path) -> HashMap<PathBuf, PathBuf> {
    let entry = |line: Vec<u8>| {
        let inode = String::from_utf8_lossy(&line).split_whitespace().nth(6)?.to_owned();
        Some((format!("socket:[{inode}]").into(), path_in(&line)?))
    };
    lines_of(&process.join("net/unix")).into_iter().filter_map(entry).collect()
}

/// The device and the path of a line in a process's `maps`.
fn mapping(line: &[u8]) -> Option<(u64, PathBuf)> {
    let text = String::from_utf8_lossy(line);
    let (major, minor) = text.split(' ').nth(3)?.split_once(':')?;
    let [major, minor] = [major, minor].map(|number| u32::from_str_radix(number, 16).ok());
    Some((rustix::fs::makedev(major?, minor?), path_in(line)?))
}

/// The device of the file behind a link in /proc, as the mount table gives it. On btrfs, `stat` differs.
fn device_behind(link: &Path, table: &[MountEntry]) -> Option<u64> {
    let found = rustix::fs::statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID).ok()?;
    let has_id = found.stx_mask & StatxFlags::MNT_ID.bits() != 0;
    let mount = table.iter().find(|mount| has_id && mount.id == found.stx_mnt_id);
    Some(
        mount.map_or(rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor), |it| it.device),
    )
}

/// The mounts of a process in another namespace, with their targets as its links in /proc give them.
fn foreign_mounts(process: &Path) -> Vec<MountEntry> {
    let Ok(root) = process.join("root").read_link() else { return Vec::new() };
    let from_root = |mount: MountEntry| MountEntry {
        target: root.iter().chain(mount.target.iter().skip(1)).collect(),
        ..mount
    };
    mounts_of(process).into_iter().map(from_root).collect()
}

/// The other processes that use `directory` or something below it, through any mount and in any namespace.
/// Only processes that we may inspect are found.
pub(crate) fn programs_using(directory: &Path) -> Vec<Program> {
    let (own, own_namespace) = (mounts(), namespace_of("/proc/self".as_ref()));
    let Some(wanted) = DiskPath::of(directory, &own) else { return Vec::new() };
    let mut sockets_by_namespace = HashMap::new();
    let inspect = |(pid, process): (u32, PathBuf)| {
        let mut table = own.clone();
        if Some(namespace_of(&process)?) != own_namespace {
            table.extend(foreign_mounts(&process));
        }
        let aliases = wanted.aliases(&table);
        let inside = |path: &Path| -> Option<PathBuf> {
            let below = aliases.iter().find_map(|alias| path.strip_prefix(alias).ok())?;
            Some(directory.iter().chain(below).collect())
        };
        let sockets = sockets_by_namespace
            .entry(process.join("ns/net").read_link().ok())
            .or_insert_with(|| bound_sockets(&process));
        // The same path may name something else: in another namespace, or underneath a mount.
        let used_by = |link: PathBuf| {
            let path = link.read_link().ok()?;
            match sockets.get(&path) {
                Some(bound) => inside(bound),
                None => inside(&path)
                    .filter(|_| device_behind(&link, &table).is_none_or(|it| it == wanted.device)),
            }
        };
        let descriptors = std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
        let links =
            descriptors.map(|entry| entry.path()).chain(["cwd", "root"].map(|it| process.join(it)));
        let mapped = lines_of(&process.join("maps")).into_iter().filter_map(|line| {
            mapping(&line).filter(|it| it.0 == wanted.device).and_then(|it| inside(&it.1))
        });
        let uses = links.filter_map(used_by).chain(mapped).max_by_key(|it| it.as_os_str().len())?;
        let name = std::fs::read(process.join("comm")).ok()?;
        Some(Program { pid, name: String::from_utf8_lossy(name.trim_ascii_end()).into(), uses })
    };
    other_processes().filter_map(inspect).collect()
}
