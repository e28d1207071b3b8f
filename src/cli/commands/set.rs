//! `pleatfs set`.

use std::path::PathBuf;

use anyhow::{Context, bail};
use serde_json::{Value, json};

use crate::cli::{Exit, output};
use crate::console::quoted;
use crate::store::{Access, Rule};
use crate::subject::Subject;

/// For a command that changes settings, and so can turn de-duplication off too.
#[derive(Clone, Copy, clap::Args)]
pub(super) struct SettingArgs {
    #[command(flatten)]
    given: Rule,
    /// Do without de-duplication
    #[arg(long, conflicts_with = "dedup")]
    no_dedup: bool,
}

impl SettingArgs {
    pub fn rule(self) -> Rule {
        Rule { dedup: self.given.dedup.or(self.no_dedup.then_some(false)), ..self.given }
    }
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
    let edit = |old| args.settings.rule().or(if args.clear { Rule::default() } else { old });
    let put = || Subject::any(path, Access::Write)?.edit_rule(edit);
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
