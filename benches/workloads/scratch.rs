//! A directory that is removed however the program ends, with all mounts and loop devices in it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// The scratch directories that exist, oldest first. The signal thread holds the lock
/// until the process exits.
static MADE: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Result<Self> {
        Self::within(std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into()).as_ref())
    }

    pub fn within(parent: &Path) -> Result<Self> {
        let mut made = MADE.lock();
        if made.capacity() == 0 {
            sweep_on_a_signal()?;
        }
        let path = tempfile::Builder::new()
            .prefix("pleatfs-bench.")
            .permissions(Permissions::from_mode(0o755))
            .tempdir_in(parent.canonicalize()?)?
            .keep();
        made.push(path.clone());
        Ok(Self(path))
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let mut made = MADE.lock();
        sweep(&self.0);
        made.retain(|path| *path != self.0);
    }
}

fn sweep_on_a_signal() -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            let made = MADE.lock();
            made.iter().rev().for_each(|path| sweep(path));
            std::process::exit(128 + signal);
        }
    });
    Ok(())
}

fn sweep(directory: &Path) {
    let mounts = run!("findmnt --list --noheadings --output TARGET").unwrap_or_default();
    for target in mounts.lines().rev().filter(|target| Path::new(target).starts_with(directory)) {
        _ = run!("fusermount3 -uqz", target).or_else(|_| run!("umount --lazy", target));
    }
    let entries = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    for image in entries.filter(|path| path.extension().is_some_and(|end| end == "img")) {
        let devices = run!("losetup -nO NAME --associated", image).unwrap_or_default();
        devices.lines().for_each(|device| _ = run!("losetup --detach", device));
    }
    _ = run!("rm -rf --one-file-system", directory);
}
