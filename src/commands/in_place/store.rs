//! A handle to a store that depends on no path, and the config that is kept with the store.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::io::Errno;

use super::config::{self, Config};
use crate::commands::common::mount_options::MountOptions;
use crate::commands::common::output::{self, quoted};
use crate::commands::common::unfilled::is_unfilled;
use crate::commands::daemon::logging::LogFile;
use crate::fs::MountReport;
use crate::offline::{Directory, Name, walk};
use crate::sys::{self, Dir, MountEntry, xattr};

/// The file that holds a nested store's config, beside the store.
pub(super) const CONFIG_FILE: &str = "config.json";
/// The xattr that holds a sibling store's config, on the store's top directory.
pub(super) const CONFIG_XATTR: &str = "user.pleatfs.config";

pub(in crate::commands) struct Store {
    /// For messages only: a mount or an unsearchable directory may make the path unusable.
    pub path: PathBuf,
    pub is_nested: bool,
    parent: Dir,
}

impl Store {
    /// `parent` is the directory that holds the store.
    pub(super) fn new(path: PathBuf, parent: Dir, is_nested: bool) -> Self {
        Self { path, is_nested, parent }
    }

    fn name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// The store of `mount`, whose daemon has sent `report`.
    pub fn served(mount: &MountEntry, report: &MountReport) -> Result<Self> {
        let path = report.store_path(mount);
        let open = || {
            let Some(address) = report.store.as_ref().filter(|it| it.is_nested) else {
                return Ok(Self::new(path.clone(), Dir::open(&path.join(".."))?, false));
            };
            let above = format!("/proc/{}/fd/{}/..", report.pid, address.descriptor);
            let store = Self::new(path.clone(), Dir::open(above.as_ref())?, true);
            let found = store.route().metadata()?;
            anyhow::ensure!(
                (found.dev(), found.ino()) == address.identity,
                "the daemon runs in another process namespace"
            );
            Ok(store)
        };
        open().with_context(|| format!("cannot reach the store {}", quoted(&path)))
    }

    /// A path through /proc that leads to the store for as long as `self` exists.
    pub fn route(&self) -> PathBuf {
        Path::new(&sys::proc_path(&self.parent)).join(self.name())
    }

    pub fn route_to(&self, below: &Path) -> PathBuf {
        self.route().iter().chain(below).collect()
    }

    /// Like [`Self::route`], for other processes.
    pub fn public_route(&self) -> Result<PathBuf> {
        if !self.is_nested {
            return Ok(self.path.clone());
        }
        Ok(Path::new("/proc/self").canonicalize()?.join(self.route().strip_prefix("/proc/self")?))
    }

    pub fn open(&self) -> Result<Dir> {
        self.parent.child(self.name()).with_context(|| quoted(&self.path))
    }

    /// Where its config is, for messages. That of a sibling is an attribute of the store.
    pub fn config_path(&self) -> PathBuf {
        if self.is_nested { self.path.with_file_name(CONFIG_FILE) } else { self.path.clone() }
    }

    /// The store's config, or a stand-in if it is damaged. The `log` option is dropped if another user could
    /// have set it, and so have chosen a file for us to write to.
    pub fn config(&self) -> Result<Option<Config>> {
        let top = self.open()?;
        let file = self.is_nested.then(|| self.parent.read_file(CONFIG_FILE, config::MAX_LEN));
        let (text, holder) = match file {
            // A sibling that has just been moved inside still has the attribute.
            None | Some(Err(Errno::NOENT)) => {
                (sys::as_owner(&top, || xattr::get(&top, CONFIG_XATTR)), &top)
            }
            Some(text) => (text, &self.parent),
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

    /// What to tell the user if the config is damaged.
    pub fn config_damage(&self) -> Option<String> {
        let damage = self.config().ok()??.damage?;
        Some(format!("the config in {} is damaged: {damage}", quoted(&self.config_path())))
    }

    pub fn set_config(&self, config: &Config) -> Result<()> {
        let (top, text) = (self.open()?, config.text()?);
        let stored = match self.is_nested {
            true => self.parent.replace_file(CONFIG_FILE, &text, rustix::fs::Mode::RUSR),
            false => sys::as_owner_of_attributes(&top, || {
                xattr::set(&top, CONFIG_XATTR, &text).and_then(|()| top.sync())
            }),
        };
        stored.context("cannot store its options")
    }

    /// The store's config. A nested store that was restored from a backup without a config gets a new one.
    pub fn ensure_config(&self) -> Result<Config> {
        let config = self.config()?.unwrap_or_else(|| Config::new(Vec::new()));
        if self.is_ours()? && self.parent.stat(CONFIG_FILE.as_ref()).is_err() {
            self.set_config(&config)?;
            _ = xattr::remove(self.open()?, CONFIG_XATTR);
        }
        Ok(config)
    }

    /// Whether it is nested and has no config, as after a restore.
    pub fn is_bare(&self) -> bool {
        self.is_nested && matches!(self.config(), Ok(None))
    }

    /// Fails if it has just been restored, and the restore has left files empty. Once the store is in use,
    /// nothing tells them from files that were empty before.
    pub fn check_restored(&self) -> Result<()> {
        if !self.is_bare() {
            return Ok(());
        }
        let tree = Directory::open(&self.route())?;
        for (name, meta) in walk(&tree, Name::default()) {
            if meta.and_then(|meta| is_unfilled(&tree, &name, &meta)).unwrap_or(false) {
                bail!(
                    "its restore has left read-only files empty, such as {}. Extract the archive as root; or run `pleatfs check --repair`, which brings back the packed ones and names the rest",
                    quoted(name.as_path())
                );
            }
        }
        Ok(())
    }

    /// Whether the store is nested, and was made by the current user.
    pub fn is_ours(&self) -> Result<bool> {
        Ok(self.is_nested && is_own(&self.parent)?)
    }

    /// The stored options that are usable here and now, overridden by the `given` ones.
    pub fn options(&self, given: &MountOptions) -> Result<MountOptions> {
        let words = self.config()?.map(|config| config.options).unwrap_or_default();
        let mut stored = MountOptions::from_words(&words)?;
        // When root mounts, other users keep the access that they had to the directory.
        stored.allow_other |= sys::is_root() && !(stored.allow_root && is_own(self.open()?)?);
        if let Some(Err(error)) = stored.log.as_deref().map(LogFile::open) {
            output::complain(format_args!("warning: {error:#}"));
            stored.log = None;
        }
        given.over(&stored)
    }
}

/// Whether `dir` belongs to the user who runs this, and not everybody can write to it.
fn is_own(dir: impl AsFd) -> Result<bool> {
    let stat = sys::stat(dir)?;
    Ok(stat.st_uid == rustix::process::geteuid().as_raw() && stat.st_mode & 0o002 == 0)
}
