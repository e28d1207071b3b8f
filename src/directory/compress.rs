//! Bringing a directory from any state to being mounted and compressed.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use super::config::Config;
use super::home::store_in;
use super::in_use::{check_no_mount_inside, or_at_boot, unit_for_boot};
use super::mounted::Mounted;
use super::nested::Nested;
use super::state::State;
use super::{Reach, moves, register};
use crate::autostart::{BootSetup, Unit, registry};
use crate::client::{
    check_fuse, check_not_bound, check_unused, mount_in_child, reload, sync_mount,
};
use crate::console;
use crate::console::{count, interrupt, quoted, shell_word};
use crate::fs::{Action, Report};
use crate::logging::LogFile;
use crate::mount_options::{MountOptions, long_option};
use crate::paths::{mount_holding, resolve};
use crate::store::free_space;
use crate::sys::{self, Dir};

/// For the directories and small files of a new store.
const SPACE_TO_START: u64 = 64 << 10;

/// What `pleatfs compress` is asked for.
pub(crate) struct Compression<'a> {
    /// It has no symlinks in it.
    pub directory: PathBuf,
    pub options: &'a MountOptions,
    /// Forget the stored options.
    pub clear_options: bool,
    pub wants_autostart: bool,
    pub all: bool,
    /// The directory's unit is asking, at the boot that [`Self::put_off`] has meant.
    pub from_unit: bool,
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

    /// Leaves the move to the next boot, before anything uses the directory. False if there is none to make.
    pub fn put_off(&self) -> Result<bool> {
        self.check_options()?;
        if !matches!(State::of(&self.directory)?, State::Ordinary) {
            return Ok(false);
        }
        let unit = unit_for_boot(&self.directory)?;
        self.check_ordinary()?;
        Nested::at(&self.directory)?.check_names_free()?;
        let options = self.updated(&Config::new(Vec::new()))?.options;
        let words =
            ["compress".into()].into_iter().chain(options.iter().map(|word| long_option(word)));
        unit.run_at_boot(&store_in(&self.directory), &Vec::from_iter(words)).map(|()| true)
    }

    /// Mounts the directory at that boot. Its daemon converts the files.
    pub fn run_at_boot(&self) -> Result<()> {
        self.bring_up()?;
        unit_for_boot(&self.directory)?.end_at_boot()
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
        check_no_mount_inside(directory).and_then(|()| self.check_not_needed_to_mount())?;
        let top = Dir::open(directory)?;
        if !sys::has_rights_of(sys::stat(&top)?.st_uid) {
            bail!("it belongs to another user");
        }
        if !sys::protecting_flags(&top).is_empty() {
            bail!("it is immutable or append-only, which `chattr -ia` ends");
        }
        check_fuse()
    }

    /// Fails if the directory holds what it takes to log in, or to mount it again.
    fn check_not_needed_to_mount(&self) -> Result<()> {
        let is_inside = |path: &Path| resolve(path).is_ok_and(|it| it.starts_with(&self.directory));
        let keys = std::env::home_dir().map(|home| home.join(".ssh"));
        let units = Unit::of(&self.directory).map(|unit| unit.folder);
        let needed = [
            (keys, "ssh keys"),
            (units.clone(), "systemd units"),
            (registry::folder(), "list of compressed directories"),
        ];
        let found = needed.iter().find(|(path, _)| path.as_deref().is_some_and(is_inside));
        if let Some((_, what)) = found.filter(|_| !sys::is_root()) {
            bail!(
                "it is the place for your {what}, which must be readable before you can mount it. Root can mount it first: `sudo pleatfs compress --at-boot {}`",
                shell_word(&self.directory)
            );
        }
        if Unit::has_manager() && self.wants_autostart && units.as_deref().is_some_and(is_inside) {
            bail!("systemd's units lie inside it, and could not be read to mount it");
        }
        if is_inside(&std::env::current_exe()?) {
            bail!(
                "pleatfs itself lies inside it, and could not be run to mount it; install it in /usr/local/bin"
            );
        }
        Ok(())
    }

    /// Mounts an ordinary directory, or else leaves it as it was.
    fn start(&self) -> Result<(Config, BootSetup)> {
        self.check_ordinary()?;
        let in_use = check_not_bound(&self.directory).and_then(|()| check_unused(&self.directory));
        in_use.map_err(|error| or_at_boot(error, "compress", &self.directory))?;
        let config = self.updated(&Config::new(Vec::new()))?;
        interrupt::watch()?;
        moves::move_in(&self.directory, &config, |nested| self.resume(nested)).map_err(|error| {
            match Dir::open(&self.directory).map(free_space) {
                Ok(Ok(free)) if free < SPACE_TO_START => anyhow!(
                    "{error:#}. It is enough to free {} KiB of its disk, or 2 MiB if the directory has only large files",
                    SPACE_TO_START >> 10
                ),
                _ => error,
            }
        })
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
        let words = Vec::from_iter(self.from_unit.then(|| "from_unit".into()));
        mount_in_child(None, &self.directory, &words).inspect_err(|_| _ = home.set_config(&old))?;
        Ok((config, boot))
    }

    /// Gives a mounted directory its options: by a reload, or else for the next mount.
    fn update(&self, mounted: &Mounted) -> Result<(Config, BootSetup)> {
        let (old, config) = self.store_options(mounted, &mounted.options)?;
        let is_asked = old != config || !self.options.words().is_empty();
        if is_asked && config.options != mounted.options {
            let [had, wanted] =
                [&mounted.options, &config.options].map(|it| MountOptions::from_words(it));
            if had?.can_become(&wanted?) {
                // Options that do not work are not kept.
                reload(&self.directory, Some(config.options.clone()))
                    .inspect_err(|_| _ = mounted.set_config(&old))?;
            } else {
                console::complain(format_args!(
                    "the new options are stored, and take a new mount: `pleatfs unmount {0} && pleatfs mount {0}`",
                    shell_word(&self.directory)
                ));
            }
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
                true if self.from_unit => Ok(BootSetup::installed(&unit.name)),
                true => {
                    unit.install(&store_in(directory)).map(|()| BootSetup::installed(&unit.name))
                }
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
