//! `pleatfs compress`, and `pleatfs adopt`, which keeps the store beside the directory.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::autostart::Unit;
use super::config::Config;
use super::marks::LookAlikes;
use super::mounted::{Mounted, mount_in_child};
use super::nested::Nested;
use super::others::{check_no_mount_inside, check_not_bound, check_unused};
use super::placement::{Placement, State};
use super::registry;
use super::shrink::{Force, Shrinking};
use super::sibling::Sibling;
use super::store::Store;
use super::strays::Clearing;
use super::summary::{Autostart, Summary};
use super::top_attributes::{can_choose_group, obstacle_to_copying};
use crate::commands::Exit;
use crate::commands::common::interrupt;
use crate::commands::common::mount_options::MountOptions;
use crate::commands::common::output::{self, count, quoted, shell_word};
use crate::commands::common::paths::{mount_holding, resolve};
use crate::commands::daemon::logging::LogFile;
use crate::commands::estimate::print_estimates;
use crate::commands::mount::check_fuse;
use crate::offline::{Directory, Name};
use crate::store::{Access, StoreLock};
use crate::sys::{self, Dir};

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct AdoptArgs {
    /// The directory to compress
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
    /// Forget the mount options of earlier runs, instead of adding the given ones to them
    #[arg(long)]
    clear_options: bool,
    #[command(flatten)]
    options: MountOptions,
}

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct CompressArgs {
    /// Do not have systemd mount it at boot or login
    #[arg(long)]
    no_autostart: bool,
    /// Also convert the files that would not shrink, for the checksums
    #[arg(long)]
    all: bool,
    /// Change nothing, and say what it would free, as `pleatfs estimate` does
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    common: AdoptArgs,
}

/// One run of either command.
struct Run<'a> {
    args: &'a AdoptArgs,
    directory: PathBuf,
    nests: bool,
    wants_autostart: bool,
    force: Force,
}

pub(crate) fn compress(args: &CompressArgs) -> Result<Exit> {
    let directory = resolve(&args.common.directory)?;
    if args.dry_run {
        return print_estimates(
            std::slice::from_ref(&args.common.directory),
            &args.common.options,
            args.common.json,
        );
    }
    let force = if args.all { Force::All } else { Force::None };
    Run { args: &args.common, directory, nests: true, wants_autostart: !args.no_autostart, force }
        .run()
}

pub(crate) fn adopt(args: &AdoptArgs) -> Result<Exit> {
    Run {
        args,
        directory: resolve(&args.directory)?,
        nests: false,
        wants_autostart: false,
        force: Force::Harmless,
    }
    .run()
}

