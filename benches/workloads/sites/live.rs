//! A directory in a pleatfs mount that stays mounted.

use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Result;
use serde::Deserialize;

use super::disk::evict;
use super::{Mount, Site};
use crate::inputs::files_below;
use crate::metric::{Metric, Readings};
use crate::scratch::Scratch;

/// Mounts afresh, so that the daemon's cache is empty too.
pub type Remount = Box<dyn Fn() -> Result<()>>;

pub struct Live {
    scratch: Scratch,
    mount: Mount,
    remount: Option<Remount>,
}

/// Part of what `pleatfs info` says.
#[derive(Default, Deserialize)]
struct Stored {
    stored_size: u64,
    fragments: u64,
}

pub(super) struct Visit<'a> {
    live: &'a Live,
    top: PathBuf,
    stored: Stored,
}

impl Live {
    pub fn new(directory: &Path, remount: Option<Remount>) -> Result<Rc<Self>> {
        let mount = Mount::containing(directory)?;
        Ok(Rc::new(Self { scratch: Scratch::within(directory)?, mount, remount }))
    }

    pub(super) fn emptied(&self) -> Result<Visit<'_>> {
        let top = self.scratch.join("trial");
        run!("rm -rf", top)?;
        fs::create_dir(&top)?;
        Ok(Visit { live: self, top, stored: Stored::default() })
    }
}

impl Site for Visit<'_> {
    fn start(&mut self) -> Result<PathBuf> {
        for file in files_below(&self.top)? {
            // We may have no access to another user's store.
            _ = evict(&self.live.mount.backing_file(&file)?);
            evict(&file)?;
        }
        self.live.remount.iter().try_for_each(|remount| remount())?;
        Ok(self.top.clone())
    }

    /// `pleatfs info` makes the daemon fold each file's log into its layout.
    fn stop(&mut self) -> Result<()> {
        [self.stored] = serde_json::from_str(&run!("pleatfs info --json", self.top)?)?;
        Ok(())
    }

    fn counters(&self) -> Result<Readings> {
        Ok(vec![(Metric::Written, self.live.mount.bytes_written()? as f64)])
    }

    fn gauges(&mut self, _: bool) -> Result<Readings> {
        let Stored { stored_size, fragments } = self.stored;
        Ok(vec![(Metric::Space, stored_size as f64), (Metric::Fragments, fragments as f64)])
    }
}
