//! `pleatfs adopt`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::boot::{Recipe, long_option};
use super::marks::LookAlikes;
use super::others::{check_unused, drop_foreign};
use super::pair::{Pair, Stage};
use super::placeholder::{mark_as_placeholder, role_of};
use crate::commands::Exit;
use crate::commands::common::bulk::{Tally, rewrite_files};
use crate::commands::common::client::{report_of, sync_mount};
use crate::commands::common::links::Links;
use crate::commands::common::mount_options::MountOptions;
use crate::commands::common::output::{self, count, quoted, saving, size};
use crate::commands::common::paths::mount_holding;
use crate::commands::common::paths::{is_stale, resolve};
use crate::commands::common::place::Place;
use crate::commands::mount::check_fuse;
use crate::commands::unmount::unmount_at;
use crate::store::{Access, Operation, StoreLock, Target};
use crate::sys::{self, Dir, xattr};

const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct AdoptArgs {
    /// The directory to compress
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: MountOptions,
}

/// Makes a directory that programs can use as they could use `model`.
fn make_placeholder(path: &Path, model: &Path) -> Result<()> {
    fs::DirBuilder::new()
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot make {}", quoted(path)))?;
    let fit = || {
        let (like, from, to) = (model.metadata()?, Dir::open(model)?, Dir::open(path)?);
        // Without root the group may be one that we are not in, whose rights then go to nobody.
        let has_group = std::os::unix::fs::chown(path, Some(like.uid()), Some(like.gid())).is_ok();
        for name in ACLS.iter().filter(|_| has_group) {
            _ = xattr::get(&from, name).map(|acl| xattr::set(&to, name, &acl));
        }
        let mode = like.mode() & if has_group { 0o7777 } else { 0o1707 } | 0o700;
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
        mark_as_placeholder(path)
    };
    fit().inspect_err(|_| _ = fs::remove_dir(path))
}

impl Pair {
    fn check_adoptable(&self) -> Result<()> {
        let meta = self.directory.metadata()?;
        if !meta.is_dir() {
            bail!("it is not a directory");
        }
        if let Some(mount) = mount_holding(&self.directory) {
            bail!("it is in the pleatfs mount at {} already", quoted(&mount.target));
        }
        match sys::mounts().iter().find(|mount| mount.target.starts_with(&self.directory)) {
            Some(mount) if mount.target == self.directory => {
                bail!(
                    "it is a mount point, and the store has to lie beside it; adopt a directory inside it"
                )
            }
            Some(mount) => {
                bail!("{} is mounted inside it; unmount that first", quoted(&mount.target))
            }
            None => {}
        }
        if !sys::has_rights_of(meta.uid()) {
            bail!("it belongs to another user");
        }
        check_unused(&self.directory)
    }

    /// Puts the directory under the hidden name, or else leaves all as it was.
    fn hide(&self) -> Result<()> {
        self.check_adoptable()?;
        let _lock = StoreLock::acquire(&self.directory, Access::Write)?;
        if self.stage()? == Stage::Beside {
            self.clear_away()?;
        }
        let look_alikes = LookAlikes::find(&self.directory)?;
        make_placeholder(&self.hidden, &self.directory)?;
        // A program may have come in meanwhile.
        let hidden = look_alikes
            .mark_plain()
            .and_then(|()| self.exchange())
            .and_then(|()| check_unused(&self.hidden));
        hidden.inspect_err(|_| self.unhide())
    }

    /// Undoes [`Self::hide`], while no file has been compressed.
    fn unhide(&self) {
        let back = if role_of(&self.directory).is_some() { self.exchange() } else { Ok(()) };
        _ = back
            .and_then(|()| self.clear_away())
            .inspect_err(|error| output::complain(format_args!("{error:#}")));
    }

    fn mount(&self, program: &Path, options: &MountOptions) -> Result<()> {
        let flags = options.words().into_iter().map(|word| long_option(&word));
        let mut mount = Command::new(program);
        let status =
            mount.arg("mount").args(flags).args([&self.hidden, &self.directory]).status()?;
        if !status.success() {
            bail!("the mount failed");
        }
        Ok(())
    }

