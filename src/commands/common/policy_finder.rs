//! Finding the policy that a path inherits from the name prefixes and directory rules above it.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::paths::mount_holding;
use crate::store::{InheritedPolicy, Rule, live_mounts, own_prefix};
use crate::sys::Dir;

/// Looks at each directory once.
pub(crate) struct PolicyFinder {
    /// The root of the store, if that is known. Nothing above it counts, nor does its own name.
    top: Option<PathBuf>,
    live_devices: Vec<u64>,
    known: Mutex<HashMap<PathBuf, InheritedPolicy>>,
}

impl PolicyFinder {
    pub fn below(top: Option<PathBuf>) -> Self {
        let live_devices = live_mounts().iter().map(|mount| mount.device).collect();
        Self { top, live_devices, known: Mutex::default() }
    }

    /// A finder for `path` and what is below it. The store's root is known only if `path` is in a mount.
    pub fn around(path: &Path) -> Self {
        Self::below(mount_holding(path).map(|mount| mount.target))
    }

    /// The policy that a new file in `directory` inherits. `directory` has no symlinks in it.
    pub fn in_directory(&self, directory: &Path) -> InheritedPolicy {
        if let Some(&known) = self.known.lock().get(directory) {
            return known;
        }
        let is_live =
            directory.metadata().is_ok_and(|meta| self.live_devices.contains(&meta.dev()));
        let rule = Dir::open(directory).map(|dir| Rule::of(dir, is_live)).unwrap_or_default();
        let inherited = match self.top.as_deref() == Some(directory) {
            true => InheritedPolicy { rule, prefix: None },
            false => self.with_above(directory, rule),
        };
        self.known.lock().insert(directory.into(), inherited);
        inherited
    }

    pub fn for_file(&self, path: &Path) -> InheritedPolicy {
        self.with_above(path, Rule::default())
    }

    fn with_above(&self, path: &Path, rule: Rule) -> InheritedPolicy {
        let own = InheritedPolicy { rule, prefix: path.file_name().and_then(own_prefix) };
        InheritedPolicy::gather(
            [own].into_iter().chain(path.parent().map(|parent| self.in_directory(parent))),
        )
    }
}

pub(crate) fn rule_json(rule: Rule) -> Value {
    let fields = json!({
        "algorithm": rule.algorithm.map(|algorithm| algorithm.number()),
        "forced_space": rule.algorithm.map(|algorithm| algorithm.forced_space()),
        "codec": rule.codec.map(|codec| codec.to_string()),
        "block_size": rule.block_size,
        "dedup": rule.dedup,
    });
    if rule.is_empty() { Value::Null } else { fields }
}
