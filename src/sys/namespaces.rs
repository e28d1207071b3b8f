//! The mounts of other processes and other mount namespaces.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::thread::LinkNameSpaceType;

use super::ffi;
use super::mounts::{DiskPath, MountEntry, mounts, parse_table};

/// A mount that shows a directory, or a part of it, under another path.
pub(crate) struct BindMount {
    /// Where it is mounted, in its own namespace.
    pub target: PathBuf,
    pub namespace: Namespace,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Namespace {
    Own,
    OfProcess(u32),
    /// A namespace that is kept alive by a mount at this path.
    PinnedAt(PathBuf),
}

/// The other processes, each with its directory in /proc.
pub(crate) fn other_processes() -> impl Iterator<Item = (u32, PathBuf)> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path())))
        .filter(|(pid, _)| *pid != std::process::id())
}

/// The name of a process's mount namespace, if we may look into the process.
pub(super) fn namespace_of(process: &Path) -> Option<PathBuf> {
    process.join("ns/mnt").read_link().ok()
}

/// The mounts below the root of a process. Anybody may read them.
pub(crate) fn mounts_of(process: &Path) -> Vec<MountEntry> {
    parse_table(&std::fs::read(process.join("mountinfo")).unwrap_or_default())
}

/// The mounts of a namespace that may have no process. Only root can enter one.
fn mounts_of_pinned(pin: &Path) -> io::Result<Vec<MountEntry>> {
    let (namespace, proc) = (File::open(pin)?, File::open("/proc")?);
    let read = move || {
        ffi::unshare_filesystem_context()?;
        rustix::thread::move_into_link_name_space(
            namespace.as_fd(),
            Some(LinkNameSpaceType::Mount),
        )?;
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let file = rustix::fs::openat(proc, "thread-self/mountinfo", flags, Mode::empty())?;
        let mut table = Vec::new();
        File::from(file).read_to_end(&mut table)?;
        Ok(parse_table(&table))
    };
    std::thread::Builder::new().spawn(read)?.join().unwrap_or_else(|_| Ok(Vec::new()))
}

fn is_same_mount(one: &MountEntry, other: &MountEntry) -> bool {
    (one.device, &one.root, &one.target) == (other.device, &other.root, &other.target)
}

/// The mount tables of all visible namespaces. A namespace may appear more than once.
fn all_tables() -> Vec<(Namespace, Vec<MountEntry>)> {
    let own = mounts();
    let mut known: HashSet<_> = namespace_of("/proc/self".as_ref()).into_iter().collect();
    let of_processes = other_processes()
        .filter(|(_, process)| namespace_of(process).is_none_or(|name| known.insert(name)))
        .map(|(pid, process)| (Namespace::OfProcess(pid), mounts_of(&process)));
    let pinned = own.iter().filter(|it| it.kind == "nsfs").filter_map(|it| {
        Some((Namespace::PinnedAt(it.target.clone()), mounts_of_pinned(&it.target).ok()?))
    });
    [(Namespace::Own, own.clone())].into_iter().chain(of_processes).chain(pinned).collect()
}

/// Whether any namespace has another mount of the same filesystem.
pub(crate) fn is_mounted_elsewhere(own: &MountEntry) -> bool {
    all_tables()
        .iter()
        .flat_map(|(_, table)| table)
        .any(|it| it.device == own.device && it.id != own.id)
}

/// The bind mounts of `directory` and of what is below it, in any namespace.
pub(crate) fn bind_mounts_into(directory: &Path) -> Vec<BindMount> {
    let own = mounts();
    let Some(wanted) = DiskPath::of(directory, &own) else { return Vec::new() };
    let covered = own.iter().rfind(|it| it.target == directory).and_then(|it| it.covered(&own));
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    for (namespace, table) in all_tables() {
        // A namespace that shares our root began as a copy of ours, so it has a copy of the directory's own
        // mount. A sandbox, such as a snap's, has a copy that receives propagation from ours.
        let shares_root = table.iter().any(|mount| {
            mount.target == Path::new("/") && own.iter().any(|ours| is_same_mount(ours, mount))
        });
        for mount in &table {
            let follows_ours =
                shares_root || mount.propagates || own.iter().any(|ours| ours.id == mount.id);
            // A copy of the host's mounts may lie anywhere, as a snap's does. A pleatfs mount ends in all of them.
            let is_copy = covered.is_some() && mount.covered(&table) == covered;
            let is_own_mount = (is_copy && mount.is_pleatfs())
                || (follows_ours && (is_copy || mount.target == directory));
            if mount.device == wanted.device
                && mount.root.starts_with(&wanted.path)
                && !is_own_mount
                && seen.insert(mount.id)
            {
                found
                    .push(BindMount { target: mount.target.clone(), namespace: namespace.clone() });
            }
        }
    }
    found
}
