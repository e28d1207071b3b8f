//! `pleatfs set`.

use std::path::PathBuf;

use anyhow::{Context, bail};
use serde_json::json;

use super::Exit;
use super::common::options::SettingArgs;
use super::common::output::{self, quoted};
use super::common::place::Place;
use super::common::policy_finder::rule_json;
use crate::store::{Access, LIVE_RULE_XATTR, Rule};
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
    /// Remove the directory's rule
    #[arg(long, conflicts_with_all = ["algorithm", "codec", "block_size", "dedup", "no_dedup"])]
    clear: bool,
    /// Print the resulting rule as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn set(args: &SetArgs) -> anyhow::Result<Exit> {
    let path = &args.directory;
    if path.exists() && !path.is_dir() {
        bail!("{} is not a directory; `pleatfs convert` changes a file", quoted(path));
    }
    let put = || -> crate::error::Result<Rule> {
        let place = Place::any(path, Access::Write)?;
        let (dir, is_live) = (Dir::open(place.route())?, place.is_in_mount());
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
    Ok(Exit::Done)
}
