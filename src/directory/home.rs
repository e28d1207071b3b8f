//! The *home*: the directory that holds a store, its config and its state files. A handle to it depends on no path.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::io::Errno;

use super::config::{self, Config};
use crate::console;
use crate::console::quoted;
use crate::fs::Options;
use crate::logging::LogFile;
use crate::mount_options::MountOptions;
use crate::store::{Access, unfilled};
use crate::sys::{self, Dir, xattr};
use crate::transfer::{DirTree, Name, Tree, walk};

pub(super) const HOME: &str = ".pleatfs";
pub(super) const STORE: &str = "store";
pub(super) const CONFIG_FILE: &str = "config.json";
/// This file exists while only the owner has written to the store. The owner cannot compress others' files.
pub(super) const OWNER_ONLY: &str = "owner-only";
/// Where release 0.3 kept the config of an adopted directory: on the top of its store.
const CONFIG_XATTR: &str = "user.pleatfs.config";

pub(super) fn store_in(directory: &Path) -> PathBuf {
    directory.join(HOME).join(STORE)
}

pub(crate) struct Home {
    /// The store's path, for messages only: a mount or an unsearchable directory may make it unusable.
    pub store: PathBuf,
    pub dir: Dir,
}

impl Home {
    pub fn new(directory: &Path, dir: Dir) -> Self {
        Self { store: store_in(directory), dir }
    }

    /// A path through /proc that leads to `below` in the store, for as long as `self` exists.
    pub fn route_to(&self, below: &Path) -> PathBuf {
        Path::new(&sys::proc_path(&self.dir)).join(STORE).iter().chain(below).collect()
    }

    pub fn route(&self) -> PathBuf {
        self.route_to("".as_ref())
    }

    pub fn config_path(&self) -> PathBuf {
        self.store.with_file_name(CONFIG_FILE)
    }

    /// The top of the store.
    pub fn open(&self) -> Result<Dir> {
        self.dir.child(STORE.as_ref()).with_context(|| quoted(&self.store))
    }

    /// The store's config, or a stand-in if it is damaged. The `log` option is dropped if another user could
    /// have set it, and so have chosen a file for us to write to.
    pub(super) fn config(&self) -> Result<Option<Config>> {
        let top = self.open()?;
        let (text, holder) = match self.dir.read_file(CONFIG_FILE, config::MAX_LEN) {
            Err(Errno::NOENT) => (sys::as_owner(&top, || xattr::get(&top, CONFIG_XATTR)), &top),
            text => (text, &self.dir),
        };
        let mut config = match text {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => return Ok(None),
            Err(errno @ (Errno::FBIG | Errno::IO | Errno::BADMSG | Errno::UCLEAN)) => {
                Config::new(Vec::new()).standing_in(&errno.to_string())
            }
            text => text
                .map_err(Into::into)
                .and_then(|it| Config::parse(&it))
                .with_context(|| format!("the config in {}", quoted(&self.config_path())))?,
        };
        if !is_own(holder)? {
            config.options.retain(|word| !word.starts_with("log"));
        }
        Ok(Some(config))
    }

    pub(super) fn store_config(&self, config: &Config) -> Result<()> {
        let stored = self.dir.replace_file(CONFIG_FILE, &config.text()?, rustix::fs::Mode::RUSR);
        stored.context("cannot store its options")
    }

    /// Gives a store of ours a config if it has none, as after a restore: one with the `known` options.
    pub fn ensure_config(&self, known: Vec<String>) -> Result<()> {
        if is_own(&self.dir)? && self.dir.stat(CONFIG_FILE.as_ref()).is_err() {
            self.store_config(&self.config()?.unwrap_or_else(|| Config::new(known)))?;
            _ = xattr::remove(self.open()?, CONFIG_XATTR);
        }
        Ok(())
    }

    /// Whether it has no config, as after a restore.
    pub fn is_bare(&self) -> bool {
        matches!(self.config(), Ok(None))
    }

    /// Fails if it has just been restored, and the restore has left files empty. Once the store is in use,
    /// nothing tells them from files that were empty before.
    pub fn check_restored(&self) -> Result<()> {
        if !self.is_bare() {
            return Ok(());
        }
        let tree = DirTree::open(&self.route())?;
        for (name, meta) in walk(&tree, Name::default()) {
            let is_empty = meta.is_ok_and(|meta| meta.kind.is_file() && meta.len == 0);
            let look = || unfilled::is_unfilled(&*tree.open(&name, Access::Read)?.storage);
            if is_empty && look().unwrap_or(false) {
                bail!(
                    "its restore has left read-only files empty, such as {}. Extract the archive as root; or run `pleatfs check --repair`, which brings back the packed ones and names the rest",
                    quoted(name.as_path())
                );
            }
        }
        Ok(())
    }

    /// What a job on the unmounted store goes by.
    pub fn options_for_jobs(&self) -> Result<Options> {
        let words = self.config().ok().flatten().map(|config| config.options).unwrap_or_default();
        Ok(Options { is_nested: true, ..MountOptions::from_words(&words)?.for_jobs()? })
    }

    /// The stored options that are usable here and now, overridden by the `given` ones.
    pub fn options(&self, given: &MountOptions) -> Result<MountOptions> {
        let words = self.config()?.map(|config| config.options).unwrap_or_default();
        let mut stored = MountOptions::from_words(&words)?;
        // When root mounts, other users keep the access that they had to the directory.
        stored.allow_other |= sys::is_root() && !(stored.allow_root && is_own(self.open()?)?);
        if let Some(Err(error)) = stored.log.as_deref().map(LogFile::open) {
            console::complain(format_args!("warning: {error:#}"));
            stored.log = None;
        }
        given.over(&stored)
    }
}

/// The user that `dir` belongs to, unless everybody can write to it.
pub(super) fn owner_of(dir: impl AsFd) -> Result<Option<u32>> {
    let stat = sys::stat(dir)?;
    Ok((stat.st_mode & 0o002 == 0).then_some(stat.st_uid))
}

fn is_own(dir: impl AsFd) -> Result<bool> {
    Ok(owner_of(dir)? == Some(rustix::process::geteuid().as_raw()))
}