    /// Brings it from any stage to being mounted.
    fn bring_up(&self, program: &Path, options: &MountOptions) -> Result<()> {
        if self.is_mounted() && is_stale(&self.directory) {
            unmount_at(&self.directory)?;
        }
        if self.is_mounted() {
            return Ok(());
        }
        check_fuse()?;
        if self.stage()? != Stage::Adopted {
            self.hide()?;
            // Another run may have got its mount in first.
            return self.mount(program, options).inspect_err(|_| {
                StoreLock::acquire(&self.hidden, Access::Write)
                    .into_iter()
                    .for_each(|_lock| self.unhide())
            });
        }
        // The store has come back from a backup.
        if !self.directory.exists() {
            make_placeholder(&self.directory, &self.hidden)?;
        } else if role_of(&self.directory).is_none() {
            mark_as_placeholder(&self.directory)?;
        }
        self.mount(program, options)
    }

    /// Returns also how many files are another user's, and stay as they are.
    fn compress(&self, options: &MountOptions) -> Result<(Tally, usize)> {
        let (place, mut tally) = (Place::any(&self.directory, Access::Write)?, Tally::default());
        let mut files = place.files(&mut HashSet::new());
        let foreign = drop_foreign(&mut files, &*place.tree, |_| false);
        let choice = |wishes| {
            let target = Target::exactly(options.layout.policy().settings(wishes));
            Some(Operation::Convert {
                target: Target { only_if_plain: true, ..target },
                dry_run: false,
            })
        };
        let links = Links::within(std::slice::from_ref(&self.directory));
        rewrite_files(&place, files, &links, true, &choice, &mut tally);
        sync_mount(&self.directory)?;
        Ok((tally, foreign))
    }

    /// With the options of the mount as it is, which an earlier run may have made.
    fn recipe(&self, program: &Path) -> Result<Recipe> {
        let options = report_of(&File::open(&self.directory)?)?.options;
        Ok(if sys::is_root() {
            self.fstab_line(program, &options)
        } else {
            self.user_unit(program, &options)
        })
    }
}

pub(crate) fn adopt(args: &AdoptArgs) -> Result<Exit> {
    let program = std::env::current_exe()?;
    // Those who used the directory go on using it.
    let mut options = args.options.clone();
    options.allow_other |= sys::is_root();
    let bring_up = || {
        let pair = Pair::of(&args.directory)?;
        if options.read_only {
            bail!("a read-only mount cannot compress it");
        }
        if options
            .log
            .as_deref()
            .map(resolve)
            .transpose()?
            .is_some_and(|log| log.starts_with(&pair.directory))
        {
            bail!("the log has to lie outside it");
        }
        pair.bring_up(&program, &options).map(|()| pair)
    };
    let pair = bring_up().with_context(|| format!("cannot adopt {}", quoted(&args.directory)))?;
    let (tally, foreign) = pair.compress(&options)?;
    let Tally { files, changed, listed: logical, after: stored, .. } = tally;
    let (skipped, failed, recipe) =
        (tally.linked + foreign, tally.failed - tally.linked, pair.recipe(&program)?);
    if args.json {
        let fields = json!({
            "store": output::with_path(&pair.hidden, json!({})),
            "files": files + foreign, "changed": changed, "skipped": skipped, "failed": failed,
            "logical_size": logical, "stored_size": stored,
            "boot": {"kind": recipe.kind, "text": recipe.text},
        });
        output::print_json(&output::with_path(&pair.directory, fields))?;
        return Ok(Exit::failed_if(failed > 0));
    }
    let done = count(files - tally.failed, "file");
    let sizes = format!(
        "{} stored in {}, a saving of {}",
        size(logical),
        size(stored),
        saving(logical, stored)
    );
    output::print_named("", &pair.directory, format_args!(" is adopted: {done}, {sizes}"))?;
    if skipped > 0 {
        let files = count(skipped, "file");
        output::print(format_args!(
            "{files} of other users, or with links outside, will stay plain."
        ))?;
    }
    if failed > 0 {
        output::print(format_args!(
            "{} could not be compressed; run this again to retry.",
            count(failed, "file")
        ))?;
    }
    output::print_named("Its store is ", &pair.hidden, ".")?;
    output::print(format_args!("\n{}\n\n{}", recipe.instruction, recipe.text))?;
    Ok(Exit::failed_if(failed > 0))
}