impl Run<'_> {
    fn run(&self) -> Result<Exit> {
        let verb = if self.nests { "compress" } else { "adopt" };
        let (mounted, config, autostart) = self
            .bring_up()
            .with_context(|| format!("cannot {verb} {}", quoted(&self.args.directory)))?;
        interrupt::watch()?;
        let options = MountOptions::from_words(&config.options)?;
        let (tally, left_plain) = Shrinking::run(&mounted, &options, self.force)?;
        if interrupt::has_come() {
            bail!(
                "interrupted with {} done and {} to go. The directory is mounted and whole; `pleatfs {verb} {}` goes on from here",
                count(tally.files, "file"),
                tally.left,
                shell_word(&self.directory)
            );
        }
        Summary { mounted: &mounted, config: &config, autostart, tally, left_plain }
            .print(self.args.json)
    }

    fn check_options(&self) -> Result<()> {
        if self.args.options.read_only {
            bail!("a read-only mount cannot compress it");
        }
        if let Some(log) = &self.args.options.log {
            if resolve(log)?.starts_with(&self.directory) {
                bail!("the log has to lie outside it");
            }
            LogFile::open(log)?;
        }
        Ok(())
    }

    /// `old` with the options that were given.
    fn updated(&self, old: &Config) -> Result<Config> {
        let kept = if self.args.clear_options { &[] } else { &old.options[..] };
        let mut options = self.args.options.over(&MountOptions::from_words(kept)?)?;
        options.allow_other |= sys::is_root() && !options.allow_root;
        options.pack |= self.nests && !options.no_pack;
        options.log = options.log.as_deref().map(resolve).transpose()?;
        Ok(Config { options: options.words(), damage: None, ..old.clone() })
    }

    /// Brings the directory from any state to being mounted.
    fn bring_up(&self) -> Result<(Box<Mounted>, Config, Autostart)> {
        self.check_options()?;
        let (config, autostart) = match State::of(&self.directory)? {
            State::Ordinary => self.start(),
            State::Interrupted(placement) => placement.make_ordinary().and_then(|()| self.start()),
            State::Unmounted(placement) => {
                placement.store()?.check_restored()?;
                self.resume(placement, Vec::new())
            }
            State::Mounted(mounted) if mounted.is_read_only() => bail!("it is mounted read-only"),
            State::Mounted(mounted) if self.nests && !mounted.store.is_nested => {
                mounted.check_unused()?;
                mounted.unmount_for(|| {
                    let sibling = Sibling::of(&self.directory).context("it is the root")?;
                    self.resume(Placement::Sibling(sibling), mounted.options.clone())
                })
            }
            State::Mounted(mounted) => self.update(&mounted),
        }?;
        match State::of(&self.directory)? {
            State::Mounted(mounted) => Ok((mounted, config, autostart)),
            _ => bail!("it has been unmounted meanwhile"),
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

    /// The sibling to turn the directory into, if any: permanently, or as a step towards nesting. An exchange
    /// preserves what a user without root cannot move or set: another user's directory at the top, or a group
    /// that the user is not in.
    fn sibling_to_make(&self, nested: &Nested) -> Result<Option<Sibling>> {
        let sibling = Sibling::of(&self.directory).context("it is the root")?;
        if !self.nests {
            return sibling.check_possible().map(|()| Some(sibling));
        }
        nested.check_names_free()?;
        let top = sys::stat(Dir::open(&self.directory)?)?;
        let obstacle = nested.obstacle()?.or_else(|| obstacle_to_copying(&top));
        if (obstacle.is_some() || !can_choose_group(top.st_gid)) && sibling.check_possible().is_ok()
        {
            return Ok(Some(sibling));
        }
        obstacle.map_or(Ok(None), |obstacle| bail!(obstacle))
    }

    /// Mounts an ordinary directory, or else leaves it as it was.
    fn start(&self) -> Result<(Config, Autostart)> {
        self.check_ordinary()?;
        let lock = StoreLock::acquire(&self.directory, Access::Write)?;
        if !matches!(State::of(&self.directory)?, State::Ordinary) {
            bail!("another pleatfs process has compressed it meanwhile");
        }
        let nested = Nested::at(&self.directory)?;
        let sibling = self.sibling_to_make(&nested)?;
        let config = self.updated(&Config::new(Vec::new()))?;
        interrupt::watch()?;
        let look_alikes =
            LookAlikes::find(Directory::open(&self.directory)?, vec![Name::default()]);
        if interrupt::has_come() {
            bail!("interrupted before anything was changed; run this again to start");
        }
        let look_alikes = look_alikes?;
        let placement = match sibling {
            Some(sibling) => sibling.hide(&look_alikes).map(|()| Placement::Sibling(sibling)),
            None => look_alikes
                .mark_plain()
                .and_then(|()| nested.begin_moving_in(&config))
                .map(|()| Placement::Nested(nested)),
        };
        drop(lock);
        let started = placement.and_then(|placement| {
            let placement = self.nest_if_wanted(placement)?;
            if let Placement::Nested(nested) = &placement
                && !sys::is_root()
            {
                nested.note_owner_only()?;
            }
            self.resume(placement, config.options)
        });
        started.inspect_err(|_| match self.undo() {
            Ok(()) => look_alikes.unmark(),
            Err(error) => output::complain(format_args!("cannot put it back: {error:#}")),
        })
    }

    /// Makes the directory ordinary again. Only for use before any file has been compressed.
    fn undo(&self) -> Result<()> {
        match State::of(&self.directory)? {
            State::Unmounted(placement) => {
                let lock = placement.lock(Access::Write)?;
                registry::forget(&self.directory);
                placement.dissolve(lock)
            }
            State::Mounted(_) => bail!("it is mounted"),
            State::Ordinary | State::Interrupted(_) => Ok(()),
        }
    }

    fn nest_if_wanted(&self, placement: Placement) -> Result<Placement> {
        if !self.nests || matches!(placement, Placement::Nested(_)) {
            return Ok(placement);
        }
        let (_lock, store) = (placement.lock(Access::Write)?, placement.store()?);
        check_not_bound(&store.path)?;
        placement.take_in_strays(Clearing::Completely)?;
        let nested = Nested::at(&self.directory)?;
        nested.take_sibling(&store)?;
        Ok(Placement::Nested(nested))
    }

    /// Stores the options that were given. A store with no config starts from the `known` options. Returns
    /// the old config and the new.
    fn store_options(&self, store: &Store, known: Vec<String>) -> Result<(Config, Config)> {
        if store.is_nested && !store.is_ours()? {
            bail!("another user has compressed it; run this as that user, or only mount it");
        }
        if let Some(damage) = store.config_damage().filter(|_| !self.args.clear_options) {
            output::complain(format_args!("warning: {damage}"));
        }
        let stored = store.config()?;
        let old = stored.clone().unwrap_or_else(|| Config::new(known));
        let new = self.updated(&old)?;
        if stored.as_ref() != Some(&new) {
            store.set_config(&new)?;
        }
        Ok((old, new))
    }

    /// Mounts a directory whose store already exists.
    fn resume(&self, placement: Placement, known: Vec<String>) -> Result<(Config, Autostart)> {
        check_fuse()?;
        let (old, config) = self.store_options(&placement.store()?, known)?;
        let store = self.nest_if_wanted(placement)?.store()?;
        // Another user's sibling is not trusted with the `log` option, so the options are
        // then passed explicitly.
        let is_kept = store.config()?.as_ref() == Some(&config);
        let given = if is_kept { &[] } else { &config.options[..] };
        let autostart = self.set_up_autostart(&store, &config);
        // Options that do not work are not kept.
        mount_in_child(&self.directory, given).inspect_err(|_| _ = store.set_config(&old))?;
        Ok((config, autostart))
    }

    /// Gives a mounted directory its options for the next mount.
    fn update(&self, mounted: &Mounted) -> Result<(Config, Autostart)> {
        let (old, config) = self.store_options(&mounted.store, mounted.options.clone())?;
        let is_asked = old != config || !self.args.options.words().is_empty();
        if is_asked && config.options != mounted.options {
            output::complain(format_args!(
                "the new options are stored, and take a new mount: `pleatfs unmount {0} && pleatfs mount {0}`",
                shell_word(&self.directory)
            ));
        }
        let autostart = self.set_up_autostart(&mounted.store, &config);
        Ok((config, autostart))
    }

    /// Runs before the mount, so that after any later power cut the files come back without a rerun.
    fn set_up_autostart(&self, store: &Store, config: &Config) -> Autostart {
        if !store.is_nested {
            return Autostart::ByHand;
        }
        registry::register(&self.directory, config.id);
        let Some(unit) = Unit::of(&self.directory).filter(|_| self.nests) else {
            return Autostart::ByHand;
        };
        let done = match self.wants_autostart {
            true if !Unit::has_manager() => Ok(Autostart::ByHand),
            true => unit.install().map(|()| Autostart::Unit(unit.name.clone())),
            false => unit.remove().map(|()| Autostart::Unwanted),
        };
        done.unwrap_or_else(|error| {
            output::complain(format_args!("warning: cannot set up {}: {error:#}", unit.name));
            Autostart::ByHand
        })
    }
}
