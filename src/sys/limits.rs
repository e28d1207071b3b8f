//! How much memory and how many threads this process may have.

use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};

/// The directories of this process's cgroup and its ancestors, in cgroup v1 or v2.
fn cgroups(controller: &str) -> Vec<PathBuf> {
    let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let mut directories = Vec::new();
    for line in membership.lines() {
        let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        if controllers.is_empty() || controllers.split(',').any(|it| it == controller) {
            let top = Path::new("/sys/fs/cgroup").join(controllers);
            directories
                .extend(Path::new(path.trim_start_matches('/')).ancestors().map(|it| top.join(it)));
        }
    }
    directories
}

/// `None` if there is no such file, or it says `max`.
pub(super) fn number(file: PathBuf) -> Option<u64> {
    std::fs::read_to_string(file).ok()?.trim().parse().ok()
}

pub(crate) fn address_space_limit() -> u64 {
    getrlimit(Resource::As).current.unwrap_or(u64::MAX).min(usize::MAX as u64)
}

pub(super) fn installed_memory() -> u64 {
    let system = rustix::system::sysinfo();
    (system.totalram as u128 * u128::from(system.mem_unit)) as u64
}

/// The machine's memory, or what the cgroup allows if that is less.
pub(crate) fn memory_limit() -> u64 {
    let installed = installed_memory();
    let files = |dir: PathBuf| {
        ["memory.max", "memory.high", "memory.limit_in_bytes"].map(|it| dir.join(it))
    };
    cgroups("memory").into_iter().flat_map(files).filter_map(number).fold(installed, u64::min)
}

/// How many more threads and processes this process may start.
pub(crate) fn free_tasks() -> u64 {
    // The user's other processes also count against this limit, so assume that half is left.
    let own = getrlimit(Resource::Nproc)
        .current
        .filter(|_| !super::is_root())
        .map_or(u64::MAX, |it| it / 2);
    let free = |dir: PathBuf| {
        Some(number(dir.join("pids.max"))?.saturating_sub(number(dir.join("pids.current"))?))
    };
    cgroups("pids").into_iter().filter_map(free).fold(own, u64::min)
}
