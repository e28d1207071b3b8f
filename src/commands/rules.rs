//! `pleatfs set`, and finding what names and rules ask for a path.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::Status;
use super::options::SettingArgs;
use super::output::{self, quoted};
use super::place::mount_holding;
use crate::store::{Access, LIVE_RULE_XATTR, Rule, StoreLock, Wishes, live_mounts, own_prefix};
use crate::sys::{Dir, xattr};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true)
    .args(["algorithm", "codec", "block_size", "dedup", "no_dedup", "clear"]))]
pub(crate) struct SetArgs {
    /// A directory in a live mount or an unmounted store
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[command(flatten)]
    settings: SettingArgs,
    /// Remove its rule
    #[arg(long, conflicts_with_all = ["algorithm", "codec", "block_size", "dedup", "no_dedup"])]
    clear: bool,
    /// Print the rule that it then has as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn set(args: &SetArgs) -> anyhow::Result<Status> {
    let path = &args.directory;
    if path.exists() && !path.is_dir() {
        bail!("{} is not a directory; `pleatfs convert` changes a file", quoted(path));
    }
    let put = || -> crate::error::Result<Rule> {
        let (dir, is_live) = (Dir::open(path)?, mount_holding(path).is_some());
        let _lock = (!is_live).then(|| StoreLock::acquire(path, Access::Write)).transpose()?;
        let old = if args.clear { Rule::default() } else { Rule::of(&dir, is_live) };
        let rule = args.settings.rule().or(old);
        if is_live {
            xattr::set(&dir, LIVE_RULE_XATTR, rule.to_string().as_bytes())?;
        } else {
            rule.put_on(&dir)?;
            dir.sync()?;
        }
        Ok(rule)
    };
    let rule = put().with_context(|| format!("cannot set the rule of {}", quoted(path)))?;
    if args.json {
        output::print_json(&output::with_path(path, json!({"rule": rule_json(rule)})))?;
    } else if rule.is_empty() {
        output::print_named("", path, " has no rule of its own")?;
    } else {
        output::print_named("new files below ", path, format_args!(" get {rule}"))?;
    }
    Ok(Status::Done)
}

pub(super) fn rule_json(rule: Rule) -> Value {
    let fields = json!({
        "algorithm": rule.algorithm.map(|algorithm| algorithm.number()),
        "forced_space": rule.algorithm.map(|algorithm| algorithm.forced_space()),
        "codec": rule.codec.map(|codec| codec.to_string()),
        "block_size": rule.block_size,
        "dedup": rule.dedup,
    });
    if rule.is_empty() { Value::Null } else { fields }
}

/// Looks at each directory once.
pub(super) struct WishFinder {
    /// The root of the store, if that is known. Nothing above it counts, nor does its own name.
    top: Option<PathBuf>,
    live_devices: Vec<u64>,
    known: Mutex<HashMap<PathBuf, Wishes>>,
}

/// `path` with no links in it, or as it is if it does not exist.
pub(super) fn real(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into())
}

impl WishFinder {
    pub fn below(top: Option<PathBuf>) -> Self {
        let live_devices = live_mounts().iter().map(|mount| mount.device).collect();
        Self { top, live_devices, known: Mutex::default() }
    }

    /// For what is at and below `path`. Only a mount tells where its store begins.
    pub fn around(path: &Path) -> Self {
        Self::below(mount_holding(path).map(|mount| mount.target))
    }

    /// For a new file in `directory`, which is a [`real`] path.
    pub fn in_directory(&self, directory: &Path) -> Wishes {
        if let Some(&known) = self.known.lock().get(directory) {
            return known;
        }
        let is_live =
            directory.metadata().is_ok_and(|meta| self.live_devices.contains(&meta.dev()));
        let rule = Dir::open(directory).map(|dir| Rule::of(dir, is_live)).unwrap_or_default();
        let wishes = match self.top.as_deref() == Some(directory) {
            true => Wishes { rule, prefix: None },
            false => self.with_above(directory, rule),
        };
        self.known.lock().insert(directory.into(), wishes);
        wishes
    }

    pub fn for_file(&self, path: &Path) -> Wishes {
        self.with_above(path, Rule::default())
    }

    fn with_above(&self, path: &Path, rule: Rule) -> Wishes {
        let own = Wishes { rule, prefix: path.file_name().and_then(own_prefix) };
        Wishes::gather(
            [own].into_iter().chain(path.parent().map(|parent| self.in_directory(parent))),
        )
    }
}
