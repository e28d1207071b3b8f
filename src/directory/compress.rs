//! Bringing a directory from any state to being mounted and compressed.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::config::Config;
use super::home::store_in;
use super::in_use::{check_no_mount_inside, check_not_bound, check_unused};
use super::mounted::Mounted;
use super::nested::Nested;
use super::state::State;
use super::{Reach, moves, register};
use crate::autostart::{BootSetup, Unit};
use crate::client::{check_fuse, mount_in_child, sync_mount};
use crate::console;
use crate::console::{count, interrupt, quoted, shell_word};
use crate::fs::{Action, Report};
use crate::logging::LogFile;
use crate::mount_options::MountOptions;
use crate::paths::{mount_holding, resolve};
use crate::sys::{self, Dir};

/// What `pleatfs compress` is asked for.
pub(crate) struct Compression<'a> {
    /// It has no symlinks in it.
    pub directory: PathBuf,
    pub options: &'a MountOptions,
    /// Forget the stored options.
    pub clear_options: bool,
    pub wants_autostart: bool,
    pub all: bool,
}

pub(crate) struct Compressed {
    pub mounted: Mounted,
    pub store: PathBuf,
    pub boot: BootSetup,
    pub report: Report,
}

impl Compression<'_> {
    pub fn run(&self) -> Result<Compressed> {
        let (config, boot) = self.bring_up()?;
        let State::Mounted(mounted) = State::of(&self.directory)? else {
            bail!("it has been unmounted meanwhile");
        };
        interrupt::watch()?;
        let criteria = MountOptions::from_words(&config.options)?.criteria();
        let report = mounted.run(Action::Compress { criteria, all: self.all })?;
        sync_mount(&self.directory)?;
        if report.is_partial || interrupt::has_come() {
            bail!(
                "interrupted with {} done. The directory is mounted and whole; `pleatfs compress {}` goes on from here",
                count(report.files, "file"),
                shell_word(&self.directory)
            );
        }
        Ok(Compressed { mounted, store: store_in(&self.directory), boot, report })
    }

    fn check_options(&self) -> Result<()> {
        if self.options.read_only {
            bail!("a read-only mount cannot compress it");
        }
        if let Some(log) = &self.options.log {
            if resolve(log)?.starts_with(&self.directory) {
                bail!("the log has to lie outside it");
            }
            LogFile::open(log)?;
        }
        Ok(())
    }

    /// `old` with the options that were given.
    fn updated(&self, old: &Config) -> Result<Config> {
        let kept = if self.clear_options { &[] } else { &old.options[..] };
        let mut options = self.options.over(&MountOptions::from_words(kept)?)?;
        options.allow_other |= sys::is_root() && !options.allow_root;
        options.pack |= !options.no_pack;
        options.log = options.log.as_deref().map(resolve).transpose()?;
        Ok(Config { options: options.words(), damage: None, ..old.clone() })
    }

    fn bring_up(&self) -> Result<(Config, BootSetup)> {
        self.check_options()?;
        match State::of(&self.directory)? {
            State::Ordinary => self.start(),
            State::Interrupted(unfinished) => {
                unfinished.make_ordinary().and_then(|()| self.start())
            }
            State::Adopted(sibling) => {
                check_fuse().and_then(|()| self.resume(&sibling.move_inside()?))
            }
            State::Unmounted(nested) => {
                nested.home()?.check_restored().and_then(|()| self.resume(&nested))
            }
            State::Mounted(mounted) if mounted.is_read_only() => bail!("it is mounted read-only"),
            State::Mounted(mounted) => self.update(&mounted),
        }
    }

    fn check_ordinary(&self) -> Result<()> {
        let directory = &self.directory;
        if !directory.metadata()?.is_dir() {
            bail!("it is not a directory");
        }
        if let Some(mount) = mount_holding(directory) {
            bail!("it is in the pleatfs mount at {} already", quoted(&mount.target));
        }
        check_no_mount_inside(directory)?;
        let top = Dir::open(directory)?;
        if !sys::has_rights_of(sys::stat(&top)?.st_uid) {
            bail!("it belongs to another user");
        }
        if !sys::protecting_flags(&top).is_empty() {
            bail!("it is immutable or append-only, which `chattr -ia` ends");
        }
        if std::env::current_exe()?.starts_with(directory) {
            bail!("pleatfs itself lies inside it, and could not be run to mount it");
        }
        check_fuse()?;
        check_not_bound(directory).and_then(|()| check_unused(directory))
    }

    /// Mounts an ordinary directory, or else leaves it as it was.
    fn start(&self) -> Result<(Config, BootSetup)> {
        self.check_ordinary()?;
        let config = self.updated(&Config::new(Vec::new()))?;
        interrupt::watch()?;
        moves::move_in(&self.directory, &config, |nested| self.resume(nested))
    }

    /// Stores the options that were given. A store with no config starts from the `known` options. Returns
    /// the old config and the new.
    fn store_options(&self, home: &dyn Reach, known: &[String]) -> Result<(Config, Config)> {
        let facts = home.facts()?;
        if !facts.is_ours() {
            bail!("another user has compressed it; run this as that user, or only mount it");
        }
        if let Some(warning) = facts.warning(&self.directory).filter(|_| !self.clear_options) {
            console::complain(format_args!("warning: {warning}"));
        }
        let old = facts.config.clone().unwrap_or_else(|| Config::new(known.into()));
        let new = self.updated(&old)?;
        if facts.damage.is_some() || facts.config.as_ref() != Some(&new) {
            home.set_config(&new)?;
        }
        Ok((old, new))
    }

    /// Mounts a directory whose store already exists.
    fn resume(&self, nested: &Nested) -> Result<(Config, BootSetup)> {
        check_fuse()?;
        let home = nested.home()?;
        let (old, config) = self.store_options(&home, &[])?;
        let boot = self.set_up_autostart(&home, &config)?;
        // Options that do not work are not kept.
        mount_in_child(None, &self.directory, &[]).inspect_err(|_| _ = home.set_config(&old))?;
        Ok((config, boot))
    }

    /// Gives a mounted directory its options for the next mount.
    fn update(&self, mounted: &Mounted) -> Result<(Config, BootSetup)> {
        let (old, config) = self.store_options(mounted, &mounted.options)?;
        let is_asked = old != config || !self.options.words().is_empty();
        if is_asked && config.options != mounted.options {
            console::complain(format_args!(
                "the new options are stored, and take a new mount: `pleatfs unmount {0} && pleatfs mount {0}`",
                shell_word(&self.directory)
            ));
        }
        let boot = self.set_up_autostart(mounted, &config)?;
        Ok((config, boot))
    }

    /// Runs before the mount, so that after any later power cut the files come back without a rerun.
    fn set_up_autostart(&self, home: &dyn Reach, config: &Config) -> Result<BootSetup> {
        let directory = &self.directory;
        register(directory, config.id);
        let unit = Unit::of(directory).filter(|_| Unit::has_manager() || !self.wants_autostart);
        let set_up = |unit: Unit| {
            let done = match self.wants_autostart {
                true => unit.install().map(|()| BootSetup::installed(&unit.name)),
                false => unit.remove().map(|()| BootSetup::none(directory)),
            };
            let warn = |error| {
                console::complain(format_args!("warning: cannot set up {}: {error:#}", unit.name))
            };
            done.map_err(warn).ok()
        };
        let by_hand =
            || BootSetup::by_hand(directory, &store_in(directory), home.facts()?.is_shared);
        unit.and_then(set_up).map_or_else(by_hand, Ok)
    }
}
