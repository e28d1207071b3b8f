//! Where a directory's service stands in the boot.

use std::path::{Path, PathBuf};

use super::systemctl::Properties;
use crate::sys;

pub(super) struct Order {
    /// The service comes after the mounts that lead here.
    pub lies_on: PathBuf,
    pub before: Vec<String>,
    pub wanted_by: String,
}

impl Order {
    /// `has_mount_unit` says that the directory gets one, which is ordered after `service`.
    pub fn of(directory: &Path, service: &str, has_mount_unit: bool) -> Self {
        let lies_on = directory.parent().filter(|_| has_mount_unit).unwrap_or(directory).into();
        if !sys::is_root() {
            // A login waits for the user's systemd to reach basic.target.
            return Self {
                lies_on,
                before: vec!["basic.target".into()],
                wanted_by: "default.target".into(),
            };
        }
        let mut mounts = sys::mounts();
        mounts.retain(|it| {
            directory.starts_with(&it.target) && it.target.parent().is_some() && !it.is_pleatfs()
        });
        mounts.sort_by_key(|it| it.target.as_os_str().len());
        let mut disks = Vec::from_iter(mounts.iter().map(|it| Properties::of(&it.target)));
        disks.retain(|it| !it.list("Id").is_empty());
        // Coming before local-fs.target on a disk that needs the network would make a cycle.
        let is_remote = disks.iter().any(|it| it.has("After", "remote-fs-pre.target"));
        let target = if is_remote { "remote-fs.target" } else { "local-fs.target" };
        // The boot is to wait for the directory only if it waits for its disks, which `nofail` ends.
        let is_awaited =
            |it: &Properties| it.has("Before", target) || it.has("Before", "local-fs.target");
        let mut before = Vec::from_iter(disks.iter().all(is_awaited).then(|| target.into()));
        // What waits for a disk that is mounted at the directory expects the files.
        if let Some(own) = disks.last().filter(|_| sys::is_disk_mount_point(directory)) {
            let lasts =
                |it: &String| !it.ends_with(".scope") && !it.ends_with(".target") && it != service;
            before.extend(own.list("Before").into_iter().filter(lasts));
        }
        let on_demand = |it: &&Properties| !it.list("TriggeredBy").is_empty();
        let disk = disks.last().filter(|it| !on_demand(it)).and_then(|it| it.list("Id").pop());
        Self { lies_on, before, wanted_by: disk.unwrap_or_else(|| target.into()) }
    }
}
