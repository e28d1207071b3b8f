//! A filesystem that is mounted for each step and unmounted after it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Child;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Disk, Mount, Site};
use crate::metric::{Metric, Readings};
use crate::programs::output_of;
use crate::scratch::Scratch;

/// What lies on top of the disk.
#[derive(Clone)]
pub enum Front {
    None,
    Bindfs,
    /// pleatfs, mounted with these options.
    Pleatfs(Vec<String>),
    /// A directory that `pleatfs compress` has made with these options.
    Compressed(Vec<String>),
}

#[derive(Clone)]
pub struct Stack {
    pub disk: Disk,
    pub front: Front,
    pub mountpoint: PathBuf,
    /// Whether the daemon's peak of memory is measured. That makes the unmount take longer.
    pub watches_memory: bool,
    /// Whether the daemon gets no more read-ahead than one without root.
    pub resets_read_ahead: bool,
}

pub(super) struct Running<'a> {
    stack: &'a Stack,
    space_when_empty: u64,
    bindfs: Option<Child>,
    peak: Option<u64>,
    is_read_only: bool,
}

impl Stack {
    pub fn new(disk: Disk, front: Front, scratch: &Scratch) -> Self {
        let mountpoint = scratch.join("mount");
        Self { disk, front, mountpoint, watches_memory: false, resets_read_ahead: false }
    }

    pub(super) fn emptied(&self) -> Result<Running<'_>> {
        self.disk.clear()?;
        Ok(Running {
            stack: self,
            space_when_empty: self.disk.space()?,
            bindfs: None,
            peak: None,
            is_read_only: false,
        })
    }

    fn top(&self) -> PathBuf {
        if let Front::Compressed(_) = self.front {
            self.disk.store()
        } else {
            self.mountpoint.clone()
        }
    }

    /// Runs bindfs in the foreground, since only then can we wait for it to exit.
    fn mount_bindfs(&self) -> Result<Child> {
        fs::create_dir_all(&self.mountpoint)?;
        let bare = self.mountpoint.metadata()?.dev();
        let mut bindfs = command!("bindfs -f", self.disk.store(), self.mountpoint).spawn()?;
        while self.mountpoint.metadata()?.dev() == bare {
            ensure!(bindfs.try_wait()?.is_none(), "bindfs did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(bindfs)
    }
}

impl Site for Running<'_> {
    fn start(&mut self) -> Result<PathBuf> {
        let Stack { disk, front, mountpoint, .. } = self.stack;
        disk.mount()?;
        match front {
            Front::None => return Ok(disk.store()),
            Front::Bindfs => self.bindfs = Some(self.stack.mount_bindfs()?),
            Front::Pleatfs(options) => {
                output_of(command!("pleatfs mount", disk.store(), mountpoint).args(options))?;
            }
            Front::Compressed(options) => {
                let mut pleatfs = match disk.store().join(".pleatfs").exists() {
                    true => command!("pleatfs mount"),
                    false => command!("pleatfs compress --no-autostart"),
                };
                pleatfs.args(self.is_read_only.then_some("--read-only")).args(options);
                output_of(pleatfs.arg(disk.store()).env("XDG_STATE_HOME", mountpoint))?;
            }
        }
        if self.stack.resets_read_ahead && !matches!(front, Front::Bindfs) {
            Mount::containing(&self.stack.top())?.reset_read_ahead()?;
        }
        Ok(self.stack.top())
    }

    fn stop(&mut self) -> Result<()> {
        let Stack { disk, front, mountpoint, watches_memory, .. } = self.stack;
        if let Some(mut bindfs) = self.bindfs.take() {
            run!("umount", mountpoint)?;
            bindfs.wait()?;
        }
        if let Front::Pleatfs(_) | Front::Compressed(_) = front {
            let mountpoint = &self.stack.top();
            if *watches_memory {
                // Folding a log may be the peak, and after the unmount there is no daemon to ask.
                run!("pleatfs info", mountpoint)?;
                self.peak = Some(Mount::containing(mountpoint)?.daemon_memory("VmHWM")?);
            }
            run!("pleatfs unmount", mountpoint)?;
        }
        disk.unmount()
    }

    fn set_read_only(&mut self, is_read_only: bool) {
        self.is_read_only = is_read_only;
    }

    fn counters(&self) -> Result<Readings> {
        self.stack.disk.traffic()
    }

    fn gauges(&mut self, has_changed: bool) -> Result<Readings> {
        let space = has_changed.then(|| self.stack.disk.space()).transpose()?;
        let space = space.map(|space| (Metric::Space, space as f64 - self.space_when_empty as f64));
        Ok(space.into_iter().chain(self.peak.map(|peak| (Metric::Memory, peak as f64))).collect())
    }
}
