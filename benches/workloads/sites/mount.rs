//! What can be learned about a live pleatfs mount from outside.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Mount {
    #[serde(rename = "source")]
    store: PathBuf,
    target: PathBuf,
    fstype: String,
    #[serde(rename = "maj:min")]
    device: String,
}

impl Mount {
    pub fn containing(directory: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Listing {
            filesystems: Vec<Mount>,
        }
        ensure!(directory.is_dir(), "{directory:?} is not a directory");
        let listing = run!("findmnt --json -o SOURCE,TARGET,FSTYPE,MAJ:MIN --target", directory)?;
        let mut listing: Listing = serde_json::from_str(&listing)?;
        let mount = listing.filesystems.pop().filter(|mount| mount.fstype == "fuse.pleatfs");
        mount.with_context(|| format!("{directory:?} is not in a pleatfs mount"))
    }

    pub fn backing_file(&self, path: &Path) -> Result<PathBuf> {
        Ok(self.store.join(path.strip_prefix(&self.target)?))
    }

    /// The directory in /proc of the process that has both the store and the FUSE device open.
    fn daemon(&self) -> Result<PathBuf> {
        let mut processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
        let daemon = processes.find(|process| {
            let descriptors = fs::read_dir(process.join("fd")).into_iter().flatten();
            let open: Vec<_> = descriptors.flatten().flat_map(|fd| fd.path().read_link()).collect();
            let is_standby = fs::read(process.join("cmdline"))
                .is_ok_and(|it| it.starts_with(b"pleatfs-standby"));
            open.contains(&self.store) && open.contains(&"/dev/fuse".into()) && !is_standby
        });
        daemon.context("cannot find the daemon")
    }

    /// A memory field of the daemon's /proc/PID/status, in bytes.
    pub fn daemon_memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(self.daemon()?.join("status"))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kib = line.and_then(|line| line.split_whitespace().nth(1)).unwrap_or_default();
        Ok(kib.parse::<u64>()? << 10)
    }

    /// Nanoseconds on a core, and times scheduled, summed over the daemon's threads.
    pub fn daemon_activity(&self) -> Result<[u64; 2]> {
        let mut totals = [0; 2];
        for thread in fs::read_dir(self.daemon()?.join("task"))? {
            let counts = fs::read_to_string(thread?.path().join("schedstat"))?;
            for (total, count) in totals.iter_mut().zip(counts.split_whitespace().step_by(2)) {
                *total += count.parse::<u64>()?;
            }
        }
        Ok(totals)
    }

    /// The bytes written to the store, as the daemon counts them. The kernel counts a page or more
    /// for each small write.
    pub fn bytes_written(&self) -> Result<u64> {
        let mut digits = [0; 20];
        let len = rustix::fs::getxattr(&self.target, "system.pleatfs.written", &mut digits[..])?;
        Ok(std::str::from_utf8(&digits[..len])?.parse()?)
    }

    /// Resets the read-ahead, which a daemon with root raises, until the next mount.
    pub fn reset_read_ahead(&self) -> Result<()> {
        Ok(fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", self.device.trim()), "128")?)
    }
}
